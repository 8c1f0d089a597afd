"""Slow, plain versions of the package's algorithms, in float64, to check it against."""

import itertools
from collections import defaultdict

import numpy as np
from scipy import integrate, stats

import ib_jax as ib


def at(parameter, h):
    return float(np.asarray(parameter)[h]) if np.ndim(parameter) else float(parameter)


def chance_and_cost(model, h, bid):
    """P(win) and the expected payment, by summation or quadrature."""
    market, reserve = model.market, at(model.auction.reserve, h)
    if bid <= 0 or bid < reserve:
        return 0.0, 0.0
    if isinstance(market, ib.markets.Histogram):
        prices, mass = np.asarray(market.prices, float), np.asarray(market.weights, float)
        mass = mass / mass.sum() * (prices <= bid)
        chance, cost = mass.sum(), mass @ np.maximum(prices, reserve)
    else:
        if isinstance(market, ib.markets.Uniform):
            law = stats.uniform(at(market.low, h), at(market.high, h) - at(market.low, h))
        else:
            law = stats.lognorm(at(market.sigma, h), scale=at(market.median, h))
        chance = law.cdf(bid)
        grid = np.linspace(reserve, bid, 4001)
        cost = bid * chance - integrate.simpson(law.cdf(grid), x=grid)
    cost = cost if isinstance(model.auction, ib.auctions.SecondPrice) else bid * chance
    return at(model.auction_rate, h) * chance, at(model.auction_rate, h) * cost


def enumerate_outcomes(model, policy, terms=chance_and_cost):
    """(utility, spend, wins, conversions), summed over all 2**H histories."""
    totals, beta = np.zeros(4), np.asarray(model.beta, float)
    for history in itertools.product([False, True], repeat=model.horizon):
        probability, sums, gap = 1.0, np.zeros(4), 0
        for h, won in enumerate(history):
            chance, cost = terms(model, h, float(policy[h][gap]))
            probability *= chance if won else 1 - chance
            if won and chance > 0:
                price = cost / chance
                sums += [at(model.value, h) * beta[h, gap] - price, price, 1, beta[h, gap]]
            gap = 0 if won else gap + 1
        totals += probability * sums
    return totals


def gaps(won):
    """[N, H], each round's column l - 1."""
    result = np.zeros(won.shape, int)
    for h in range(1, won.shape[1]):
        result[:, h] = np.where(won[:, h - 1], 0, result[:, h - 1] + 1)
    return result


def algorithm_1(won, episode, time, key=None):
    """The paper's Algorithm 1, line by line. Returns beta [H, H] and the rates; NaN if undefined.

    `key(t, h)` replaces the history as what episode t is matched on in round index h.
    """
    count, horizon = won.shape
    halves, gap = np.zeros((count, horizon, 2)), gaps(won)
    for t, moment in zip(episode, time, strict=True):
        if moment < horizon + 1:
            halves[t, int(moment) - 1, int(moment % 1 >= 0.5)] += 1
    beta, rate = np.full((horizon, horizon), np.nan), np.full(horizon, np.nan)
    for h in range(horizon):
        groups = defaultdict(lambda: ([], []))
        for t in range(count):
            groups[gap[t, h], key(t, h) if key else won[t, :h].tobytes()][int(won[t, h])].append(t)
        sums = np.zeros((horizon, 3))
        for (column, _), (losers, winners) in groups.items():
            if losers and winners:
                harmonic = 2 / (1 / len(losers) + 1 / len(winners))
                x, y = halves[winners, h].mean(axis=0) - halves[losers, h].mean(axis=0)
                sums[column] += harmonic * np.array([1, x, y])
        with np.errstate(all="ignore"):
            rate[h] = 2 * (np.log(sums[:, 1].sum()) - np.log(sums[:, 2].sum()))
            mu, eta = sums[:, 1] / sums[:, 0], sums[:, 2] / sums[:, 0]
            beta[h] = np.where(np.abs(mu - eta) > 1e-9, mu**2 / (mu - eta), np.nan)
    return beta, rate


def log_likelihood(won, episode, time, beta, laws, organic, until, auction_time=None):
    """`laws[h]` is round h's delay as a SciPy distribution."""
    count, horizon = won.shape
    start = (
        np.tile(np.arange(1.0, horizon + 1), (count, 1)) if auction_time is None else auction_time
    )
    effect = won * np.asarray(beta, float)[np.arange(horizon), gaps(won)]
    until = np.broadcast_to(np.asarray(until, float), count)
    intensity, expected = np.full(len(time), float(organic)), 0.0
    for h, law in enumerate(laws):
        intensity += effect[episode, h] * law.pdf(time - start[episode, h])
        expected += effect[:, h] @ law.cdf(until - start[:, h])
    return np.log(intensity).sum() - expected - (organic * (until - 1).sum() if organic else 0)


def arrays(episodes):
    episode, time = episodes.events()
    return np.asarray(episodes.won), episode, time.astype(float)
