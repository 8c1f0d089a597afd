"""A data set with its pairs: listed once if they fit in memory, and otherwise on every pass."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ib_jax._core import checks
from ib_jax._core.numerics import power_of_two
from ib_jax._core.record import Record
from ib_jax._core.schedule import Blocks, Highest, add_up, map_blocks, merge, repeat
from ib_jax._core.xla import row, set_row
from ib_jax.estimators.likelihood.design import Design
from ib_jax.estimators.likelihood.pairs import Chunk, Listing, Points, Shape

T = TypeVar("T")

SMALL = 2**27
"""Bytes of pairs that are worth keeping even if most of them are padding."""
_FEW = 8  # Chunks.


class Listed(NamedTuple):
    used: Int[Array, ""]
    chunks: Chunk  # Stacked, and perhaps followed by empty ones.


class Part(NamedTuple):
    """One block. What is not listed here is listed when it is needed."""

    block: Any
    points: Listed | None = None
    ends: Listed | None = None

    def fold(self, design: Design, step: Callable[[T, Chunk], T], state: T, ends: bool) -> T:
        """`step(state, chunk)` over the conversions and probes, or else the users' `ends`."""
        listed = self.ends if ends else self.points
        if listed is not None:

            def read(i: Array, state: T) -> T:
                return step(state, jax.tree.map(lambda leaf: row(leaf, i), listed.chunks))

            return repeat(listed.used, len(listed.chunks.lag), read, state)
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
        """Keeps the pairs if they take at most `memory` bytes on each device."""
        kinds = (False,) if exposures is not None else (False, True)
        chunks, conversions, orphans = add_up(_Survey(kinds), blocks, design)
        example = jax.eval_shape(lambda blocks: blocks._at(jnp.int32(0)), blocks)
        if checks.is_traced(chunks):  # There must be room for the worst case.
            needed = np.array([Shape.of(design, example, ends).chunks for ends in kinds])
            memory = min(memory, SMALL)
        else:
            needed = np.maximum(np.asarray(chunks.value), 1)
        each = blocks.each * np.array([_bytes(design, example, ends) for ends in kinds])
        if not checks.is_traced(chunks):  # Data sets of about one size then share their programs.
            rounded = np.array([power_of_two(max(count, _FEW)) for count in needed])
            step = rounded if rounded @ each <= SMALL else rounded // _FEW
            needed = -(-needed // step) * step
        listed = []
        if needed @ each <= memory:
            listed = map_blocks(_List(tuple(needed.tolist())), blocks, design)
        parts = Blocks.of(Part(blocks.stored, *listed), blocks.mesh)
        return cls(design, parts, conversions, orphans, exposures)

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
        return [_list(Listing(design, block, ends), size) for ends, size in kinds]


def _list(listing: Listing, size: int) -> Listed:
    def keep(walk: tuple[Array, Listed]) -> tuple[Array, Listed]:
        first, (count, chunks) = walk
        following, chunk = listing.chunk(first)
        chunks = jax.tree.map(lambda rows, x: set_row(rows, count, x), chunks, chunk)
        return following, Listed(count + 1, chunks)

    shapes = jax.eval_shape(listing.chunk, jnp.int32(0))[1]
    blank = jax.tree.map(lambda x: jnp.zeros((size, *x.shape), x.dtype), shapes)
    start = jnp.int32(0), Listed(jnp.int32(0), blank)
    return jax.lax.while_loop(lambda walk: walk[0] < listing.num_points, keep, start)[1]


def _count(listing: Listing) -> Array:
    return listing.count(lambda *_: None, None)[0]


def _bytes(design: Design, block: Any, ends: bool) -> int:
    """Of one chunk."""
    chunk = _first_chunk.eval_shape(design, block, ends)
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(chunk))


@jax.jit(static_argnums=2)
def _first_chunk(design: Design, block: Any, ends: bool) -> Chunk:
    return Listing(design, block, ends).chunk(jnp.int32(0))[1]
