"""Users' auctions and conversions, with times in rounds."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float, Int

from ib_jax.estimators.likelihood.demand import LEAST_LOST

HAIR = 1e-6
"""Rounds. An auction this early for a round belongs to it: exports round their times."""


@dataclasses.dataclass(frozen=True, eq=False)
class Histories:
    """Events are in order of user, and auctions then of time. Every user has an auction.

    Times count from the start of each user's round 1.
    """

    user: Int[np.ndarray, " auction"]
    time: Float[np.ndarray, " auction"]
    won: Bool[np.ndarray, " auction"]
    bid_on: Bool[np.ndarray, " auction"]  # False where it was held out.
    segment: Int[np.ndarray, " auction"]
    buyer: Int[np.ndarray, " conversion"]
    bought: Float[np.ndarray, " conversion"]
    until: Float[np.ndarray, " user"]  # The end of observation, which is finite.
    start: Float[np.ndarray, " user"]  # When round 1 starts, on a clock that all users share.
    horizon: int
    num_segments: int
    round_seconds: float

    @property
    def num_users(self) -> int:
        return len(self.until)

    @functools.cached_property
    def count(self) -> Int[np.ndarray, " user"]:
        return np.bincount(self.user, minlength=self.num_users)

    @functools.cached_property
    def first(self) -> Int[np.ndarray, " user"]:
        return np.cumsum(self.count) - self.count

    @property
    def has_losses(self) -> bool:
        """Whether more than a few auctions were lost or held out."""
        return bool(self.won.mean() <= 1 - LEAST_LOST)

    @property
    def age(self) -> Float[np.ndarray, " auction"]:
        """The time since the user's first auction."""
        return self.time - self.time[self.first][self.user]

    @property
    def round(self) -> Int[np.ndarray, " auction"]:
        return np.minimum(self.time + HAIR, self.horizon - 1).astype(np.int32)

    @functools.cached_property
    def last_win(self) -> Int[np.ndarray, " auction"]:
        """The index of the user's previous win, or -1."""
        index = np.arange(len(self.won), dtype=np.int32)
        last = np.append(np.int32(-1), np.maximum.accumulate(np.where(self.won, index, -1))[:-1])
        return np.where(last >= self.first[self.user], last, -1)

    @property
    def since(self) -> Float[np.ndarray, " auction"]:
        """The time since the last impression, infinite if there was none."""
        return np.where(self.last_win < 0, np.inf, self.time - self.time[self.last_win])

    @property
    def cell(self) -> Int[np.ndarray, " auction"]:
        """The flat index in an [H, H] table, or -1 if the round has already been won."""
        h = self.round
        gap = h - np.where(self.last_win < 0, -1, h[self.last_win])
        return np.where(gap > 0, h * self.horizon + gap - 1, -1)

    def of(self, users: Bool[np.ndarray, " user"]) -> "Histories":
        if users.all():
            return self
        return self._part(users[self.user], users[self.buyer], users, np.cumsum(users) - 1)

    def batches(self, events: int) -> Iterator["Histories"]:
        """All users, in runs of about this many auctions and conversions."""
        load = np.cumsum(self.count + np.bincount(self.buyer, minlength=self.num_users))
        cuts = np.searchsorted(load, np.arange(events, load[-1], events))
        for low, high in itertools.pairwise(np.unique([0, *cuts, self.num_users])):
            bounds = np.array([low, high], self.user.dtype)
            auctions, conversions = (
                slice(*x.searchsorted(bounds)) for x in (self.user, self.buyer)
            )
            yield self._part(auctions, conversions, slice(low, high), np.arange(high) - low)

    def _part(
        self,
        auctions: np.ndarray | slice,
        conversions: np.ndarray | slice,
        users: np.ndarray | slice,
        number: np.ndarray,
    ) -> "Histories":
        return dataclasses.replace(
            self,
            user=number[self.user[auctions]],
            time=self.time[auctions],
            won=self.won[auctions],
            bid_on=self.bid_on[auctions],
            segment=self.segment[auctions],
            buyer=number[self.buyer[conversions]],
            bought=self.bought[conversions],
            until=self.until[users],
            start=self.start[users],
        )
