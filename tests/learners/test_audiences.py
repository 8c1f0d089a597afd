"""Learning for users who differ. Every model has three features and three rounds."""

from pathlib import Path

import jax
import numpy as np
import pytest

import ib_jax as ib
from ib_jax.learners import LikelihoodUcb
from tests.learners.bidding_log import bidding_log
from tests.learners.test_learners import Recorder, share

KEY = jax.random.key(0)
SAMPLE = Path(__file__).parents[1] / "samples" / "state-2-features.npz"
T = 30_000


@pytest.fixture(scope="module")
def model():
    return ib.example_model("segments-3")


@pytest.fixture(scope="module")
def learner(model):
    return LikelihoodUcb(model.campaign, T)


def test_it_learns_each_kind_s_effects_and_prices(model, learner):
    audience = model.audience.replace(price_slope=[0.5, -0.5, 0])
    model = model.replace(beta=model.beta * np.reshape([0, 1, 1], (3, 1, 1)), audience=audience)
    result = ib.learn(KEY, model, learner, T)
    assert result.policy.shape == (3, 3, 3)
    assert share(result) < 0.02
    assert np.all(np.abs(result.state.beta - model.beta) <= 3.5 * result.state.beta_se)
    np.testing.assert_allclose(np.diff(result.state.slope), [-1, 0.5], atol=0.02)
    assert ib.evaluate(model, result.policy.mean(axis=0)) < 0.8 * result.optimum


def test_one_organic_rate_for_all_is_no_effect_of_features_that_lack_an_intercept():
    rng = np.random.default_rng(0)
    kinds, beta = rng.random((3, 3)) ** 2 + np.eye(3), np.tril(rng.uniform(0, 0.3, (3, 3, 3)))
    users = rng.random((16_000, 3)) ** 2
    learner = LikelihoodUcb(ib.Campaign(3, features=kinds), T)
    episodes = bidding_log(
        rng, len(users), beta, lambda n: rng.gamma(3, 0.5, n), 0.3, 12, users, np.array([1, 0, -1])
    )
    state = learner.update(learner.init(), episodes)
    scores = ((state.beta - beta) / np.maximum(state.beta_se, 1e-9))[:, *np.tril_indices(3)]
    assert np.abs(scores).max() < 3.5
    assert state.beta_se.max() < 0.15
    np.testing.assert_allclose(state.slope, [1, 0, -1], atol=0.05)


def test_the_state_does_not_grow_with_the_kinds(learner):
    many = LikelihoodUcb(ib.example_model("features-3").campaign, T)
    few, more = (jax.tree.leaves(jax.eval_shape(x.init)) for x in (learner, many))
    assert few == more


def test_the_sample_of_format_2_resumes(model, learner, tmp_path):
    state = ib.load_state(learner, SAMPLE)
    assert state.seen == 3000
    np.testing.assert_allclose(
        learner.policy(KEY, state)[:, 0, 0], [0.2104, 0.3066, 0.5], rtol=1e-3
    )
    ib.save_state(learner, state, tmp_path / "again.npz")
    with np.load(SAMPLE) as frozen, np.load(tmp_path / "again.npz") as again:
        assert set(frozen) == set(again)
        for name in frozen:
            np.testing.assert_array_equal(again[name], frozen[name])


def test_a_user_s_learner_may_bid_by_kind(model):
    mine, best = Recorder(3), ib.plan(model)
    mine.policy, mine.update = lambda key, state: best.policy, lambda state, episodes: state
    assert ib.learn(KEY, model, mine, 4).regret[-1] == pytest.approx(0, abs=1e-5)


def test_features_that_do_not_fit_are_refused(model, learner):
    other = model.replace(audience=model.audience.replace(features=np.eye(3)[::-1]))
    for wrong in other, ib.example_model("fatigue-3"):
        with pytest.raises(ValueError, match="not those of the model's audience"):
            ib.learn(KEY, wrong, learner, 5)
    bare = ib.Episodes.from_events(np.ones((1, 3), bool), [], [], hob=np.ones((1, 3)))
    with pytest.raises(ValueError, match="no features"):
        learner.update(learner.init(), bare)
    with pytest.raises(ValueError, match="column 2 is collinear"):
        LikelihoodUcb(ib.Campaign(3, features=[[1, 0, 1], [0, 1, 1], [1, 1, 2]]), T)
