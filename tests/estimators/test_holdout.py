import jax
import numpy as np
import pytest

import ib_jax as ib
from tests import demand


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
        estimate = ib.fit_holdout(episodes, ib.delays.Exponential())
        runs.append((estimate.effect - truth, estimate.effect_se))
    error, se = np.transpose(runs)
    # 100 runs measure a mean z to 0.1, and its spread to 0.07.
    assert abs((error / se).mean()) < 0.35
    assert 0.8 < (error / se).std() < 1.2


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
