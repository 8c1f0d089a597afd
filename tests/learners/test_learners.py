import math
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ib_jax as ib
from ib_jax.learners import LikelihoodUcb, PammUcb
from tests import references
from tests.learners.bidding_log import bidding_log

KEY = jax.random.key(0)
SAMPLES = Path(__file__).parents[1] / "samples"
T = 20_000
LOWER = np.tril_indices(4)


@pytest.fixture(scope="module")
def model():
    return ib.example_model("fatigue-4")


def share(result):
    return result.regret[-1] / result.episodes[-1] / float(result.optimum)


def test_the_likelihood_learner_beats_the_paper_s_which_beats_the_theorem_s(model):
    makers = LikelihoodUcb, PammUcb, PammUcb.from_theorem
    ours, paper, theorem = (
        share(ib.learn(KEY, model, make(model.campaign, T), T)) for make in makers
    )
    assert ours < 0.015
    assert 3 * ours < paper < 0.2 < theorem


def test_money_units_do_not_matter(model):
    market = ib.markets.Lognormal(1024 * model.market.median, 0.6)
    shares = [
        share(ib.learn(KEY, m, LikelihoodUcb(m.campaign, T), T))
        for m in (model, model.replace(value=1024, max_bid=1024, market=market))
    ]
    assert shares[0] == pytest.approx(shares[1], rel=0.3)


@pytest.mark.parametrize(
    "changes",
    [{"max_bid": 1000}, {"organic_rate": 0.3, "observed_until": 6}, {"observed_until": 4.5}],
    ids=["loose max_bid", "organic", "half of the last round"],
)
def test_it_learns_without_tuning(model, changes):
    model = model.replace(**changes)
    assert share(ib.learn(KEY, model, LikelihoodUcb(model.campaign, T), T)) < 0.04


def test_a_mesh_does_not_change_the_run(model):
    learner = LikelihoodUcb(model.campaign, T)
    spread = ib.learn(KEY, model, learner, T, jax.make_mesh((2,), ("a",)))
    np.testing.assert_allclose(spread.regret, ib.learn(KEY, model, learner, T).regret, rtol=0.01)


def test_its_errors_are_honest_for_any_delay_under_strong_organic_demand(model):
    """The mean square of 120 correlated z-scores. Errors a third too small would make it 2.2."""
    rng, learner = np.random.default_rng(0), LikelihoodUcb(model.campaign, T)
    beta, scores = np.tril(rng.uniform(0.1, 0.7, (1, 4, 4))), []

    def quick_or_slow(count):
        return np.where(rng.random(count) < 0.4, 0.01, rng.gamma(4, 0.5, count))

    for _ in range(12):
        episodes = bidding_log(rng, 16_000, beta, quick_or_slow, organic=0.5, until=14)
        state = learner.update(learner.init(), episodes)
        scores.append((state.beta - beta[0])[LOWER] / state.beta_se[LOWER])
    assert 0.5 < np.mean(np.square(scores)) < 1.4
    assert abs(np.mean(scores)) < 0.5
    assert state.seen == 16_000
    assert state.organic_rate == pytest.approx(0.5, rel=0.03)
    assert jax.tree.map(jnp.shape, jax.tree.leaves(state)) == jax.tree.map(
        jnp.shape, jax.tree.leaves(learner.init())
    )

    state = learner.update(learner.init(), bidding_log(rng, 16_000, 0 * beta, np.ones, 0.5, 14))
    assert np.all(np.abs(state.beta) <= 3 * state.beta_se)
    assert state.beta_se.max() < 0.1


def test_a_state_from_the_first_release_learns_on(model):
    """It has seen 20,000 episodes of this model. Its evidence must count, and for no more."""
    model = model.replace(organic_rate=0.1, observed_until=9)
    learner = LikelihoodUcb(model.campaign, T)
    old = ib.load_state(learner, SAMPLES / "state-1-organic.npz")
    policy = learner.policy(KEY, old)
    np.testing.assert_allclose(policy[3], [0.11466, 0.25647, 0.32711, 0.5869], rtol=1e-3)
    busy = np.asarray(ib.outcomes(model, policy).win_probability > 0.1)
    rng = np.random.default_rng(0)

    def after(count):
        given = np.asarray(model.beta)[None], lambda n: rng.exponential(0.8, n), 0.1, 9
        return learner.update(old, bidding_log(rng, count, *given))

    few, many = after(10), after(16_000)
    assert np.all(np.abs(few.beta - old.beta) <= old.beta_se)
    # Errors widen, since the delay may now have any shape.
    assert np.all((few.beta_se > 0.9 * old.beta_se)[busy] & (few.beta_se < 3 * old.beta_se)[busy])
    assert np.all(many.beta_se[busy] < few.beta_se[busy])
    assert np.all(np.abs(many.beta - model.beta) <= 3 * many.beta_se)


class Recorder:
    """A user's learner in plain Python, which alternates between two bids."""

    def __init__(self, horizon):
        self.horizon, self.played = horizon, []

    def init(self):
        return {"batches": 0}

    def policy(self, key, state):
        return np.full((self.horizon,) * 2, [0.1, 0.5][state["batches"] % 2])

    def update(self, state, episodes):
        assert episodes.utility is None, "a learner must not see what caused conversions"
        self.played.append((float(episodes._policy[0, 0]), episodes.num_episodes))
        return {"batches": state["batches"] + 1}


def test_regret_is_exact_for_any_learner(model):
    learner = Recorder(4)
    result = ib.learn(KEY, model, learner, 777)
    loss = [
        n * float(result.optimum - ib.evaluate(model, ib.policies.flat(model, bid)))
        for bid, n in learner.played
    ]
    np.testing.assert_array_equal(result.episodes, np.cumsum([n for _, n in learner.played]))
    np.testing.assert_allclose(result.regret, np.cumsum(loss), rtol=1e-5)
    assert result.episodes[-1] == 777
    with pytest.raises(ValueError, match="max_bid"):
        ib.learn(KEY, model.replace(max_bid=0.3), Recorder(4), 5)


def test_exploration_takes_only_what_the_rule_needs(model):
    sure = model.replace(market=ib.markets.Lognormal(0.01 * model.market.median, 0.6))
    learner = PammUcb(model.campaign, T, explore=2)
    needed = math.ceil(2 * math.log(4 * T / 0.05))
    state = ib.learn(KEY, sure, learner, T).state
    # Cell (h, l) first wins round h - l, which also counts for that round's first impression.
    expected = needed * np.tri(4, k=-1)
    expected[np.diag_indices(4)] = needed
    np.testing.assert_array_equal(state.attempts, expected)


def test_exploration_ends_when_the_highest_bid_cannot_win(model):
    hopeless = model.replace(market=ib.markets.Lognormal(1e4 * model.market.median, 0.6))
    learner = PammUcb(model.campaign, T, explore=1, patience=3)
    result = ib.learn(KEY, hopeless, learner, T)
    assert result.state.attempts.sum() == 10 * 3 * math.ceil(math.log(4 * T / 0.05))
    assert np.isfinite(result.policy).all()


def test_the_paper_s_policy_is_the_plan_for_algorithm_1_plus_the_width(model):
    episodes = ib.simulate(KEY, model, ib.policies.flat(model, 0.3), 3000)
    learner = PammUcb(model.campaign, 1000, bonus=0.3, explore=1)
    policy = learner.policy(KEY, learner.update(learner.init(), episodes))
    beta = np.clip(
        np.nan_to_num(references.algorithm_1(*references.arrays(episodes))[0], nan=0.5), 0, 1
    )
    width = 0.3 * np.sqrt(np.log(1000 / 0.05) / np.maximum(ib.pamm(episodes).wins, 1))
    market = ib.markets.Histogram(episodes.hob.T, np.ones(3000))
    np.testing.assert_allclose(
        policy, ib.plan(model.replace(beta=beta + width, market=market)).policy, atol=3e-3
    )


def test_it_can_replan_after_every_episode(model):
    every = ib.learn(KEY, model, PammUcb(model.campaign, 600, explore=1, batched=False), 600)
    forced = ib.learn(KEY, model, PammUcb(model.campaign, 600, explore=1), 600, batch_size=1)
    assert every.state.seen == 600
    assert every.regret[-1] == pytest.approx(forced.regret[-1], rel=0.5)
    assert every.regret[-1] > 0


def test_a_learner_says_what_it_lacks(model):
    learner, won = LikelihoodUcb(model.campaign, 10), np.zeros((1, 4), bool)
    for episodes, message in [
        (ib.Episodes.from_events(won, [], []), "hob"),
        (ib.Episodes.from_events(won[:, :2], [], [], hob=np.ones((1, 2))), "2 rounds"),
        (ib.Episodes.from_events(won, [0], [1.5], hob=np.ones((1, 4))), "observed_until"),
    ]:
        with pytest.raises(ValueError, match=message):
            learner.update(learner.init(), episodes)


def test_the_papers_learner_explores_every_cell_in_large_batches():
    model = ib.example_model("fatigue-4")
    learner = ib.learners.PammUcb(model.campaign, 50_000)
    state, played = learner.init(), 0
    while np.isin(policy := learner.policy(KEY, state), [0, 1]).all():
        episodes = ib.simulate(jax.random.fold_in(KEY, played), model, policy, 4000)
        state, played = learner.update(state, episodes), played + 1
        assert played <= 10
    assert (np.asarray(state.wins)[np.tril_indices(4)] >= np.log(4 * 50_000 / 0.05)).all()


def test_learn_leaves_a_warm_start_intact():
    model = ib.example_model("tiny")
    saved = ib.learners.PammUcb(model.campaign, 50).init()

    class Warm(ib.learners.PammUcb):
        def init(self):
            return saved

    assert ib.learn(KEY, model, Warm(model.campaign, 50), 50).state.seen == 50
    assert not any(np.asarray(leaf).any() for leaf in jax.tree.leaves(saved))


def test_from_theorem_takes_every_option():
    learner = ib.learners.PammUcb.from_theorem(ib.Campaign(2), 100, max_beta=2.0, bonus=0.5)
    assert (learner.max_beta, learner.bonus, learner.explore) == (2, 0.5, 20)


@pytest.mark.parametrize("bid", [0.3, np.float32(0.3), np.full(2, 0.3)])
def test_a_learner_that_returns_no_table_is_told_to(bid):
    learner = Recorder(2)
    learner.policy = lambda key, state: bid
    with pytest.raises(ValueError, match=r"np\.full\(\(2, 2\), bid\)"):
        ib.learn(KEY, ib.example_model("tiny"), learner, 5)
