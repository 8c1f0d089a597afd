import jax
import numpy as np
import pytest
from jax.extend import core

import ib_jax as ib
from tests import demand
from tests.estimators import known_total


def confounded(key, model, count):
    types = ib.UserTypes([0.7, 0.3], organic_scale=[1, 12], price_scale=[1, 2.2])
    return ib.simulate(
        key, model, ib.policies.flat(model, 0.3), count, holdout=0.2, user_types=types
    )


@pytest.mark.slow
def test_it_is_unbiased_with_errors_that_match_the_spread_where_pamm_is_not():
    model = ib.example_model("organic-3")

    def one(key):
        episodes = confounded(key, model, 16_000)
        return ib.fit_holdout(episodes), ib.pamm(episodes, "state", True).effect

    runs, matched = jax.lax.map(one, jax.random.split(jax.random.key(0), 150))
    assert runs.converged.all()
    truth = (runs.wins * model.beta[None]).sum(axis=(1, 2)) / 16_000
    z = (runs.effect - truth) / runs.effect_se
    cells = ((runs.beta - model.beta[None]) / runs.beta_se)[:, *np.tril_indices(3)]
    # 150 runs measure a mean z to 0.08, and its spread to 0.06.
    assert abs(z.mean()) < 0.3
    assert 0.8 < z.std() < 1.2
    assert 0.85 < cells.std() < 1.15
    assert np.median(matched / truth) < 0.8


def test_each_feature_has_its_own_table():
    """Ads do nothing for the first kind, and only the second is bid on in the last round."""
    model = ib.example_model("organic-3")
    audience = ib.Audience([[1, 0], [1, 1], [1, 0.5]], price_slope=[0, 0.3])
    model = model.replace(beta=np.stack([0 * model.beta, model.beta]), audience=audience)
    policy = np.array([ib.policies.flat(model, bid) for bid in (0.2, 0.5, 0.3)])
    policy[[0, 2], 2] = 0
    types = ib.UserTypes([0.7, 0.3], organic_scale=[1, 12], price_scale=[1, 2.2])
    episodes = ib.simulate(jax.random.key(1), model, policy, 300_000, holdout=0.2, user_types=types)
    estimate = ib.fit_holdout(episodes)
    assert estimate.wins.shape == (3, 3)
    # The last round's winners are all alike, so only the sum of its two tables is known.
    assert estimate.identified.sum(axis=2).tolist() == [[1, 2, 0]] * 2
    assert abs((estimate.beta - model.beta) / estimate.beta_se)[estimate.identified].max() < 3.3
    caused = (episodes.sources() > 0).sum() / 300_000
    assert abs(estimate.effect - caused) < 3 * estimate.effect_se < caused / 10


@pytest.mark.slow
@pytest.mark.parametrize("effect", [0, 0.2])
def test_errors_match_the_spread_when_users_differ(effect):
    """A tenth of users respond, so the errors of one user's auctions go together."""
    runs = []
    for seed in range(100):
        options = {"holdout": 0.3, "moved": 0.1, "spread": 1, "pricier": 0.3}
        episodes, truth = demand.make(seed, 4000, 4, effect, **options)
        estimate = ib.fit_holdout(episodes, ib.delays.Exponential(1 / 1.5))
        runs.append((estimate.effect - truth, estimate.effect_se))
    error, se = np.transpose(runs)
    # 100 runs measure a mean z to 0.1, and its spread to 0.07.
    assert abs((error / se).mean()) < 0.35
    assert 0.8 < (error / se).std() < 1.2


@pytest.mark.slow
def test_a_weak_and_slow_effect_is_covered():
    """Intervals that cover 90% miss over 7 of 30 with a chance of 0.8%."""
    runs = [ib.fit_holdout(known_total.make(seed, 0.15, 6, holdout=0.3)) for seed in range(30)]
    assert sum(abs(run.effect - 0.15) > 1.96 * run.effect_se for run in runs) <= 7
    assert np.median([run.effect_se for run in runs]) < 0.15
    assert all(run.converged for run in runs)


def test_a_given_delay_narrows_a_weak_effect_and_leaves_a_strong_one():
    given = ib.delays.Exponential(np.full(10, 1 / 0.7))
    none, strong = (known_total.make(0, total, 0.7, holdout=0.3) for total in (0, 2))
    assert ib.fit_holdout(none, given).effect_se < 0.7 * ib.fit_holdout(none).effect_se
    named, known = ib.fit_holdout(strong), ib.fit_holdout(strong, given)
    assert abs(named.effect - 2) < 3 * named.effect_se < 0.2
    assert abs(named.effect - known.effect) < 0.1 * named.effect_se
    np.testing.assert_allclose(named.effect_se, known.effect_se, rtol=0.02)
    np.testing.assert_allclose(named.effect, (named.wins * named.beta).sum() / 8000, rtol=1e-4)


@pytest.mark.slow
def test_auto_chooses_the_family_that_made_the_data():
    for shape, family in ((1, ib.delays.Exponential), (5, ib.delays.Gamma)):
        episodes = known_total.make(0, 1, 1.5, horizon=2, holdout=0.3, shape=shape)
        estimate = ib.fit_holdout(episodes, "auto")
        assert type(estimate.delay) is family
        assert abs(estimate.effect - 1) < 3 * estimate.effect_se < 0.2
    traced = jax.eval_shape(lambda episodes: ib.fit_holdout(episodes, "auto"), episodes)
    assert type(traced.delay) is ib.delays.Exponential


def with_features(features):
    random = np.random.default_rng(0)
    held = random.random((len(features), 2)) < 0.3
    episode = np.flatnonzero(~held[:, 0])
    time = 1 + random.exponential(size=len(episode))
    return ib.Episodes.from_events(~held, episode, time, held_out=held, features=features)


def test_no_call_to_lapack_is_batched():
    """Two batched calls in one program can each wait for the other's thread, for ever."""

    def ranks(jaxpr):
        for equation in jaxpr.eqns:
            if equation.primitive.name in ("cholesky", "triangular_solve", "lu", "qr", "eigh"):
                yield equation.invars[0].aval.ndim
            for inner in core.jaxprs_in_params(equation.params):
                yield from ranks(inner)

    episodes = with_features(np.random.default_rng(1).random((500, 30)))
    assert set(ranks(jax.make_jaxpr(ib.fit_holdout)(episodes).jaxpr)) == {2}


@pytest.mark.slow
def test_collinear_features_under_jit_are_not_identified():
    fit, years = jax.jit(ib.fit_holdout), np.arange(4000) % 5
    shifted, raw = (fit(with_features(np.c_[np.ones(4000), years + first])) for first in (0, 2020))
    assert shifted.identified.sum() == 6
    assert not raw.identified.any()
    # Each win of the first round has one conversion. The total does not need the features apart.
    assert abs(raw.effect - raw.wins[0, 0] / 4000) < 0.02


def test_episodes_without_independent_hold_outs_are_refused():
    rng = np.random.default_rng(0)
    held = np.repeat(rng.random((2000, 1)) < 0.2, 3, axis=1)
    won = (rng.random((2000, 3)) < 0.5) & ~held
    for held_out, message in [
        (None, "no hold-outs"),
        (held & False, "no auction"),
        (held, "whole users"),
    ]:
        with pytest.raises(ValueError, match=message):
            ib.fit_holdout(ib.Episodes.from_events(won, [0], [2.0], held_out=held_out))
    held, features = rng.random(won.shape) < 0.3, np.ones((2000, 2))
    won = ~held
    with pytest.raises(ValueError, match="column 1 is collinear with column 0"):
        ib.fit_holdout(ib.Episodes.from_events(won, [0], [2.0], held_out=held, features=features))
