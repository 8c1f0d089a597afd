"""The market from a bidder's log, in which a loss shows only that the price was above the bid."""

from typing import NamedTuple

import numpy as np

from ib_jax.markets import Histogram

_MAX_PRICES = 400
_BID_LEVELS = 30
_SUPPORT = 30  # How many auctions must reach a level before it counts as explored.
_POOLED_AUCTIONS = 100  # Each round borrows this many from the market of all rounds.
_SAMPLE = 200_000


class MarketEstimate(NamedTuple):
    """A market that holds for bids up to `max_bid`. Unseen prices lie at twice that."""

    market: Histogram
    max_bid: float


def kaplan_meier(
    h: np.ndarray, won: np.ndarray, bid: np.ndarray, price: np.ndarray, horizon: int
) -> MarketEstimate:
    """The product-limit estimate for each round: P(HOB > p_k) = prod over j <= k of (1 - d_j/n_j).

    Here d_j auctions had the price p_j, out of the n_j known to have a price of at least p_j.

    Args:
        h: [A], each auction's round, from 0.
        won: [A].
        bid: [A], 0 where the auction was sat out.
        price: [A], the highest other bid, NaN where it was not seen.
        horizon: H.
    """
    seen = ~np.isnan(price)
    censored = ~seen & ~won & (bid > 0)
    edges = _levels(price[seen], _MAX_PRICES)
    if censored.any():  # A bin must not span many bids: those who bid inside it leave it early.
        edges = np.union1d(edges, _levels(bid[censored], _MAX_PRICES // 2))
    size = len(edges) + 1

    def by_round(rounds: np.ndarray, bins: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
        return np.bincount(rounds * size + bins, weights, horizon * size).reshape(horizon, size)

    # Wins with a price stand in for any without.
    stand_in = won.sum() / max(1, int((won & seen).sum()))
    bins = np.searchsorted(edges, price[seen])
    events = by_round(h[seen], bins, np.where(won[seen], stand_in, 1))[:, :-1]
    lost = by_round(h[censored], np.searchsorted(edges, bid[censored], "right"), None)[:, 1:]
    at_risk = np.cumsum((events + lost)[:, ::-1], axis=1)[:, ::-1]

    pooled = _POOLED_AUCTIONS / at_risk[:, 0].sum()
    hazard = (events + pooled * events.sum(0)) / np.maximum(
        at_risk + pooled * at_risk.sum(0), 1e-99
    )
    cdf = 1 - np.cumprod(1 - hazard, axis=1)

    # A bin's mean price keeps the expected payment exact.
    count = np.bincount(bins, minlength=len(edges))
    used = count > 0
    means = np.bincount(bins, price[seen], len(edges))[used] / count[used]
    reach = np.fmax(bid, price)[seen | censored]
    return _estimate(np.minimum(means, edges[used]), cdf[:, used], _explored(reach))


def win_curve(won: np.ndarray, bid: np.ndarray) -> MarketEstimate:
    """With no prices: the rising curve that best fits the win rate at each positive bid.

    It runs straight between the bids that were tried, and from no wins at a bid of 0.
    """
    from scipy.optimize import isotonic_regression  # Slow to import.

    won, bid = won[bid > 0], bid[bid > 0]
    bins = np.searchsorted(_levels(bid, _BID_LEVELS), bid)
    count = np.bincount(bins)
    levels, rates = (np.bincount(bins, values) / count for values in (bid, won))
    top = _explored(bid)
    levels = np.minimum(levels, bid.max())
    prices = np.union1d(np.linspace(0, top, 201)[1:], levels)
    rising = isotonic_regression(rates, weights=count).x
    return _estimate(prices, np.interp(prices, [0, *levels], [0, *rising]), top)


def with_tail(estimate: MarketEstimate) -> MarketEstimate:
    """Spreads the unseen prices as a lognormal that fits the upper half of the seen ones would.

    The result holds for bids up to twice as high. With next to nothing unseen, nothing changes.
    """
    from scipy.special import ndtr, ndtri

    prices, weights = (
        np.asarray(x, float) for x in (estimate.market.prices, estimate.market.weights)
    )
    cdf = np.cumsum(weights, axis=1)[:, :-1]
    pooled, top = cdf.mean(axis=0), max(estimate.max_bid, prices[-2])
    upper = (pooled > pooled[-1] / 2) & (prices[:-1] > 0)
    if pooled[-1] > 0.99 or np.count_nonzero(upper) < 3:
        return estimate
    line = np.polyfit(np.log(prices[:-1][upper]), ndtri(pooled[upper]), 1)
    edges = np.geomspace(top, 2 * top, _BID_LEVELS + 1)
    beyond = ndtr(-np.polyval(line, np.log(edges)))
    tail = 1 - (1 - cdf[:, -1:]) * beyond[1:] / max(beyond[0], 1e-300)
    return _estimate(
        np.append(prices[:-1], (edges[1:] + edges[:-1]) / 2), np.hstack([cdf, tail]), 2 * top
    )


def _sample(values: np.ndarray) -> np.ndarray:
    # At random: a stride could fall in step with the rounds.
    if len(values) <= _SAMPLE:
        return values
    return values[np.random.default_rng(0).integers(len(values), size=_SAMPLE)]


def _levels(values: np.ndarray, most: int) -> np.ndarray:
    """The distinct values, or `most` quantiles if there are more. The last is the greatest."""
    sample = _sample(values)
    levels = np.unique(sample)
    if len(levels) > most:
        levels = np.quantile(sample, np.arange(1, most) / most, method="inverted_cdf")
    return np.union1d(levels, values.max(keepdims=True))


def _explored(reach: np.ndarray) -> float:
    """The highest level that enough auctions reached."""
    rank = min(_SUPPORT, len(reach) // 10 + 1)
    return float(np.partition(reach, -rank)[-rank]) or float(reach.max())


def _estimate(prices: np.ndarray, cdf: np.ndarray, max_bid: float) -> MarketEstimate:
    weights = np.maximum(np.diff(cdf, prepend=0, append=1), 0)
    unseen = 2 * max(max_bid, prices[-1])
    return MarketEstimate(Histogram(np.append(prices, unseen), weights), max_bid)
