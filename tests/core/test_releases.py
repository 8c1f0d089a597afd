"""Each kernel once, against exact values, for the oldest and newest JAX under each schedule."""

import jax
import numpy as np
import pytest

import ib_jax as ib

KEY, MODEL = jax.random.key(0), ib.example_model("tiny")
POLICY = ib.policies.flat(MODEL, 0.5)
pytestmark = pytest.mark.releases


@pytest.fixture(scope="module")
def episodes():
    return ib.simulate(KEY, MODEL, POLICY, 9000, holdout=0.2)


def test_a_key_gives_the_same_episodes(episodes):
    place = np.arange(1, 9001)
    assert (place @ np.asarray(episodes.won)).tolist() == [15974600, 16053595]  # As in release 0.2.
    assert place[episodes.events()[0]].sum() == 14872959


@pytest.mark.parametrize("estimator", [ib.fit, ib.pamm])
def test_an_estimator_finds_the_effect(episodes, estimator):
    """A correct one passes 3.3 standard errors with a chance of 0.1%."""
    effect = ib.outcomes(MODEL.replace(auction_rate=0.8), POLICY).conversions
    found = estimator(episodes)
    assert abs(found.effect - effect) < 3.3 * found.effect_se < effect / 2


def test_both_modes_of_differentiation_give_the_curvature(episodes):
    def slope(scale):
        return jax.grad(lambda x: ib.log_likelihood(episodes, x * MODEL.beta, MODEL.delay))(scale)

    # The log-likelihood is n log(scale), less a linear term.
    curvature = -len(episodes.events()[0]) / np.array([1.0, 2.0]) ** 2
    for mode in (jax.jacfwd, jax.jacrev):
        found = jax.jit(jax.vmap(mode(slope)))(np.array([1.0, 2.0]))
        np.testing.assert_allclose(found, curvature, rtol=1e-3)


def test_a_learner_nears_the_optimum():
    result = ib.learn(KEY, MODEL, ib.learners.LikelihoodUcb(MODEL.campaign, 8000), 8000)
    assert ib.evaluate(MODEL, result.policy) > 0.95 * ib.plan(MODEL).value


def test_runs_side_by_side_are_the_runs_of_a_loop():
    def utility(key):
        return ib.simulate(key, MODEL, POLICY, 9000, holdout=0.2).utility.mean()

    loop = [utility(jax.random.fold_in(KEY, i)) for i in range(3)]
    np.testing.assert_allclose(ib.replicate(KEY, utility, 3), loop, rtol=1e-4)
