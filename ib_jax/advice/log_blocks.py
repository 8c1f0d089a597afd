"""A log's histories in blocks of one shape, as the Poisson engine reads them."""

import itertools
from collections.abc import Iterator
from dataclasses import field
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ib_jax._core import checks
from ib_jax._core.numerics import count_leading, power_of_two
from ib_jax._core.record import STATIC
from ib_jax._core.schedule import Blocks
from ib_jax._core.xla import take, window
from ib_jax.advice.histories import Histories
from ib_jax.advice.surface import Surface
from ib_jax.estimators.likelihood.history import Capacity, Covariates, History, Source, slot_of
from ib_jax.estimators.likelihood.terms import surplus_traits

_WEEK = 7 * 86_400
_SESSION = 1800  # Seconds without an auction that end a session, as in web analytics.
# A block holds about this many auctions: a little under a power of two, which its arrays then are.
_AUCTIONS, _LEAST_BLOCKS = 0.9 * 2**16, 8
# Shapes are rounded up, so that small logs share their compiled programs.
_LEAST_ROOM, _LEAST_DEPTH = 2**14, 2**10


class LogBlock(NamedTuple):
    number: Int[Array, ""]
    size: Int[Array, ""]
    users: Covariates
    auctions: Covariates
    num_events: Int[Array, ""]
    buyer: Int[Array, " conversion"]
    bought: Float[Array, " conversion"]


class Logged(Source):
    depth: int = field(metadata=STATIC)
    usual_depth: int = field(metadata=STATIC)

    def capacity(self, block: LogBlock) -> Capacity:
        sizes = block.users["until"].shape[-1], block.bought.shape[-1]
        return Capacity(*sizes, self.depth, self.usual_depth)

    def history(self, block: LogBlock) -> History:
        times, dtype = block.auctions["time"], block.bought.dtype

        def events(first: Array, count: int) -> tuple[Array, Array]:
            real = first + jnp.arange(count, dtype=jnp.int32) < block.num_events
            time = jnp.where(real, window(block.bought, first, count), np.inf)
            return window(block.buyer, first, count), time

        def before(user: Array, time: Array) -> tuple[Array, Array]:
            first, count = take(block.users["first"], user), take(block.users["count"], user)

            def has_come(k: Array) -> Array:
                return (k < count) & (take(times, first + jnp.where(k < count, k, 0)) <= time)

            return first, count_leading(has_come, self.depth, user.shape)

        auctions = {
            name: values if name in ("slot", "segment") else values.astype(dtype)
            for name, values in block.auctions.items()
        }
        auctions["auction"] = jnp.ones_like(times)

        # Half of the probes go evenly to users, and half evenly to auctions.
        size, count = jnp.maximum(block.size, 1).astype(dtype), block.users["count"].astype(dtype)
        total = jnp.maximum(count.sum(), 1)

        def draw(place: Array) -> Array:
            def starts_before(user: Array) -> Array:
                start = (
                    user.astype(dtype) / size
                    + take(block.users["first"], user).astype(dtype) / total
                )
                return (user < block.size) & (start <= 2 * place)

            return jnp.maximum(count_leading(starts_before, len(count), place.shape) - 1, 0)

        return History(
            number=block.number,
            size=block.size,
            until=block.users["until"],
            users=block.users,
            features=None,
            auctions=auctions,
            step=1,
            num_events=block.num_events,
            events=events,
            before=before,
            chance=(1 / size + count / total) / 2,
            draw=draw,
        )


def opens_session(h: Histories) -> Bool[np.ndarray, " auction"]:
    opens = np.diff(h.time, prepend=0) > _SESSION / h.round_seconds
    opens[h.first] = True
    return opens


def surprise(h: Histories) -> Float[np.ndarray, " auction"]:
    """A win less its chance, among auctions that a bidder may have bid alike on; 0 if held out."""
    rest = np.searchsorted([1 / 32, 1 / 2, 1.5, 2.5, 4.5, 1e9], h.since)
    state = (h.segment.astype(np.int32) * h.horizon + h.round) * 7 + rest
    chance = np.bincount(state, h.won) / np.maximum(np.bincount(state, h.bid_on), 1)
    return h.bid_on * (h.won - chance[state])


def _auctions(h: Histories, surface: Surface) -> Iterator[tuple[str, np.ndarray]]:
    """Their covariates, one at a time to spare memory."""
    cell = np.where(h.won, h.cell, -1)
    yield "slot", slot_of(h.horizon, h.round, np.where(cell < 0, h.horizon, cell % h.horizon))
    yield from {
        "time": h.time,
        "won": h.won,
        "segment": h.segment,
        "opens": opens_session(h),
    }.items()
    yield from surface.places(h.since, h.age)
    yield "first", np.diff(h.user, prepend=-1) > 0


class Layout(NamedTuple):
    """Users are dealt to the blocks in turn, so that any few blocks are a fair sample."""

    source: Logged
    blocks: Blocks
    conversions: Int[np.ndarray, " conversion"]  # Each one's flat place in the blocks.


def _room(sizes: np.ndarray) -> int:
    return power_of_two(max(sizes.max(), _LEAST_ROOM))


def lay_out(h: Histories, surface: Surface) -> Layout:
    count = max(int(np.ceil(len(h.user) / _AUCTIONS)), _LEAST_BLOCKS)
    count = power_of_two(count) if count < 64 else count

    def deal(items: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """From each user's number of items: where they start, each item's flat place, and sizes."""
        dealt = np.pad(items, (0, -len(items) % count)).reshape(-1, count)
        first, sizes = (np.cumsum(dealt, axis=0) - dealt).ravel()[: len(items)], dealt.sum(axis=0)
        start = first + np.arange(len(items)) % count * _room(sizes)
        return (
            first,
            np.repeat(start - (np.cumsum(items) - items), items) + np.arange(items.sum()),
            sizes,
        )

    def filled(values: np.ndarray, place: np.ndarray, sizes: np.ndarray) -> Array:
        kinds: dict[str, Any] = {"f": checks.float_type(), "i": np.int32}
        rows = np.zeros((count, _room(sizes)), kinds.get(values.dtype.kind, values.dtype))
        rows.ravel()[place] = values
        return checks.to_device(rows)

    lane, *by_user = deal(np.ones(h.num_users, int))
    first, *by_auction = deal(h.count)
    _, *by_conversion = deal(np.bincount(h.buyer, minlength=h.num_users))
    pace = h.round_seconds / _WEEK
    start = h.start * pace - np.floor(h.start.min() * pace)
    users = {
        "first": first,
        "count": h.count,
        "until": h.until,
        "segment": h.segment[h.first],
        "start": start,
        "pace": np.full(h.num_users, pace),
        "span": np.full(h.num_users, (start + h.until * pace).max()),
    }
    surprises = surprise(h)
    users |= surplus_traits(lambda k: np.bincount(h.user, surprises**k), h.count)
    auctions = itertools.chain([("surprise", surprises)], _auctions(h, surface))
    fields: tuple[Any, ...] = (
        np.arange(count, dtype=np.int32),
        by_user[1].astype(np.int32),
        {name: filled(values, *by_user) for name, values in users.items()},
        {name: filled(values, *by_auction) for name, values in auctions},
        by_conversion[1].astype(np.int32),
        filled(lane[h.buyer], *by_conversion),
        filled(h.bought, *by_conversion),
    )
    usual = power_of_two(h.count.mean() / 2)
    source = Logged(power_of_two(max(h.count.max(), _LEAST_DEPTH)), usual)
    return Layout(source, Blocks.of(checks.to_device(LogBlock(*fields))), by_conversion[0])
