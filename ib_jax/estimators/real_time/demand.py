"""Conversions that no ad causes, as a sum of terms with coefficients of either sign.

- Steps in the user's age, the calendar, the day of the week and the hour of the day.
- Who the user is: their segments, how many auctions they have, and their luck in them.
- The echo of every auction, won or lost, in each bin of lag: people buy because they are online.
- Echoes with the ads' own delay, which vary as the effect may: a win must beat a loss like it.
- Controls: echoes of luck, which is a win less its chance. They leave only hold-outs to judge by.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ib_jax.estimators.real_time import priors
from ib_jax.estimators.real_time.histories import Histories
from ib_jax.estimators.real_time.points import Points
from ib_jax.estimators.real_time.priors import Prior
from ib_jax.estimators.real_time.surface import RESTS, Entry, Surface, sparse_rows, tents

_DAY = 86_400
_SESSION = 1800  # Seconds without an auction that end a session.
_ERAS, _AGES = 24, 8


class Term(NamedTuple):
    """A block of terms: their values, and their integrals over the time watched."""

    values: Float[np.ndarray, "point term"]
    integrals: Float[np.ndarray, "group term"]
    prior: Prior


class Demand(NamedTuple):
    """Which terms a log has, and their scales. It serves any part of that log."""

    rate: float  # Conversions per user and round.
    auctions: float  # Per user.
    per_auction: float  # Conversions.
    eras: Float[np.ndarray, " edge"]
    chance: Float[np.ndarray, " state"]  # Of a win when bidding, by `_state`.
    organic: bool
    has_losses: bool
    has_bursts: bool
    controlled: bool = False

    @classmethod
    def of(cls, h: Histories, organic: bool) -> "Demand":
        watched = h.until.sum()
        first, last = h.start.min(), (h.start + h.until).max()
        eras = np.linspace(
            first, last, int(np.clip((last - first) * h.round_seconds / _DAY, 4, _ERAS)) + 1
        )
        state = _state(h)
        chance = np.bincount(state, h.won) / np.maximum(np.bincount(state, h.bid_on), 1)
        return cls(
            rate=len(h.buyer) / watched,
            auctions=len(h.user) / h.num_users,
            per_auction=len(h.buyer) / len(h.user),
            eras=eras,
            chance=chance,
            organic=organic,
            has_losses=has_losses(h),
            has_bursts=bool(_opens_session(h).mean() < 0.98),
        )

    def terms(self, points: Points) -> Iterator[Term]:
        """Those that need no first fit. A constant rate comes first."""
        if not self.organic:
            return
        h, edges = points.histories, points.edges
        yield self._of_users(
            points, np.ones((h.num_users, 1)), priors.independent(10 * self.rate), False
        )

        # Every user's first auction has its own echo: it may be a visit that brought them in.
        rounds = np.linspace(0, h.horizon, _AGES + 1).round()
        ages = np.unique([*edges[edges < 1][::2], *rounds, *edges[edges > h.horizon], edges[-1]])
        spread = np.maximum(self.rate, self.per_auction / np.diff(ages))
        yield _steps(points, 0 * h.start, ages, priors.independent(spread))
        yield _steps(points, h.start, self.eras, priors.alike(len(self.eras) - 1, self.rate / 20))
        for days, parts in ((7, 7), (1, 8)):
            cycle = np.linspace(0, days * _DAY / h.round_seconds, parts + 1)
            yield _steps(points, h.start, cycle, priors.alike(parts, self.rate / 20), cycle[-1])

        luck = self._luck(h)
        busy, lucky = h.count / self.auctions, np.bincount(h.user, luck)
        traits = np.stack([busy, np.sqrt(busy)], axis=1)
        yield self._of_users(points, traits, priors.independent(2 * self.rate, 4), True)
        traits = np.stack([lucky / h.count, lucky / self.auctions], axis=1)
        yield self._of_users(points, traits, priors.alike(4, self.rate / 20), True)
        if h.num_segments > 1:
            shares = np.bincount(
                h.user * h.num_segments + h.segment,
                1 / h.count[h.user],
                h.num_users * h.num_segments,
            )
            prior = priors.alike(h.num_segments, self.rate / 2)
            yield self._of_users(points, shares.reshape(h.num_users, -1), prior, False)

        if self.has_losses:  # Where every auction is won, an echo is an ad.
            yield self._echo(points, np.ones(len(h.user)))
            if self.has_bursts:
                yield self._echo(points, 1.0 * _opens_session(h))
        if self.controlled:
            yield self._echo(points, luck)

    def mirrors(self, points: Points, surface: Surface, arrived: np.ndarray) -> Iterator[Term]:
        """The echoes whose delay has `arrived` [edge]."""
        if not (self.organic and self.has_losses):
            return
        h, usual = points.histories, self.per_auction / 20
        density = (np.diff(arrived) / np.diff(points.edges))[points.lag]
        delayed = points.paired(points.point, points.auction, density, len(h.user))
        seen = sum(arrived[edge] * weight for edge, weight in points.watched)
        watched = points.by_group(h.user, seen * points.weight[h.user])

        def mirror(entries: list[Entry], prior: Prior) -> Term:
            basis = sparse_rows([(entries, len(prior.shape))])
            return Term((delayed @ basis).toarray(), (watched @ basis).toarray(), prior)

        rests, ages = tents(h.since, RESTS), tents(h.age, surface.ages, log=False)
        yield mirror(rests, priors.alike(len(RESTS), usual))
        yield mirror(ages, priors.alike(len(surface.ages), usual))
        if h.num_segments > 1:
            yield mirror([(h.segment, 1.0)], priors.alike(h.num_segments, usual))
        if self.controlled:
            luck = self._luck(h)
            kinds = [(rests, len(RESTS)), (ages, len(surface.ages))]
            for entries, count in [*kinds, ([(h.segment, 1.0)], h.num_segments)]:
                yield mirror([(k, w * luck) for k, w in entries], priors.alike(count, 10 * usual))

    def _luck(self, h: Histories) -> Float[np.ndarray, " auction"]:
        return h.bid_on * (h.won - self.chance[_state(h)])

    def _of_users(self, points: Points, traits: np.ndarray, prior: Prior, fades: bool) -> Term:
        """A constant rate for each trait. One that `fades` has another over the rounds alone."""
        h = points.histories
        values, integrals = traits[points.user], traits * h.until[:, None]
        if fades:
            values = np.hstack([values, values * (points.time < h.horizon)[:, None]])
            integrals = np.hstack([integrals, traits * np.minimum(h.until, h.horizon)[:, None]])
        return Term(
            values, points.by_group(np.arange(h.num_users), points.weight) @ integrals, prior
        )

    def _echo(self, points: Points, size: Float[np.ndarray, " auction"]) -> Term:
        h, widths = points.histories, np.diff(points.edges)
        bins, groups = len(widths), points.num_groups
        counts = points.paired(points.point, points.lag, size[points.auction], bins).toarray()
        row, weight = h.user % groups * (bins + 1), size * points.weight[h.user]
        ends = sum(np.bincount(row + k, w * weight, groups * (bins + 1)) for k, w in points.watched)
        integrals = np.cumsum(np.reshape(ends, (groups, -1))[:, :0:-1], axis=1)[:, ::-1]
        return Term(counts / widths, integrals, priors.independent(self.per_auction / 2, bins))


def has_losses(h: Histories) -> bool:
    """Whether more than a few auctions were lost or held out."""
    return bool(h.won.mean() < 0.99)


def _state(h: Histories) -> np.ndarray:
    """What a bidder may have bid on, coarsely: the segment, the round and the rest."""
    rest = np.searchsorted([1 / 32, 1 / 2, 1.5, 2.5, 4.5, 1e9], h.since)
    return (h.segment.astype(np.int32) * h.horizon + h.round) * 7 + rest


def _opens_session(h: Histories) -> np.ndarray:
    opens = np.diff(h.time, prepend=0) > _SESSION / h.round_seconds
    opens[h.first] = True
    return opens


def _steps(
    points: Points, start: np.ndarray, edges: np.ndarray, prior: Prior, period: float | None = None
) -> Term:
    """A rate between each two edges, on a clock that reads `start` [user] at time 0."""
    h, widths, groups = points.histories, np.diff(edges), points.num_groups
    group = np.arange(h.num_users) % groups

    def elapsed(clock: np.ndarray) -> np.ndarray:
        turns, clock = (0 * clock, clock) if period is None else np.divmod(clock, period)
        row, size = group * len(edges), groups * len(edges)
        ends = sum(
            np.bincount(row + k, w * points.weight, size) for k, w in tents(clock, edges, False)
        )
        passed = np.cumsum(np.reshape(ends, (groups, -1))[:, :0:-1], axis=1)[:, ::-1]
        return (passed + np.bincount(group, turns * points.weight)[:, None]) * widths

    clock = start[points.user] + points.time
    step = np.searchsorted(edges[1:-1], clock if period is None else clock % period, "right")
    return Term(np.eye(len(widths))[step], elapsed(start + h.until) - elapsed(start), prior)
