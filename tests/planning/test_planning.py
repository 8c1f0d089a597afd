import functools
import itertools
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import ib_jax as ib
from benchmarks.baselines import with_quantecon
from ib_jax.auctions import FirstPrice, SecondPrice
from ib_jax.markets import Histogram, Lognormal, Uniform
from tests import references

BETA = [[0.9], [0.1, 0.7], [0.3, 1.4, 0.5]]
MARKETS = {
    "uniform": lambda: Uniform([0.1, 0.0, 0.2], 0.6),
    "lognormal": lambda: Lognormal([0.3, 0.2, 0.5], 0.7),
    "histogram": lambda: Histogram([0.5, 0.0, 0.25, 0.125], [3, 1, 2, 2]),
}
CASES = list(itertools.product(MARKETS, [SecondPrice, FirstPrice]))


def small_model(market, rule):
    auction = rule([0.0, 0.1875, 0.0])
    return ib.Model(BETA, MARKETS[market](), auction=auction, value=[1, 1.2, 0.9], auction_rate=0.9)


def test_reference_values(reference):
    expected = json.loads((reference / "models/expected.json").read_text())
    assert len(expected) >= 9
    for name, values in expected.items():
        model = ib.load_model(reference / f"models/{name}.json")
        most = float(model.max_bid)
        found = {
            "optimum": ib.plan(model).value,
            "optimum_on_101_bids": ib.plan(model, np.linspace(0, most, 101)).value,
            "value_of_bidding_a_quarter_of_max_bid": ib.evaluate(
                model, ib.policies.flat(model, most / 4)
            ),
        }
        assert {k: float(v) for k, v in found.items()} == pytest.approx(values, rel=1e-5), name


def test_the_model_that_can_be_solved_by_hand():
    model = ib.example_model("tiny")
    np.testing.assert_allclose(ib.plan(model).policy, [[0.34, 0], [0.2, 0.6]], rtol=1e-6)
    assert ib.evaluate(model, ib.policies.myopic(model)) == pytest.approx(0.225)


@pytest.mark.parametrize(("market", "rule"), CASES)
def test_planning_and_evaluation_equal_enumeration(market, rule):
    model, grid = small_model(market, rule), [0.0, 0.25, 0.625]
    terms = functools.cache(references.chance_and_cost)
    best = max(
        references.enumerate_outcomes(model, [bids[:1], bids[1:3], bids[3:]], terms)[0]
        for bids in itertools.product(grid, repeat=6)
    )
    plan = ib.plan(model, grid[::-1])
    assert plan.value == pytest.approx(best, rel=1e-5)
    found = ib.outcomes(model, plan.policy)
    np.testing.assert_allclose(
        [found.utility, found.spend, found.wins, found.conversions],
        references.enumerate_outcomes(model, np.asarray(plan.policy)),
        rtol=1e-5,
    )


@pytest.mark.parametrize(("market", "rule"), CASES)
def test_continuous_bids_match_a_dense_search(market, rule):
    model = small_model(market, rule)
    bids = np.append(np.linspace(0, 1, 2**15 + 1), 1e-9)
    value = np.zeros(4)
    for h in (2, 1, 0):
        chance, cost = ib.auctions.chance_and_cost(
            model.auction, model.market, jnp.asarray(bids), h
        )
        worth = references.at(model.value, h) * np.array(BETA[h]) + value[0] - value[1 : h + 2]
        gain = (np.outer(worth, chance) - np.asarray(cost)).max(axis=1)
        value = np.append(value[1 : h + 2] + 0.9 * gain, np.zeros(3 - h))
    plan = ib.plan(model)
    assert plan.value == pytest.approx(value[0], rel=3e-5)
    assert ib.evaluate(model, plan.policy) == pytest.approx(float(plan.value), rel=1e-5)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", ["rough-20", "first-price-10"])
def test_grid_planning_equals_quantecon(name):
    model = ib.example_model(name)
    for bids in (np.linspace(0, 1, 40), np.linspace(0, 1, 40) ** 2):
        expected = with_quantecon.solve(with_quantecon.rounds(model, bids))
        assert ib.plan(model, bids).value == pytest.approx(expected, rel=1e-5)


def test_a_grid_of_one_bid():
    model = ib.example_model("fatigue-9")
    assert ib.plan(model, [0.1]).value == pytest.approx(ib.plan(model, [0, 0.1]).value)


def test_a_batch_plans_like_each_model():
    models = [small_model("lognormal", SecondPrice).replace(value=[v, v, v]) for v in (0.5, 2.0)]
    batch = jax.tree.map(lambda *leaves: jnp.stack(leaves), *models)
    expected = [ib.plan(model).value for model in models]
    np.testing.assert_allclose(jax.vmap(ib.plan)(batch).value, expected, rtol=1e-6)
    with pytest.raises(ValueError, match="vmap"):
        ib.plan(batch)


def test_a_zero_bid_sits_out_against_a_zero_price():
    model = ib.Model([[2.0]], Histogram([0.0], [1]), auction=FirstPrice())
    assert ib.evaluate(model, [[0.0]]) == 0
    assert ib.plan(model).value == pytest.approx(2)


def test_negative_effects_are_not_bought():
    model = ib.Model([[0.5], [-0.1, 0.4]], Uniform(), organic_rate=0.2, observed_until=4)
    assert ib.plan(model).policy[1, 0] == 0


def test_simple_policies():
    model = ib.example_model("fatigue-3")
    capped = ib.policies.frequency_capped(model, 0.5, min_gap=2)
    np.testing.assert_array_equal(capped, [[0.5, 0, 0], [0, 0.5, 0], [0, 0.5, 0.5]])
    np.testing.assert_array_equal(ib.policies.myopic(model), model.beta)


def test_policy_gradients_are_right_at_a_bid_of_zero():
    model = ib.example_model("tiny")
    gradient = jax.grad(ib.evaluate, argnums=1)(model, jnp.zeros((2, 2)))
    np.testing.assert_allclose(gradient, [[0.5, 0], [0, 0.6]], rtol=1e-6)
    both = jax.grad(ib.evaluate, (0, 1))(small_model("lognormal", SecondPrice), jnp.zeros((3, 3)))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(both))


@pytest.mark.parametrize(("market", "rule"), CASES)
def test_the_optimum_s_gradient_matches_differences(market, rule):
    model = small_model(market, rule).replace(max_bid=0.4, auction=rule(0.15))
    gradient = jax.grad(lambda model: ib.plan(model).value)(model)
    rng = np.random.default_rng(0)
    direction = jax.tree.map(
        lambda x: np.where(np.isfinite(x), x, 0) * rng.uniform(-1, 1, x.shape), model
    )

    def moved(step):
        return float(ib.plan(jax.tree.map(lambda x, d: x + step * d, model, direction)).value)

    slope = sum(
        np.sum(g * d) for g, d in zip(*map(jax.tree.leaves, (gradient, direction)), strict=True)
    )
    assert slope == pytest.approx((moved(2e-3) - moved(-2e-3)) / 4e-3, abs=5e-4)


def linear_program(models, shares, budget, bids):
    """The best utility over occupancies of (segment, round, gap, bid)."""
    states = [
        (s, h, g) for s, m in enumerate(models) for h in range(m.horizon) for g in range(h + 1)
    ]
    flow, utility, spend = np.zeros((len(states), len(states) * len(bids))), [], []
    for column, ((s, h, gap), bid) in enumerate(itertools.product(states, bids)):
        chance, cost = references.chance_and_cost(models[s], h, bid)
        utility.append(
            chance * references.at(models[s].value, h) * float(models[s].beta[h, gap]) - cost
        )
        spend.append(cost)
        flow[states.index((s, h, gap)), column] = 1
        if h + 1 < models[s].horizon:
            flow[states.index((s, h + 1, 0)), column] = -chance
            flow[states.index((s, h + 1, gap + 1)), column] = chance - 1
    start = [shares[s] * (h == 0) for s, h, _ in states]
    return -optimize.linprog(-np.array(utility), [spend], [budget], flow, start).fun


@pytest.mark.parametrize("budget", [0.0, 0.05, 0.2, 5.0])
def test_a_shared_budget_equals_the_linear_program(budget):
    models = [
        small_model("histogram", SecondPrice),
        ib.example_model("tiny").replace(auction=FirstPrice()),
    ]
    bids, shares = [0, 0.0625, 0.125, 0.25, 0.5], [0.25, 0.75]
    plan = ib.plan_budget(models, budget, bids, shares=[1, 3])
    assert plan.value == pytest.approx(
        linear_program(models, shares, budget, bids), rel=1e-4, abs=1e-7
    )
    spend = sum(
        share * chance * ib.outcomes(model, table).spend
        for model, share, tables in zip(models, shares, plan.policies, strict=True)
        for chance, table in zip(plan.probabilities, tables, strict=True)
    )
    assert spend == pytest.approx(float(plan.spend), abs=1e-6)
    if budget < 5:
        assert spend == pytest.approx(budget, abs=1e-6)
    else:
        assert plan.shadow_price == 0


def test_the_shadow_price_is_the_slope_of_the_value():
    model = ib.example_model("fatigue-4")
    low, middle, high = (ib.plan_budget(model, budget) for budget in (0.099, 0.1, 0.101))
    assert middle.policies.shape == (2, 4, 4)
    assert middle.shadow_price == pytest.approx(float(high.value - low.value) / 0.002, rel=5e-3)
