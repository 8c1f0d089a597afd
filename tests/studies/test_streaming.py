import jax
import numpy as np
import pytest

import ib_jax as ib
from tests import references

KEY = jax.random.key(0)


def test_a_stream_equals_the_episodes_in_memory():
    model = ib.example_model("organic-4")
    policy, mesh = ib.policies.flat(model, 0.3), jax.make_mesh((2,), ("a",))
    episodes, calls = ib.simulate(KEY, model, policy, 50_001), []
    total = ib.stream(
        KEY, model, policy, 50_001, mesh, likelihood_at=model, progress=lambda *x: calls.append(x)
    )
    won, episode, _ = references.arrays(episodes)
    wins = np.zeros((4, 4), int)
    np.add.at(wins, (np.arange(4)[None], references.gaps(won)), won)
    np.testing.assert_array_equal(total.wins, wins)
    assert (total.num_episodes, total.conversions, calls[-1]) == (
        50_001,
        len(episode),
        (50_001, 50_001),
    )
    utility = np.asarray(episodes.utility, float)
    assert total.utility == pytest.approx(utility.mean(), rel=1e-5)
    assert total.utility_se == pytest.approx(utility.std(ddof=1) / 50_001**0.5, rel=1e-5)
    np.testing.assert_allclose(
        total.pamm(True).beta, ib.pamm(episodes, "state", True).beta, rtol=1e-4
    )
    value, gradient = jax.value_and_grad(ib.log_likelihood, 1)(
        episodes, model.beta, model.delay, 0.1
    )
    assert total.log_likelihood == pytest.approx(float(value), rel=1e-6)
    np.testing.assert_allclose(total.score.beta, gradient, atol=0.05)


def test_summaries_of_different_policies_merge():
    model = ib.example_model("organic-4")
    runs = [
        ib.simulate(jax.random.key(k), model, ib.policies.flat(model, bid), 50_001)
        for k, bid in enumerate([0.15, 0.5])
    ]
    first, second = map(ib.summarize, runs)
    total = first + second
    assert total.utility == pytest.approx(np.mean([run.utility.mean() for run in runs]), rel=1e-4)
    estimate = total.pamm(pool_rate=True)
    assert np.all(np.abs(estimate.beta - model.beta) <= 3.5 * estimate.beta_se)
    assert estimate.effect_se < first.pamm(True).effect_se + second.pamm(True).effect_se
    for _ in range(20):
        total += total
    assert (
        (total + first).wins[0, 0]
        == 2**20 * (first.wins[0, 0] + second.wins[0, 0]) + first.wins[0, 0]
        > 2**31
    )
    with pytest.raises(ValueError, match="likelihood_at"):
        first + ib.summarize(runs[1], likelihood_at=model)


def test_more_conversions_than_float32_can_count():
    model = ib.Model([[301.0]], ib.markets.Uniform(0, 0.5))
    episodes = ib.simulate(KEY, model, [[1.0]], 2**16)
    count = np.isfinite(episodes._blocks.time).sum()
    assert ib.summarize(episodes).conversions == count > 2**24


def test_more_wins_than_float32_can_count():
    model = ib.Model([[0.0]], ib.markets.Uniform(0, 0.5))
    assert ib.stream(KEY, model, [[1.0]], 2**24 + 1025).wins[0, 0] == 2**24 + 1025


def test_a_long_horizon():
    model = ib.example_model("fatigue-500")
    plan = ib.plan(model)
    total = ib.stream(KEY, model, plan.policy, 3000)
    assert abs(total.utility - plan.value) < 3.3 * total.utility_se < 0.02 * plan.value
