"""The market from logs in which losses hide the price."""

import numpy as np
import pytest
from scipy import optimize, stats

from ib_jax.advice.events import histories_of
from ib_jax.advice.market import log_market, pays_its_bid
from ib_jax.estimators.censored_market import kaplan_meier, win_curve
from ib_jax.logs.read import read_logs


def cdf(estimate, prices, h=0):
    atoms, weights = np.asarray(estimate.market.prices), np.atleast_2d(estimate.market.weights)[h]
    return np.array([weights[atoms <= price].sum() for price in prices]) / weights.sum()


def test_it_is_scipys_product_limit_estimate_with_ties():
    random = np.random.default_rng(0)
    hob, bid = random.integers(0, 20, (2, 3000)) + np.array([[0.0], [1.0]])
    won = bid >= hob
    estimate = kaplan_meier(np.zeros(3000, int), won, bid, np.where(won, hob, np.nan), 1)
    expected = stats.ecdf(stats.CensoredData(hob[won], right=bid[~won])).cdf.evaluate(np.arange(21))
    np.testing.assert_allclose(cdf(estimate, np.arange(21)), expected, atol=1e-6)


def test_each_round_has_its_own_prices_and_one_stray_bid_explores_nothing():
    random = np.random.default_rng(1)
    h = np.arange(60_000) % 2
    hob, bid = random.lognormal(h, 0.6), random.uniform(0.5, 3, len(h))
    bid[0] = 1000
    won = bid >= hob
    estimate = kaplan_meier(h, won, bid, np.where(won, hob, np.nan), 2)
    grid = np.linspace(0.3, 2.9, 12)
    for index in (0, 1):
        truth = stats.lognorm(0.6, scale=np.exp(index)).cdf(grid)
        np.testing.assert_allclose(cdf(estimate, grid, index), truth, atol=0.015)
    assert cdf(estimate, [3])[0] == pytest.approx(stats.lognorm(0.6).cdf(3), abs=0.01)
    assert 2.99 < estimate.max_bid <= 3


def test_the_win_curve_is_scipys_isotonic_regression():
    random = np.random.default_rng(2)
    bid = random.integers(1, 16, 300).astype(float)
    won = random.random(300) < bid / 20
    levels, counts = np.unique(bid, return_counts=True)
    rates = [won[bid == level].mean() for level in levels]
    expected = optimize.isotonic_regression(rates, weights=counts).x
    assert (np.diff(rates) < 0).any()
    np.testing.assert_allclose(cdf(win_curve(won, bid), levels), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("on_wins", "on_losses", "has_bid", "method", "max_bid"),
    [
        ("hob", "hob", True, "kaplan_meier", 1),
        ("hob", "hob", False, "kaplan_meier", 1),
        ("hob", "none", True, "kaplan_meier", 0.5),
        ("hob", "zero", True, "kaplan_meier", 0.5),
        ("some", "none", True, "kaplan_meier", 0.5),
        ("hob", "none", False, "kaplan_meier", 0.5),
        ("bid", "none", True, "win_rates", 0.5),
        ("none", "none", True, "win_rates", 0.5),
    ],
)
def test_whatever_a_log_keeps_of_prices(on_wins, on_losses, has_bid, method, max_bid):
    random = np.random.default_rng(3)
    hob, held = random.random(20_000), random.random(20_000) < 0.2
    won = (hob <= 0.5) & ~held
    some = np.where(np.arange(20_000) % 2, hob, np.nan)
    kinds = {"hob": hob, "none": np.nan, "zero": 0.0, "bid": 0.5, "some": some}
    log = {"user": np.arange(20_000), "time": np.zeros(20_000), "won": won, "held_out": held}
    log["price"] = np.where(won, kinds[on_wins], kinds[on_losses])
    logs = read_logs(log | ({"bid": 0 * hob + 0.5} if has_bid else {}), round_length=1, horizon=1)
    found = log_market(logs, histories_of(logs), pays_its_bid(logs))
    assert (found.method, pays_its_bid(logs)) == (method, on_wins == "bid")
    assert found.estimate.max_bid == pytest.approx(max_bid, abs=0.01)
    grid = np.linspace(0, max_bid, 6)
    np.testing.assert_allclose(cdf(found.estimate, grid), grid, atol=0.015)
