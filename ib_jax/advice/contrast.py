"""Auctions that were treated at random against those that were not, with no model of delays.

Holding out one auction does more than remove one ad: the user stays rested, so later ads work
better, and in a burst the next auction may win in its place. So each decision is an instrument in

    conversions from this auction on = sum of effect(age, time since last ad) over wins from it on
                                       + what would have happened anyway,

and the total is the sum of the effects over all wins. The instrument is the part of a decision
that the user's previous one does not predict, so it need not be known whether users, days or
auctions were drawn. If users were, this is the difference between two means.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ib_jax.advice.histories import Histories
from ib_jax.advice.sparse import sparse_rows, summing

# The effect runs straight between these rounds since the last ad, on the scale of `_fade`.
_KNOTS = np.array([0, 1 / 16, 1, 2, 4, np.inf])
_AGES = 4  # Knots in the user's age. Without them, a trend would pass for fatigue.
_HAIR = 2e-5  # Rounds. Times this close are equal.


class Contrast(NamedTuple):
    """Conversions per user, with a standard error that lets users differ."""

    effect: float
    se: float


class Auctions(NamedTuple):
    """[A], in order of user and time. Times are in rounds."""

    user: np.ndarray
    time: np.ndarray
    won: np.ndarray
    treated: np.ndarray
    segment: np.ndarray
    spell: np.ndarray | None = None  # Numbers the times when all users were treated, or none.


class Conversions(NamedTuple):
    """[E], in any order."""

    user: np.ndarray
    time: np.ndarray
    weight: np.ndarray


def auctions_of(h: Histories, by_holdout: bool) -> Auctions:
    """Every auction, as treated if it was not held out, or else if it was won."""
    auctions = Auctions(h.user, 1 + h.time, h.won, h.won, h.segment)
    if not by_holdout:
        return auctions
    hour = (h.start[h.user] + h.time + _HAIR) // min(1, 3600 / h.round_seconds)
    return auctions._replace(treated=h.bid_on, spell=_spells(h.user, hour, ~h.bid_on))


def conversions_of(h: Histories) -> Conversions:
    return Conversions(h.buyer, 1 + h.bought, np.ones(len(h.buyer)))


def contrast(
    auctions: Auctions, conversions: Conversions, until: np.ndarray, window: float = np.inf
) -> Contrast:
    """What the wins cause within `window` rounds, while each user is watched `until` [N]."""
    user, time, won, treated = auctions[:4]
    rest, centred = _compare(auctions)
    span, before = _counter(auctions, conversions)

    length = np.clip(np.minimum(until, span)[user] - time, 0, window)
    now, here = user * span + time, before(time)
    # What the length of the window and the user's own past predict is only noise.
    outcome = centred(before(time + length) - here)
    known = np.stack([centred(length), centred(length * here / time)])
    outcome -= np.linalg.lstsq(known @ known.T, known @ outcome)[0] @ known
    stop = np.searchsorted(now, now + np.maximum(length - _HAIR, _HAIR))
    del here, known, length, now

    age = np.sqrt((time - time.min()) / max(np.ptp(time), 1)) * (_AGES - 1)
    terms = _tents(rest, age)
    del rest, age
    of_wins, wins_before = terms[won], np.append(0, np.cumsum(won)).astype(np.int32)
    start, stop = wins_before[:-1], wins_before[stop]

    def from_here_on(effects: np.ndarray) -> np.ndarray:
        total = np.append(0, np.cumsum(of_wins @ effects))
        return centred(total[stop] - total[start])

    surprise, each = centred(treated), np.eye(terms.shape[1])
    slopes = np.array([(surprise * from_here_on(one)) @ terms for one in each]).T
    moments = (surprise * outcome) @ terms
    # So wide a prior only keeps an effect that no decision reaches from being infinite.
    prior = each / (10 * np.abs(conversions.weight).sum() / max(won.sum(), 1)) ** 2
    effects = np.zeros(len(each))
    for _ in range(2):
        residual = outcome - from_here_on(effects)
        weight = np.linalg.inv(_noise(auctions, surprise * residual, terms))
        covariance = np.linalg.inv(slopes.T @ weight @ slopes + prior)
        effects = covariance @ slopes.T @ weight @ moments
    wins = np.ones(of_wins.shape[0]) @ of_wins / len(until)
    return Contrast(float(wins @ effects), float(wins @ covariance @ wins) ** 0.5)


def foresight(auctions: Auctions, conversions: Conversions) -> Contrast:
    """The "effect" of a decision on the user's earlier conversions, as a share of their mean.

    Those of a weight other than 1 are credit that a fit takes away, and are no part of the mean.
    """
    centred, past = _compare(auctions)[1], _counter(auctions, conversions)[1](auctions.time)
    real = Conversions(*(column[conversions.weight == 1] for column in conversions))
    surprise = centred(auctions.treated)
    residual, scale = centred(past), 1 + surprise**2 @ _counter(auctions, real)[1](auctions.time)
    noise = _noise(auctions, surprise * residual, np.ones((len(past), 1))).item()
    return Contrast(surprise @ residual / scale, noise**0.5 / scale)


def _tents(rest: np.ndarray, age: np.ndarray) -> Any:
    """[A, knots * ages], sparse: each auction's weights on the four corners around it."""
    i, j = np.minimum(rest, len(_KNOTS) - 2).astype("i4"), np.minimum(age, _AGES - 2).astype("i4")
    u, v, corner = (rest - i).astype("f4"), (age - j).astype("f4"), i * _AGES + j
    weights = (1 - u) * (1 - v), (1 - u) * v, u * (1 - v), u * v
    corners = corner, corner + 1, corner + _AGES, corner + _AGES + 1
    return sparse_rows([([*zip(corners, weights, strict=True)], len(_KNOTS) * _AGES)])


def _noise(auctions: Auctions, scores: np.ndarray, terms: Any) -> np.ndarray:
    """The covariance of `scores @ terms`, where users differ and so do spells."""
    # A few imagined conversions, since a small group with none is not known to have none.
    noise = np.eye(terms.shape[1])
    for group in (auctions.user, auctions.spell):
        if group is not None:
            sums = summing(group, int(group.max()) + 1, scores) @ terms
            count = sums.shape[0]
            noise = noise + sums.T @ sums * count / max(count - 3, 1)
    return noise


def _compare(auctions: Auctions) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """The faded time since the last ad, and a function that takes away the mean of like auctions.

    They are alike in segment, round and that time, and in the previous decision, its age and round.
    """
    user, time, won, treated, segment, _ = auctions
    first = np.append(True, user[1:] != user[:-1])
    last_win = np.append(-1, np.maximum.accumulate(np.where(won, np.arange(len(won)), -1))[:-1])
    has_won = (last_win >= 0) & (user[last_win] == user)
    rest = _fade(np.where(has_won, time - time[last_win], np.inf))
    index = (time + _HAIR).astype(np.int32)
    previous = np.where(first, 0, 1 + np.roll(treated, 1) + 2 * (index == np.roll(index, 1)))
    wait = _fade(np.where(first, 0, time - np.roll(time, 1)))
    stratum = (index * (int(segment.max()) + 1) + segment) * 5 + previous
    for faded in (wait, rest):
        stratum = stratum * len(_KNOTS) + faded.round().astype(int)
    count = np.maximum(np.bincount(stratum), 1)
    return rest, lambda values: values - (np.bincount(stratum, values) / count)[stratum]


def _counter(
    auctions: Auctions, conversions: Conversions
) -> tuple[float, Callable[[np.ndarray], np.ndarray]]:
    """A time after every event, and a function that counts each user's conversions by times [A]."""
    span = max(auctions.time.max(), conversions.time.max(initial=0)) + 1
    keys = conversions.user * span + conversions.time
    order = np.argsort(keys)
    keys, running = keys[order], np.append(0, np.cumsum(conversions.weight[order]))

    def count(time: np.ndarray | float) -> np.ndarray:
        return running[np.searchsorted(keys, auctions.user * span + time - _HAIR)]

    others = count(0)
    return span, lambda time: count(time) - others


def _spells(user: np.ndarray, hour: np.ndarray, held: np.ndarray) -> np.ndarray | None:
    """`Auctions.spell`, or None unless users who meet in one hour mostly share their hold-out."""
    hour = (hour - hour.min()).astype(np.int64)
    once = np.append(True, (user[1:] != user[:-1]) | (hour[1:] != hour[:-1]))
    excess = held[once] - held[once].mean()
    total, count = np.bincount(hour[once], excess), np.bincount(hour[once])
    pairs = count @ (count - 1)
    if pairs < 1000 or total @ total - excess @ excess <= pairs * excess.var() / 2:
        return None
    changes = np.zeros(len(count), int)
    changes[np.flatnonzero(count)[1:]] = np.diff(total[count > 0] > 0)
    return changes.cumsum()[hour]


def _fade(rounds: np.ndarray) -> np.ndarray:
    """Times on a scale that has knot k at k."""
    return np.interp(-1 / (1 + rounds), -1 / (1 + _KNOTS), range(len(_KNOTS))).astype(np.float32)
