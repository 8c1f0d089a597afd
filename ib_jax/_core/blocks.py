"""How episodes are stored: in blocks that fit a core's cache. A kernel is a function of one."""

from collections.abc import Callable
from dataclasses import field
from typing import Any, NamedTuple, TypeVar

import chex
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, Int16, UInt32

from ib_jax._core.numerics import power_of_two
from ib_jax._core.record import STATIC, Record
from ib_jax._core.schedule import Shared, repeat, repeat_small, wide
from ib_jax._core.xla import add_at, combine_rows, row, window

T = TypeVar("T")

MAX_WIDTH = 1024
PAGE = 1024
WORD = 32


class Page(NamedTuple):
    """Conversions. A slot whose time is infinite is empty."""

    number: Int[Array, ""]
    owner: Int[Array, " slot"]  # The episode within the block.
    time: Float[Array, " slot"]

    def finite(self) -> tuple[Array, Array]:
        """The owners and the times, with an empty slot at time 1."""
        return self.owner, jnp.where(self.time < np.inf, self.time, 1)


class Win(NamedTuple):
    """One win in each lane. A lane that has no more holds some valid round and cell."""

    found: Bool[Array, " lane"]
    round: Int[Array, " lane"]
    cell: Int[Array, " lane"]  # Into a flattened table.


class Pool(Shared):
    """The pages of all the blocks, end to end, where some need far more than the others."""

    most: int = field(metadata=STATIC)  # No block uses more pages.
    owner: Int16[Array, "page slot"]
    time: Float[Array, "page slot"]
    source: Int16[Array, "page slot"] | None


class Block(Record):
    """Episodes, on the fast axis. A stack of blocks has one more leading axis.

    Its conversions lie in pages of its own, or else in a pool. A kernel reads either through
    `page`, `slots` and `fold_pages`.
    """

    horizon: int = field(metadata=STATIC)
    number: Int[Array, ""]
    size: Int[Array, ""]  # How many episodes are real; the rest have no wins or conversions.
    win_bits: UInt32[Array, "word episode"]  # Round index h is bit h % 32 of word h // 32.
    owner: Int16[Array, "page slot"]
    time: Float[Array, "page slot"]
    pages: Int[Array, ""]  # How many are in use.
    until: Float[Array, "*episode"]  # The end of observation.
    dropped: Int[Array, ""]  # Conversions that did not fit.
    hob: Float[Array, "round episode"] | None = None
    bid: Float[Array, "round episode"] | None = None
    held_out: Bool[Array, "round episode"] | None = None
    has_auction: Bool[Array, "round episode"] | None = None
    auction_time: Float[Array, "round episode"] | None = None
    # In weeks: when round 1 starts, the length of a round, and the span of the whole data set.
    calendar: Float[Array, "3 episode"] | None = None
    features: Float[Array, "feature episode"] | None = None  # 0 where there is no episode.
    kind: Int[Array, " episode"] | None = None  # In a simulation, the audience's row.
    source: Int16[Array, "page slot"] | None = None  # The round that caused it, or 0 for organic.
    utility: Float[Array, " episode"] | None = None
    pool: Pool | None = None
    first_page: Int[Array, ""] | None = None  # In the pool.

    @property
    def width(self) -> int:
        return self.win_bits.shape[-1]

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.time.dtype

    @property
    def storage(self) -> "Block | Pool":
        """Whichever holds the conversions' `owner`, `time` and `source`."""
        return self if self.pool is None else self.pool

    @property
    def page_shape(self) -> tuple[int, int]:
        """The most pages that any block may use, and the slots in a page."""
        pages, slots = self.time.shape[-2:]
        return pages if self.pool is None else self.pool.most, slots

    @property
    def rounds(self) -> Int[Array, "round 1"]:
        """Indices, from 0."""
        return jnp.arange(self.horizon, dtype=jnp.int32)[:, None]

    @property
    def real(self) -> Bool[Array, " episode"]:
        return jnp.arange(self.width, dtype=jnp.int32) < self.size

    @property
    def contested(self) -> Bool[Array, "round episode"]:
        """The real episodes' rounds that had an auction."""
        real = jnp.broadcast_to(self.real, (self.horizon, self.width))
        return real if self.has_auction is None else real & self.has_auction

    @property
    def placed(self) -> Bool[Array, "round episode"]:
        """The auctions that were not held out."""
        return self.contested if self.held_out is None else self.contested & ~self.held_out

    @property
    def won(self) -> Bool[Array, "round episode"]:
        bit = jnp.arange(WORD, dtype=jnp.uint32)[None, :, None]
        return (self.win_bits[:, None] >> bit & 1 > 0).reshape(-1, self.width)[: self.horizon]

    def cells(self) -> Int[Array, "round episode"]:
        """Each round's index into a flattened table."""
        first = WORD * jnp.arange(len(self.win_bits), dtype=jnp.int32)[:, None, None]
        last = lax.cummax(_highest(self.win_bits[:, None], first), axis=0)
        before = jnp.concatenate([jnp.full_like(last[:1], -1), last[:-1]])
        bit = jnp.arange(WORD, dtype=jnp.int32)[None, :, None]
        previous = jnp.maximum(_highest(_below(self.win_bits[:, None], bit), first), before)
        return _cell(self.horizon, self.rounds, previous.reshape(-1, self.width)[: self.horizon])

    def by_cell(self, values: Float[Array, "round episode"]) -> Float[Array, "round gap"]:
        chex.assert_shape(values, (self.horizon, self.width))
        table = add_at(jnp.zeros(self.horizon**2, values.dtype), self.cells(), values)
        return table.reshape(self.horizon, self.horizon)

    def wins(self) -> Int[Array, "round gap"]:
        """How many fell in each cell."""

        def count(_: Array, win: Win, table: Array) -> Array:
            return add_at(table, win.cell, win.found.astype(jnp.int32))

        table = self.fold_wins(self.win_bits, count, jnp.zeros(self.horizon**2, jnp.int32))
        return table.reshape(self.horizon, self.horizon)

    def conversions(self) -> Int[Array, ""]:
        def count(total: Array, page: Page) -> Array:
            return total + (page.time < np.inf).sum(dtype=jnp.int32)

        return self.fold_pages(count, jnp.int32(0))

    def page(self, number: Any) -> Page:
        if self.pool is None:
            return Page(number, row(self.owner, number).astype(jnp.int32), row(self.time, number))
        owner, time = (row(x, self.first_page + number) for x in (self.pool.owner, self.pool.time))
        return Page(number, owner.astype(jnp.int32), jnp.where(number < self.pages, time, np.inf))

    def slots(self, first: Any, count: int) -> Page:
        """`count` slots in a row, from the block's slot `first`. Those past its end are empty."""
        size = self.page_shape[1]
        start = first if self.first_page is None else first + self.first_page * size
        owner, time = (
            window(x.ravel(), start, count) for x in (self.storage.owner, self.storage.time)
        )
        in_use = first + jnp.arange(count, dtype=jnp.int32) < self.pages * size
        return Page(first // size, owner.astype(jnp.int32), jnp.where(in_use, time, np.inf))

    def fold_pages(self, step: Callable[[T, Page], T], start: T) -> T:
        """`step(state, page)` for each page in use, and perhaps for empty ones."""
        return repeat(self.pages, self.page_shape[0], lambda i, x: step(x, self.page(i)), start)

    def fold_wins(
        self, bits: UInt32[Array, "word lane"], step: Callable[[Array, Win, T], T], start: T
    ) -> T:
        """`step(k, win, state)` for each lane's k-th latest win among `bits`."""
        # Lanes without a win point to different cells, or their updates would wait on each other.
        spare = jnp.arange(bits.shape[1], dtype=jnp.int32) % self.horizon**2

        def visit(k: Array, walk: tuple[Array, T]) -> tuple[Array, T]:
            h, state = walk
            previous = _latest(earlier(bits, h))
            cell = jnp.where(h >= 0, _cell(self.horizon, h, previous), spare)
            return previous, step(k, Win(h >= 0, jnp.maximum(h, 0), cell), state)

        return repeat_small(count_wins(bits).max(), self.horizon, visit, (_latest(bits), start))[1]


def pack_wins(
    won: Bool[Array | np.ndarray, "... round episode"],
) -> UInt32[Array, "... word episode"]:
    """Of a NumPy or a JAX array."""
    xp = won.__array_namespace__()
    words = (won[..., first : first + WORD, :] for first in range(0, won.shape[-2], WORD))
    bit = np.arange(WORD, dtype=np.uint32).reshape((1,) * (won.ndim - 2) + (WORD, 1))
    shifted = (word.astype(np.uint32) << bit[..., : word.shape[-2], :] for word in words)
    return xp.stack([word.sum(axis=-2, dtype=np.uint32) for word in shifted], axis=-2)


def earlier(bits: UInt32[Array, "word lane"], h: Int[Array, " lane"]) -> UInt32[Array, "word lane"]:
    """The wins before round index `h`."""
    return _below(bits, h[None] - WORD * jnp.arange(len(bits), dtype=jnp.int32)[:, None])


def next_win(
    bits: UInt32[Array, "word lane"], h: Int[Array, " lane"], none: int
) -> Int[Array, " lane"]:
    """The first win from round index `h` on."""
    first = WORD * jnp.arange(len(bits), dtype=jnp.int32)[:, None]
    left = bits ^ earlier(bits, h)
    lowest = _highest(left & -left, first)
    return combine_rows(jnp.minimum, jnp.where(left > 0, lowest, none))


def count_wins(bits: UInt32[Array, "word lane"]) -> Int[Array, " lane"]:
    return combine_rows(jnp.add, lax.population_count(bits).astype(jnp.int32))


def _below(word: Array, bit: Array) -> Array:
    # XLA defines a shift past the word's end as 0, so from bit 32 on the mask is all ones.
    return word & (np.uint32(1) << jnp.maximum(bit, 0).astype(jnp.uint32)) - np.uint32(1)


def _highest(word: Array, first: Array) -> Array:
    """The round of a word's last win, or -1."""
    return jnp.where(word > 0, first + (WORD - 1) - lax.clz(word).astype(jnp.int32), -1)


def _latest(bits: UInt32[Array, "word lane"]) -> Int[Array, " lane"]:
    first = WORD * jnp.arange(len(bits), dtype=jnp.int32)[:, None]
    last = _highest(bits, first)
    # A true reduction ends a fusion. Unrolled steps would each repeat all those before them.
    return last.max(axis=0) if wide() else combine_rows(jnp.maximum, last)


def _cell(horizon: int, h: Array, previous: Array) -> Array:
    return h * horizon + (h - previous - 1)


def block_width(num_episodes: int, conversions_each: float) -> int:
    """Episodes per block: a power of two, small enough that their conversions stay in cache."""
    return min(
        MAX_WIDTH, power_of_two(num_episodes), power_of_two(2**17 / max(conversions_each, 1))
    )


def page_shape(slots: int) -> tuple[int, int]:
    slots = max(slots, 1)
    return -(-slots // PAGE), min(slots, PAGE)
