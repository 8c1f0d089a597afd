import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ib_jax as ib
from tests import references

KEY = jax.random.key(2)
COUNT = 8000


@pytest.fixture(scope="module")
def run():
    model = ib.example_model("organic-4").replace(observed_until=6.0)
    episodes = ib.simulate(KEY, model, ib.policies.flat(model, 0.3), COUNT)
    return model, episodes, ib.fit(episodes, organic=True)


def test_the_log_likelihood_equals_the_formula_with_real_times_and_cut_offs():
    rng = np.random.default_rng(0)
    won, until = rng.random((300, 40)) < 0.2, rng.uniform(20, 45, 300)
    start = np.arange(1, 41) + rng.integers(0, 64, won.shape) / 64
    episode = rng.integers(0, 300, 2000)
    time = (1 + rng.random(2000) * (until[episode] - 1.01)).astype(np.float32).astype(float)
    beta, shape = rng.random((40, 40)), rng.uniform(1, 3, 40)
    episodes = ib.Episodes.from_events(won, episode, time, observed_until=until, auction_time=start)
    laws = [stats.gamma(a, scale=0.5) for a in shape]
    expected = references.log_likelihood(won, episode, time, beta, laws, 0.1, until, start)
    assert ib.log_likelihood(episodes, beta, ib.delays.Gamma(shape, 2.0), 0.1) == pytest.approx(
        expected, rel=1e-5
    )


def test_a_long_lag_does_not_underflow():
    episodes = ib.Episodes.from_events([[True]], [0], [101.0])
    value = ib.log_likelihood(episodes, [[2.0]], ib.delays.Exponential(10.0))
    assert value == pytest.approx(np.log(20) - 1000 - 2)


def packed(model):
    return np.concatenate(
        [np.asarray(model.beta)[np.tril_indices(4)], model.delay.rate, [model.organic_rate]]
    ).astype(float)


def plain_likelihood(episodes):
    data = references.arrays(episodes)

    def value(x):
        beta = np.zeros((4, 4))
        beta[np.tril_indices(4)] = x[:10]
        return references.log_likelihood(
            *data, beta, [stats.expon(scale=1 / r) for r in x[10:14]], x[14], 6.0
        )

    return value


def test_gradients_match_differences_of_the_formula(run):
    model, episodes, _ = run
    gradient = jax.grad(lambda m: ib.log_likelihood(episodes, m.beta, m.delay, m.organic_rate))(
        model
    )
    value, x = plain_likelihood(episodes), packed(model)
    expected = [(value(x + step) - value(x - step)) / 2e-6 for step in 1e-6 * np.eye(15)]
    np.testing.assert_allclose(packed(gradient), expected, rtol=1e-3, atol=0.02)


def test_the_fit_is_the_maximum_and_its_errors_invert_the_full_hessian(run):
    _, episodes, estimate = run

    def value(x):
        beta = jnp.zeros((4, 4)).at[np.tril_indices(4)].set(x[:10])
        return ib.log_likelihood(episodes, beta, ib.delays.Exponential(x[10:14]), x[14])

    x = jnp.asarray(packed(estimate))
    assert estimate.converged
    assert estimate.log_likelihood == pytest.approx(
        plain_likelihood(episodes)(packed(estimate)), rel=1e-6
    )
    information = -np.asarray(jax.hessian(value)(x), float)
    errors = np.sqrt(np.diag(np.linalg.inv(information)))
    assert np.abs(np.linalg.solve(information, jax.grad(value)(x)) / errors).max() < 0.15
    reported = np.concatenate(
        [estimate.beta_se[np.tril_indices(4)], estimate.delay_se.rate, [estimate.organic_rate_se]]
    )
    # The scores' outer product and the Hessian differ by noise, most for the least seen delay.
    np.testing.assert_allclose(reported, errors, rtol=0.1)
    assert (errors * np.sqrt(np.diag(information))).max() > 1.2, "the diagonal alone would not do"


def test_attribution_is_the_posterior_of_the_source(run):
    model, episodes, _ = run
    shares, source = ib.attribute(episodes, model), episodes.sources()
    table = np.column_stack([shares.organic, shares.impression]).astype(float)
    np.testing.assert_allclose(table.sum(axis=1), 1, rtol=1e-5)
    hit = source[:, None] == np.arange(5)
    for low in np.arange(0, 1, 0.2):
        band = (table > low) & (table <= low + 0.2)
        assert abs((hit - table)[band].sum()) < 3.5 * np.sqrt((table * (1 - table))[band].sum())


def test_delays_far_slower_than_the_start_are_found():
    model = ib.example_model("fatigue-3").replace(delay=ib.delays.Exponential(np.full(3, 1 / 8)))
    episodes = ib.simulate(KEY, model, ib.policies.flat(model, 0.3), 5000)
    estimate = ib.fit(episodes)
    assert estimate.effect == pytest.approx(len(episodes.events()[0]) / 5000, rel=1e-3)
    assert (abs(estimate.delay.rate - 1 / 8) < 3.5 * estimate.delay_se.rate).all()


def test_a_wrong_delay_family_is_reported(run):
    model = run[0].replace(delay=ib.delays.Gamma(2.0, 2.0))
    assert run[2].delay_p_value > 0.01
    with pytest.warns(ib.FitWarning, match="histogram"):
        ib.fit(ib.simulate(KEY, model, ib.policies.flat(model, 0.3), COUNT), organic=True)


def test_conversions_without_a_cause_are_refused(run):
    with pytest.raises(ValueError, match="organic=True"):
        ib.fit(run[1])
    with pytest.raises(ValueError, match="finite observed_until"):
        ib.fit(ib.Episodes.from_events([[True]], [0], [1.5]), organic=True)


@pytest.mark.parametrize(
    "estimator",
    [ib.pamm, lambda e: ib.pamm(e, "state", True), ib.fit],
    ids=["pamm", "state", "fit"],
)
def test_too_little_data_gives_honest_results(estimator):
    won = np.random.default_rng(0).random((64, 3)) < 0.5
    for episodes in (
        ib.Episodes.from_events(won & False, [], []),
        ib.Episodes.from_events(won, [], []),
    ):
        estimate = estimator(episodes)
        assert not estimate.identified.any()
        np.testing.assert_array_equal(estimate.beta_se, np.tril(np.full((3, 3), np.inf)))
        assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(estimate))
    single = estimator(ib.Episodes.from_events([[True]], [0], [1.25]))
    assert np.isfinite(single.beta).all()
    assert single.beta_se[0, 0] > 0.9


def test_real_delays_need_the_histogram(reference):
    seconds = np.loadtxt(reference / "data/criteo-search-delays.csv", skiprows=1)
    rng, model = np.random.default_rng(0), ib.example_model("fatigue-4")
    won = rng.random((60_000, 4)) < 0.4
    counts = rng.poisson(won * np.asarray(model.beta)[np.arange(4), references.gaps(won)])
    caused = np.repeat(np.arange(won.size), counts.ravel())
    organic = rng.integers(0, 60_000, rng.poisson(0.02 * 39 * 60_000))
    time = caused % 4 + 1 + rng.choice(seconds[seconds >= 0], len(caused)) / 86400
    time = np.append(time, rng.uniform(1, 40, len(organic)))
    episodes = ib.Episodes.from_events(
        won, np.append(caused // 4, organic), time, observed_until=40
    )
    truth = len(caused) / 60_000
    assert ib.fit(episodes, "histogram", organic=True).effect == pytest.approx(truth, rel=0.05)
    assert ib.pamm(episodes).effect < 0.75 * truth
