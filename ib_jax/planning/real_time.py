"""Bids by a user's age and the time since their last impression, for auctions as they came.

A win earns its effect, and costs what later impressions lose by it:

    worth(age, since) = value * effect(age, since) - (to_go(since) - to_go(0)).

Backward induction along each logged user's auctions gives `to_go` under the present rule. The
difference is averaged over the auctions that the rule meets in each state, and that is repeated.
So bursts, and users who differ in how often they come, need no model. Times are in rounds.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ib_jax._core import checks
from ib_jax.auctions import chance_and_cost
from ib_jax.model import Model
from ib_jax.planning.best_bid import best_bid

_TURNS, _DAMPING, _HALVINGS = 6, 0.7, 11
_LEVELS = np.append(0, np.geomspace(1e-4, 1, 1023))  # Of worth, as shares of the greatest.
_LEAST_AGES, _MOST_AGES = 20, 60
_HAIR = 1e-6


class Grid(NamedTuple):
    """The lower edges of a rule's bins. A row is a segment and a bin of age."""

    ages: Float[np.ndarray, " age"]
    rests: Float[np.ndarray, " rest"]  # The last is infinite: no impression yet.
    centres: Float[np.ndarray, " rest"]

    @classmethod
    def of(cls, horizon: int, finest: float) -> "Grid":
        """Whole rounds are edges of age and centres of rest, so that a schedule is met exactly."""
        parts, step = -(-_LEAST_AGES // horizon), -(-horizon // _MOST_AGES)
        short = 2 ** np.append(np.arange(np.log2(finest), -3, 2 / 3), np.arange(-3, 1, 0.25))
        long = np.unique(np.round(2 ** np.arange(2, 9, 1 / 6)))
        centres = np.concatenate([short, [2, 2.5, 3, 3.5], long])
        centres = centres[: np.searchsorted(centres, horizon) + 1]
        rests = np.concatenate([[0, finest / 2], np.sqrt(centres[1:] * centres[:-1]), [np.inf]])
        ages = np.arange(0, horizon * parts, step) / parts
        return cls(ages, rests, np.concatenate([[0], centres, [np.inf]]))

    def row(self, segment: np.ndarray, age: np.ndarray) -> np.ndarray:
        return np.int32(len(self.ages)) * segment + self.ages[1:].searchsorted(age + _HAIR, "right")

    def column(self, since: np.ndarray) -> np.ndarray:
        return self.rests[1:].searchsorted(since, "right")


class Streams:
    """Users' auctions, laid out so that the k-th of every user is one slice, a step."""

    def __init__(self, grid: Grid, count: np.ndarray, age: np.ndarray, segment: np.ndarray) -> None:
        """`age` and `segment` are in order of user and time, and user i has `count[i]` auctions."""
        busiest = np.argsort(-count, kind="stable")
        sizes = np.cumsum(np.bincount(count)[::-1])[::-1][1:]
        first = (np.cumsum(count) - count)[busiest]
        self.order = np.concatenate([first[:size] + k for k, size in enumerate(sizes)])
        self.steps = list(itertools.starmap(slice, itertools.pairwise([0, *np.cumsum(sizes)])))
        self.grid, self.num_users = grid, len(count)
        self.age, self.row = age[self.order], grid.row(segment, age)[self.order]

    def replay(
        self, table: Float[np.ndarray, "row rest"], hurdle: Float[np.ndarray, " auction"]
    ) -> tuple[Float[np.ndarray, " auction"], Bool[np.ndarray, " auction"], np.ndarray]:
        """Each auction's entry in the table, whether that met its hurdle, and its column."""
        hurdle, last = hurdle[self.order], np.full(self.num_users, -np.inf)
        columns = np.empty(len(hurdle), np.int32)
        for step in self.steps:
            age = self.age[step]
            columns[step] = self.grid.column(age - last[: len(age)])
            entry = table[self.row[step], columns[step]]
            np.copyto(last[: len(age)], age, where=(entry > 0) & (entry >= hurdle[step]))
        entry = table[self.row, columns]
        won = (entry > 0) & (entry >= hurdle)
        return self.unsorted(entry), self.unsorted(won), self.unsorted(columns)

    def unsorted(self, values: np.ndarray) -> np.ndarray:
        result = np.empty_like(values)
        result[self.order] = values
        return result


class Offers(NamedTuple):
    """The best bid for each level of worth, with its chance of winning and its expected cost."""

    worth: Float[np.ndarray, " level"]
    bid: Float[np.ndarray, "row level"]
    chance: Float[np.ndarray, "row level"]
    cost: Float[np.ndarray, "row level"]

    @classmethod
    def of(cls, models: list[Model], grid: Grid, greatest: float) -> "Offers":
        """One model for each segment gives the market, the auction and the highest bid."""
        worth, rounds = greatest * _LEVELS, grid.ages.astype(np.int32)
        parts = [_offers(model, worth.astype(checks.float_type()), rounds) for model in models]
        return cls(worth, *np.concatenate(np.asarray(parts, float), axis=1))

    def at(self, worth: Float[np.ndarray, "row rest"]) -> "Offers":
        level = ((self.worth[1:] + self.worth[:-1]) / 2).searchsorted(worth)
        return Offers(worth, *(np.take_along_axis(table, level, axis=1) for table in self[1:]))


@jax.jit
def _offers(model: Model, worth: Array, rounds: Array) -> tuple[Array, Array, Array]:
    def offer(h: Array) -> tuple[Array, Array, Array]:
        bid = best_bid(model, worth, h, None)[0]
        return bid, *chance_and_cost(model.auction, model.market, bid, h)

    return jax.lax.map(offer, rounds)


def net_worth(
    streams: Streams,
    weight: Float[np.ndarray, " auction"],
    earned: Float[np.ndarray, "row rest"],
    offers: Offers,
    budget: float | None,
) -> Float[np.ndarray, "row rest"]:
    """What a win is worth under the best rule, before any shading for the budget.

    `earned` is value times effect. Sums over auctions times `weight` are means over users.
    """
    luck = np.random.default_rng(0).random(len(weight))
    later = _later_columns(streams)
    spend = functools.partial(expected_spend, streams, weight, luck)
    lost = earned / 3
    for _ in range(_TURNS):
        worth = earned - lost
        shading = afford(offers, worth, spend, budget)
        offer = offers.at(shading * worth)
        # Under a budget, a unit of spend costs 1 / shading.
        reward = offer.chance * earned - offer.cost / max(shading, 1e-9)
        losses = _losses(streams, later, offer.chance, reward)
        met = streams.replay(offer.chance, luck)[2][streams.order]
        lost += _DAMPING * (_by_state(streams, losses, met, len(earned)) - lost)
    return earned - lost


def expected_spend(streams: Streams, weight: np.ndarray, luck: np.ndarray, offer: Offers) -> float:
    """Per user. Only the states that are met depend on `luck`, a uniform draw for each auction."""
    column = streams.replay(offer.chance, luck)[2]
    return float(weight @ offer.cost[streams.unsorted(streams.row), column])


def afford(
    offers: Offers, worth: np.ndarray, spend: Callable[[Offers], float], budget: float | None
) -> float:
    """The greatest share of its worth that a rule can bid on within the budget."""
    if budget is None or spend(offers.at(worth)) <= budget:
        return 1.0
    low, high = 0.0, 1.0
    for _ in range(_HALVINGS):  # Of the root, since a small share needs a finer step.
        middle = (low + high) / 2
        fits = spend(offers.at(middle**2 * worth)) <= budget
        low, high = (middle, high) if fits else (low, middle)
    return low**2


def _later_columns(streams: Streams) -> tuple[Int[np.ndarray, "auction rest"], np.ndarray]:
    """Between which two columns each rest lies by the user's next auction, and how far along."""
    wait, centres = np.zeros(len(streams.age)), streams.grid.centres
    for step, following in itertools.pairwise(streams.steps):
        age = streams.age[following]
        wait[step][: len(age)] = age - streams.age[step][: len(age)]
    place = np.interp(wait[:, None] + centres, centres[:-1], range(len(centres) - 1))
    place[:, -1] += 1
    column = np.minimum(place, len(centres) - 2).astype(np.int16)
    return column, (place - column).astype(np.float32)


def _losses(
    streams: Streams, later: tuple[np.ndarray, np.ndarray], chance: np.ndarray, reward: np.ndarray
) -> Float[np.ndarray, "auction rest"]:
    """What a win at each auction and rest takes from the user's later auctions."""
    losses, to_go = np.empty(later[1].shape, np.float32), np.zeros((0, chance.shape[1]))
    starts = np.arange(streams.num_users)[:, None] * chance.shape[1]
    for step in reversed(streams.steps):
        row, staying = streams.row[step], len(to_go)
        column, along = (x[step][:staying] for x in later)
        below, above = (
            to_go.take(column + starts[:staying]),
            to_go.take(column + starts[:staying] + 1),
        )
        after_loss = np.zeros((len(row), chance.shape[1]))
        after_loss[:staying] = below + along * (above - below)
        losses[step] = after_loss - after_loss[:, :1]
        to_go = after_loss + reward[row] - chance[row] * losses[step]
    return losses


def _by_state(
    streams: Streams, losses: np.ndarray, met: Int[np.ndarray, " auction"], rows: int
) -> Float[np.ndarray, "row rest"]:
    """The mean loss among a row's auctions, weighted to those that were met at a like rest."""
    from scipy.sparse import csr_array  # Slow to import.

    grid, count = streams.grid, len(met)
    place = np.log(np.clip(grid.centres, grid.centres[1], grid.centres[-2] / 3))
    likeness = (np.exp(-2 * (place[:, None] - place) ** 2) + 1e-3).astype(np.float32)[met]
    adding = csr_array((np.ones(count), (streams.row, np.arange(count))), (rows, count))
    total, mass = adding @ (likeness * losses), adding @ likeness
    # An age with no auction is like the one before, in its own segment.
    is_filled = (mass[:, 0] > 0) | (np.arange(rows) % len(grid.ages) == 0)
    return (total / np.maximum(mass, 1e-30))[np.maximum.accumulate(np.arange(rows) * is_filled)]
