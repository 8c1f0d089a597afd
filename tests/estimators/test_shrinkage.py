"""The smoother, against known tables. Seeds are fixed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ib_jax as ib
from ib_jax.estimators.shrinkage import smooth

LOWER = np.tril_indices(30)
FATIGUE = np.asarray(ib.example_model("fatigue-30").beta)
# Most wins come at short gaps, and the longest gaps have none.
WINS = np.tril(np.rint(200 * 0.4 ** np.arange(30) * np.ones((30, 1))))


def shrink(beta, wins, level):
    """Counts, whose variance is beta / wins. A few wins without a conversion are weak evidence."""
    least = level / (1 + wins * level / 10)
    return smooth(beta, lambda guess: wins / jnp.maximum(guess, least), level)


def smoothed(truth, wins, seed=0):
    noisy = np.random.default_rng(seed).poisson(truth * wins) / np.maximum(wins, 1)
    level = (noisy * wins).sum() / wins.sum()
    return noisy, *map(np.asarray, jax.jit(shrink)(noisy, wins, level))


@pytest.mark.parametrize(("name", "most"), [("fatigue-30", 0.4), ("rough-30", 1.0)])
def test_it_helps_with_structure_and_costs_nothing_without(name, most):
    truth = np.asarray(ib.example_model(name).beta)
    noisy, mean, sd = smoothed(truth, np.tril(np.full((30, 30), 100.0)))
    error = (mean - truth)[LOWER]
    assert error.std() < most * (noisy - truth)[LOWER].std()
    assert np.mean(np.abs(error) < 2 * sd[LOWER]) > 0.92


def test_cells_with_few_wins_or_none_follow_their_neighbours():
    noisy, mean, _ = smoothed(FATIGUE, WINS)
    assert np.abs(noisy - FATIGUE)[WINS > 0].max() > 0.5
    assert np.abs(mean - FATIGUE).max() < 0.2


def test_it_follows_a_trend_that_no_single_round_shows():
    trend = 0.05 + 0.12 * np.exp(-np.arange(30) / 8)
    truth = np.tril(trend[:, None] * np.ones(30))
    means = np.mean([smoothed(truth, WINS, seed)[1][:, 0] for seed in range(10)], axis=0)
    for week in np.array_split(np.arange(30), 4):
        assert means[week].mean() == pytest.approx(trend[week].mean(), rel=0.1)


def test_a_well_measured_outlier_is_kept():
    truth = FATIGUE.copy()
    truth[20, 1] = 2
    assert smoothed(truth, 10 * WINS)[1][20, 1] == pytest.approx(2, rel=0.08)


@pytest.mark.parametrize("horizon", [1, 4])
@pytest.mark.parametrize("x64", [False, True])
def test_no_data_give_the_level_and_endless_data_give_themselves(horizon, x64):
    with jax.enable_x64(x64), jax.numpy_dtype_promotion("strict"):
        beta = jnp.tril(jnp.asarray(np.random.default_rng(0).uniform(size=(horizon, horizon))))
        none, endless = (
            jax.jit(shrink)(beta, jnp.full(beta.shape, wins, beta.dtype), jnp.asarray(0.3))
            for wins in (0, 1e10)
        )
    assert none.mean.dtype == beta.dtype
    np.testing.assert_allclose(none.mean, 0.3 * np.tri(horizon), rtol=1e-5)
    assert (np.diagonal(none.sd) > 0.2).all()
    np.testing.assert_allclose(endless.mean, beta, atol=1e-4)
