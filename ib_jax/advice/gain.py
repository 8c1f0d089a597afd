"""The gain of new bids over the logged ones, chosen on half of the users and scored on the rest."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from ib_jax.advice.effects import Effects, Method, estimate_effects
from ib_jax.logs.logs import Logs, cells, some_users, tally
from ib_jax.model import Model
from ib_jax.planning.evaluate import chances_and_costs, outcomes, reach
from ib_jax.planning.plan import plan

Z_95 = 1.959964


class Gain(NamedTuple):
    """Utility per user over the logged bidding, with a 95% interval."""

    estimate: float
    low: float
    high: float
    unseen_share: float  # Of the new bids' wins: those in cells that the log cannot measure.


class _Half(NamedTuple):
    logs: Logs
    effects: Effects
    model: Model  # With the market of this half's own auctions.
    policy: Array


def cross_fitted_gain(
    logs: Logs,
    method: Method,
    build: Callable[[Logs, Effects], tuple[Model, Model]],
    pays_bid: bool,
) -> Gain:
    """Averages both ways round. `build` gives a model to plan with and a model to score with."""
    # Equal sizes share one compiled fit. Ids may follow the hold-outs, so the split is random.
    rank, size = np.random.default_rng(0).permutation(logs.num_users), logs.num_users // 2
    halves = []
    for side in (0, 1):
        part = some_users(logs, rank // size == side)
        effects = estimate_effects(part, method)
        planning, scoring = build(part, effects)
        halves.append(_Half(part, effects, scoring, plan(planning).policy))
    scores = [
        _score(halves[i].policy, halves[1 - i], logs.impressions_per_win, pays_bid) for i in (0, 1)
    ]
    # The errors are averaged, not pooled: a half's noise is in its score and in its bids.
    gain, se, unseen = map(float, np.mean(scores, axis=0))
    return Gain(gain, gain - Z_95 * se, gain + Z_95 * se, unseen)


def _score(
    policy: Array, judge: _Half, impressions_per_win: float, pays_bid: bool
) -> tuple[float, float, float]:
    """The gain, its standard error and the unseen share. Steadied effects would flatter it."""
    model, estimate = judge.model, judge.effects.estimate
    new = outcomes(model, policy)
    wins = np.asarray(new.win_probability, float)
    old_wins, old_spend = _logged_outcomes(judge.logs, model, pays_bid)
    weights = float(model.value) / impressions_per_win * (wins - old_wins)

    known = np.asarray(estimate.identified)
    guess, spread = judge.effects.steadied()
    gain = (weights * np.where(known, estimate.beta, guess)).sum() - float(new.spend) + old_spend
    guessed = np.abs(weights) * ~known * np.maximum(spread, guess / 2)
    se = np.hypot(judge.effects.error(weights), guessed.sum())
    return gain, se, (wins * ~known).sum() / max(wins.sum(), 1e-30)


def _logged_outcomes(logs: Logs, model: Model, pays_bid: bool) -> tuple[np.ndarray, float]:
    """The chance of a win in each cell, and the spend, of the logged bidding with no hold-outs."""
    horizon, index = logs.horizon, cells(logs.won)
    bidding = logs.has_auction if logs.held_out is None else logs.has_auction & ~logs.held_out

    def mean(values: np.ndarray, where: np.ndarray) -> np.ndarray:
        """[H, H], by cell. An empty cell has the mean of its round, or failing that of all."""
        where = where & ~np.isnan(values)
        cell = index[where]
        total, count = tally(cell, horizon, values[where]), tally(cell, horizon)
        means = total.sum() / max(1, count.sum())
        for t, n in ((total.sum(1, keepdims=True), count.sum(1, keepdims=True)), (total, count)):
            means = np.where(n > 0, t / np.maximum(n, 1), means)
        return means

    paid = logs.bid if pays_bid else logs.price
    assert paid is not None
    chance = mean(logs.first_won, bidding)
    cost = chance * mean(paid, logs.first_won)
    if logs.bid is not None:
        # The model has one kind of user, so both sets of bids must be scored for that user: each
        # round keeps its wins and its spend, but the market spreads them over the gaps.
        auctions = tally(index[bidding], horizon)
        shapes = np.asarray(chances_and_costs(model, mean(logs.bid, bidding)), float)
        chance, cost = (
            _rescaled(shape, actual, auctions)
            for shape, actual in zip(shapes, (chance, cost), strict=True)
        )

    rate = logs.auction_rate[:, None]
    chance = rate * np.minimum(chance, 1)
    reached = np.asarray(reach(chance), float)
    return reached * chance, float((reached * rate * cost).sum())


def _rescaled(shape: np.ndarray, actual: np.ndarray, auctions: np.ndarray) -> np.ndarray:
    wanted, got = ((table * auctions).sum(axis=1, keepdims=True) for table in (actual, shape))
    return np.where(got > 0, shape * wanted / np.maximum(got, 1e-30), actual)
