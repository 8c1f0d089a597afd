"""The moments at which the intensity is needed, and the auctions that precede each."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from ib_jax.estimators.real_time.histories import Histories
from ib_jax.estimators.real_time.surface import Entry, summing, tents

_GROUPS = 1024  # Errors come from this many groups of users, as good as one for each user.


@dataclasses.dataclass(frozen=True, eq=False)
class Points:
    """Every conversion, and then probes at random times. A pair is a point and an auction."""

    histories: Histories
    edges: Float[np.ndarray, " edge"]
    weight: Float[np.ndarray, " user"]  # How many users each stands for. A buyer's is 1.
    user: Int[np.ndarray, " point"]
    time: Float[np.ndarray, " point"]
    density: Float[np.ndarray, " point"]  # Probes per round, at this point.
    point: Int[np.ndarray, " pair"]
    auction: Int[np.ndarray, " pair"]
    lag: Int[np.ndarray, " pair"]  # The bin.
    watched: list[Entry]  # Where among the edges each auction's observation ends.

    @classmethod
    def of(
        cls,
        histories: Histories,
        edges: np.ndarray,
        weight: np.ndarray,
        probes: int,
        chances: Float[np.ndarray, " bin"],
        seed: int = 0,
    ) -> "Points":
        """Half of the probes fall anywhere, and half after a random auction, by these chances."""
        h, random, widths = histories, np.random.default_rng(seed), np.diff(edges)
        user = np.sort(random.choice(h.num_users, probes, p=weight / weight.sum()))
        anchor = h.first[user] + random.integers(h.count[user])
        lag = random.choice(len(widths), probes, p=chances)
        u = random.random(probes)
        time = h.time[anchor] + edges[lag] + u * widths[lag]
        time[::2] = (u * h.until[user])[::2]
        seen = time < h.until[user]
        user, time = np.append(h.buyer, user[seen]), np.append(h.bought, time[seen])

        span = edges[-1] + h.horizon
        count = np.searchsorted(h.user * span + h.time, user * span + time, "right") - h.first[user]
        point = np.repeat(np.arange(len(user), dtype=np.int32), count)
        auction = np.arange(len(point)) + (h.first[user] - np.cumsum(count) + count)[point]
        lag = np.searchsorted(edges[1:-1], time[point] - h.time[auction], "right")

        near = np.bincount(point, (chances / widths)[lag], len(user)) / h.count[user]
        density = probes / weight.sum() * (1 / h.until[user] + near) / 2
        watched = tents(h.until[h.user] - h.time, edges, log=False)
        return cls(h, edges, weight, user, time, density, point, auction, lag, watched)

    @property
    def num_groups(self) -> int:
        return min(_GROUPS, self.histories.num_users)

    def bustle(self) -> Float[np.ndarray, " bin"]:
        """The rate of conversions at each lag after any auction, relative to its mean."""
        h = self.histories
        ends = sum(
            np.bincount(k, w * self.weight[h.user], len(self.edges)) for k, w in self.watched
        )
        watched = np.cumsum(np.asarray(ends)[:0:-1])[::-1] * np.diff(self.edges)
        count = np.bincount(self.lag[self.point < len(h.buyer)], minlength=len(watched))
        return (count + 10) / (watched * count.sum() / watched.sum() + 10)

    def by_group(self, user: np.ndarray, values: Any = 1.0) -> Any:
        """[group, row], sparse: adds up rows that belong to these users, times `values`."""
        return summing(user % self.num_groups, self.num_groups, values)

    def paired(self, point: np.ndarray, column: np.ndarray, values: np.ndarray, width: int) -> Any:
        """[point, width], sparse, from entries in order of point. Repeats add up."""
        from scipy.sparse import csr_array

        starts = np.append(0, np.cumsum(np.bincount(point, minlength=len(self.user))))
        return csr_array((values, column, starts), (len(self.user), width))
