"""What the engine reads of a block of users. Times are in rounds, from the start of round 1."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ib_jax._core.record import Record

Covariates = dict[str, Any]
"""Arrays of one length, by name. A term names the ones that it reads."""


class History(NamedTuple):
    """A block's users, their auctions and their conversions.

    The auctions of one user lie `step` apart in the arrays of `auctions`, in order of time. Each
    has a "slot" (see `slot_of`), and a "time" unless it falls at the start of its round.
    """

    number: Int[Array, ""]  # Of the block.
    size: Int[Array, ""]  # How many of the users are real.
    until: Float[Array, " user"]  # The end of observation, which may be infinite.
    users: Covariates
    features: Float[Array, "feature user"] | None
    auctions: Covariates
    step: int
    num_events: Int[Array, ""]
    # From a first event and a count, the user and the time of each. An infinite time is no event.
    events: Callable[[Array, int], tuple[Int[Array, " event"], Float[Array, " event"]]]
    # From users and times, the index of each user's first auction and how many they have had.
    before: Callable[[Array, Array], tuple[Int[Array, " point"], Int[Array, " point"]]]
    # Probes go to users by these chances, and `draw` maps a number in [0, 1) to one. A busy user
    # has large columns, which without probes of their own could fall without end.
    chance: Float[Array, " user"]
    draw: Callable[[Array], Int[Array, " probe"]]


class Capacity(NamedTuple):
    """Bounds on a block, which fix the shapes of its arrays."""

    users: int
    events: int
    depth: int  # The most auctions of one user.
    usual_depth: int  # A guess at how many precede a conversion. It only affects speed.


class Source(Record, ABC):
    """A way to read stored blocks."""

    @abstractmethod
    def history(self, block: Any) -> History:
        """Of one block."""

    @abstractmethod
    def capacity(self, block: Any) -> Capacity:
        """Of one block, or of any in a stack."""


def slot_of(horizon: int, h: Any, column: Any) -> Any:
    """An auction's flat index in an [H, H + 1] table.

    A win that opens round index `h` is in the column of its cell. Any other auction is in the last
    column, which has no coefficient.
    """
    return h * (horizon + 1) + column


def reachable_slots(horizon: int) -> Int[np.ndarray, " cell"]:
    return slot_of(horizon, *np.tril_indices(horizon)).astype(np.int32)
