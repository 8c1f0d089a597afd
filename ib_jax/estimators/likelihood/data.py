"""A data set with its pairs: listed once if they fit in memory, and otherwise on every pass."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from ib_jax._core import checks
from ib_jax._core.numerics import power_of_two
from ib_jax._core.record import Record
from ib_jax._core.schedule import (
    Blocks,
    Highest,
    Shared,
    add_up,
    map_blocks,
    merge,
    on_threads,
    repeat,
    wide,
    with_shared,
    without_shared,
)
from ib_jax._core.xla import row, set_row
from ib_jax.estimators.likelihood.design import Design
from ib_jax.estimators.likelihood.pairs import Chunk, Listing, Points, Shape

T = TypeVar("T")

SMALL = 2**28
"""Bytes of pairs that are worth keeping even if most of them are padding."""
_FEW = 8  # Chunks.


class _Pool(Shared):
    """The chunks of all the blocks, end to end."""

    chunks: Chunk


class Listed(NamedTuple):
    """A block's chunks, which are rows of a stack."""

    first: Int[Array, ""]
    used: Int[Array, ""]
    stack: Chunk | _Pool


class Part(NamedTuple):
    """One block. What is not listed here is listed when it is needed."""

    block: Any
    points: Listed | None = None
    ends: Listed | None = None

    def fold(self, design: Design, step: Callable[[T, Chunk], T], state: T, ends: bool) -> T:
        """`step(state, chunk)` over the conversions and probes, or else the users' `ends`."""
        listed = self.ends if ends else self.points
        if listed is not None:
            stack = listed.stack.chunks if isinstance(listed.stack, _Pool) else listed.stack

            def read(i: Array, state: T) -> T:
                return step(state, jax.tree.map(lambda leaf: row(leaf, listed.first + i), stack))

            return repeat(listed.used, len(stack.lag), read, state)
        listing = Listing(design, self.block, ends)

        def make(_: Array, walk: tuple[Array, T]) -> tuple[Array, T]:
            first, chunk = listing.chunk(walk[0])
            return first, step(walk[1], chunk)

        return repeat(_count(listing), listing.shape.chunks, make, (jnp.int32(0), state))[1]


class Exposures(NamedTuple):
    """The users' ends in a table, for delays that are only needed at a few times.

    Each column's exposure is its entries times the share of the delay within `lags`.
    """

    lags: Float[Array, "round knot"]
    cells: Float[Array, "round gap+1 knot *feature"]
    delayed: Float[Array, "round delayed knot"]
    fixed: Float[Array, " fixed"]


class Data(Record):
    design: Design
    parts: Blocks
    conversions: Float[Array, ""]
    orphans: Float[Array, ""]  # Conversions with no earlier auction.
    exposures: Exposures | None

    @classmethod
    def of(
        cls, design: Design, blocks: Blocks, exposures: Exposures | None, memory: float
    ) -> "Data":
        """Keeps the pairs if their number is known and they fit in `memory` bytes on a device."""
        kinds = _kinds(exposures)
        chunks, conversions, orphans = add_up(_Survey(kinds), blocks, design)
        listed = []
        if not checks.is_traced(chunks):
            needed, each = np.maximum(np.asarray(chunks.value), 1), _bytes(design, blocks, kinds)
            # Data sets of about one size then share their programs.
            rounded = np.array([power_of_two(max(count, _FEW)) for count in needed])
            step = rounded if rounded @ each <= SMALL // 2 else rounded // _FEW
            needed = -(-needed // step) * step
            if needed @ each <= memory:
                listed = map_blocks(_List(tuple(needed.tolist())), blocks, design)
        parts = Blocks.of(Part(blocks.stored, *listed), blocks.mesh)
        return cls(design, parts, conversions, orphans, exposures)

    def pooled(self) -> "Data":
        """In a compiled program on one CPU, keeps the pairs if even the worst case is small.

        Making that much room only pays for the many passes that organic demand takes.
        """
        stored, mesh = self.parts.stored, self.parts.mesh
        narrow = not (on_threads(self.parts) or wide()) and mesh is None
        if not (narrow and self.design.fixed) or stored.points is not None:
            return self
        blocks, kinds = Blocks.of(stored.block), _kinds(self.exposures)
        most = np.array([Shape.of(self.design, stored.block, ends).chunks for ends in kinds])
        if most @ _bytes(self.design, blocks, kinds) > SMALL:
            return self
        listed = (_pool(self.design, blocks, *kind) for kind in zip(kinds, most, strict=True))
        return self.replace(parts=Blocks.of(Part(stored.block, *listed)))

    def sample(self, stride: Any) -> Blocks:
        """Every `stride`-th block."""
        return self.parts.replace(stride=stride if checks.is_traced(stride) else np.asarray(stride))


@dataclass(frozen=True)
class _Survey:
    """A kernel that counts a block's chunks of each kind, its conversions and its orphans."""

    kinds: tuple[bool, ...]

    def __call__(self, block: Any, design: Design) -> tuple[Highest, Array, Array]:
        def visit(counts: Any, points: Points, depth: Array) -> Any:
            flags = points.counted, points.counted & (depth == 0)
            return merge(counts, tuple(x.sum(dtype=jnp.int32) for x in flags))

        listings = [Listing(design, block, ends) for ends in self.kinds]
        found = [listing.count(visit, (jnp.int32(0),) * 2) for listing in listings]
        conversions, orphans = (x.astype(listings[0].history.until.dtype) for x in found[0][1])
        return Highest(jnp.stack([count for count, _ in found])), conversions, orphans


@dataclass(frozen=True)
class _List:
    """A kernel that lists a block's points, and perhaps its ends, in this many chunks."""

    chunks: tuple[int, ...]

    def __call__(self, block: Any, design: Design) -> list[Listed]:
        kinds = zip((False, True), self.chunks, strict=False)
        listings = [(Listing(design, block, ends), size) for ends, size in kinds]
        first = jnp.int32(0)
        return [
            Listed(first, *_append(x, first, _blank(design, block, x.ends, n))) for x, n in listings
        ]


def _pool(design: Design, blocks: Blocks, ends: bool, most: int) -> Listed:
    def add_block(state: tuple[Array, Chunk], number: Array) -> tuple[Any, tuple[Array, Array]]:
        first, stack = state
        used, stack = _append(Listing(design, blocks._at(number), ends), first, stack)
        return (first + used, stack), (first, used)

    start = jnp.int32(0), _blank(design, blocks._at(jnp.int32(0)), ends, most * blocks.size)
    (_, stack), places = lax.scan(add_block, start, jnp.arange(blocks.size, dtype=jnp.int32))
    return Listed(*places, _Pool(stack))


def _append(listing: Listing, first: Array, stack: Chunk) -> tuple[Array, Chunk]:
    """How many chunks the block has, and the stack with them from row `first` on."""

    def keep(walk: tuple[Array, Array, Chunk]) -> tuple[Array, Array, Chunk]:
        point, used, stack = walk
        point, chunk = listing.chunk(point)
        stack = jax.tree.map(lambda rows, x: set_row(rows, first + used, x), stack, chunk)
        return point, used + 1, stack

    start = jnp.int32(0), jnp.int32(0), stack
    return lax.while_loop(lambda walk: walk[0] < listing.num_points, keep, start)[1:]


def _blank(design: Design, block: Any, ends: bool, size: int) -> Chunk:
    shapes = _first_chunk.eval_shape(design, block, ends)
    return jax.tree.map(lambda x: jnp.zeros((size, *x.shape), x.dtype), shapes)


def _kinds(exposures: Exposures | None) -> tuple[bool, ...]:
    """Of points to list, by whether they are ends. A table of exposures replaces those."""
    return (False, True) if exposures is None else (False,)


def _count(listing: Listing) -> Array:
    return listing.count(lambda *_: None, None)[0]


def _bytes(design: Design, blocks: Blocks, kinds: tuple[bool, ...]) -> np.ndarray:
    """Of one chunk of each kind in each of a device's blocks."""
    own = without_shared(blocks.stored)
    one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), own)
    block = with_shared(one, blocks.stored)
    chunks = (jax.tree.leaves(_first_chunk.eval_shape(design, block, ends)) for ends in kinds)
    return blocks.each * np.array(
        [sum(x.size * x.dtype.itemsize for x in leaves) for leaves in chunks]
    )


@functools.partial(jax.jit, static_argnums=2)
def _first_chunk(design: Design, block: Any, ends: bool) -> Chunk:
    return Listing(design, block, ends).chunk(jnp.int32(0))[1]
