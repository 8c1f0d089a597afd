import jax
import numpy as np
import pytest

import ib_jax as ib


def confounded(key, model, count):
    types = ib.UserTypes([0.7, 0.3], organic_scale=[1, 12], price_scale=[1, 2.2])
    return ib.simulate(
        key, model, ib.policies.flat(model, 0.3), count, holdout=0.2, user_types=types
    )


@pytest.mark.slow
def test_it_is_unbiased_with_errors_that_match_the_spread_where_pamm_is_not():
    model = ib.example_model("organic-3")

    def one(key):
        episodes = confounded(key, model, 60_000)
        return ib.fit_holdout(episodes), ib.pamm(episodes, "state", True).effect

    runs, matched = jax.lax.map(one, jax.random.split(jax.random.key(0), 150))
    assert runs.converged.all()
    truth = (runs.wins * model.beta[None]).sum(axis=(1, 2)) / 60_000
    z = (runs.effect - truth) / runs.effect_se
    cells = ((runs.beta - model.beta[None]) / runs.beta_se)[:, *np.tril_indices(3)]
    # 150 runs measure a mean z to 0.08, and its spread to 0.06.
    assert abs(z.mean()) < 0.3
    assert 0.8 < z.std() < 1.2
    assert 0.85 < cells.std() < 1.15
    assert np.median(matched / truth) < 0.8


def test_no_effect_is_found_where_there_is_none():
    model = ib.example_model("organic-3")
    estimate = ib.fit_holdout(
        confounded(jax.random.key(1), model.replace(beta=0 * model.beta), 300_000)
    )
    assert abs(estimate.effect) < 3 * estimate.effect_se < 0.15


@pytest.mark.slow
def test_errors_match_the_spread_when_ads_move_some_users_alone():
    """A tenth of users respond, so the errors of one user's auctions go together."""
    users, horizon, runs = 8000, 8, []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        held = rng.random((users, horizon)) < 0.5
        keen = rng.random((users, 1)) < 0.1
        row, h = np.nonzero(rng.random(held.shape) < 0.01 + 0.9 * (keen & ~held))
        time = h + 1 + rng.exponential(0.3, len(h))
        episodes = ib.Episodes.from_events(~held, row, time, held_out=held)
        estimate = ib.fit_holdout(episodes, ib.delays.Exponential(3.0))
        truth = 0.09 * (estimate.wins * estimate.identified).sum() / users
        runs.append((estimate.effect - truth, estimate.effect_se))
    error, se = np.transpose(runs)
    assert 0.75 < error.std() / se.mean() < 1.25
    # Weights fitted to these same users leave a bias, of 3% of the effect at this size.
    assert abs(error.mean()) < 0.05 * truth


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
