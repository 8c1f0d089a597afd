"""The Fisher information: the sum over points of the outer product of their scores.

A point has a score in few of the cells, so if there are many, their products are sparse. The other
columns are dense: the delayed terms, the fixed terms, and some directions of the delay.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from ib_jax._core.features import Features, by_feature
from ib_jax._core.schedule import padded, repeat_small
from ib_jax._core.xla import add_at, dot, running_total, take
from ib_jax.delays import Delay
from ib_jax.estimators.likelihood.data import Part
from ib_jax.estimators.likelihood.design import Coefficients, Design
from ib_jax.estimators.likelihood.intensity import Intensity, Pairs
from ib_jax.estimators.likelihood.pairs import Chunk

_DENSE = 16  # How many times faster a matrix product takes an entry than a scatter does.


class Rows(NamedTuple):
    """Which row of the matrix each slot adds to. The row after the last is dropped."""

    of_slot: Int[Array, " slot"]
    slots: Int[Array, " row"]  # One in each row.


class Information(NamedTuple):
    cells: Float[Array, " (row+1)**2 *feature_pair"]  # Adding its transpose completes it.
    mixed: Float[Array, "row+1 *feature dense"]
    dense: Float[Array, "dense dense"]
    conversions: Float[Array, ""]

    @classmethod
    def zero(
        cls, _: Part, __: Design, at: Coefficients, ___: Array, rows: Rows, directions: Delay
    ) -> "Information":
        size, features = len(rows.slots) + 1, at.cells.shape[1:]
        dense = len(at.delayed) + len(at.fixed) + len(jax.tree.leaves(directions)[0])
        shapes = (size**2, *features * 2), (size, *features, dense), (dense, dense), ()
        return cls(*(jnp.zeros(shape, at.cells.dtype) for shape in shapes))

    def add(
        self,
        part: Part,
        design: Design,
        at: Coefficients,
        floor: Array,
        rows: Rows,
        directions: Delay,
    ) -> "Information":
        """`directions` are changes of the delay's fields, stacked on the first axis."""

        def add_chunk(sums: Information, chunk: Chunk) -> Information:
            found = Intensity.of(chunk, design.horizon, at, floor)
            pairs = found.pairs
            score = found.density * take(found.root, pairs.point)
            dense = dense_scores(chunk, found, at, directions)
            row = take(rows.of_slot, pairs.slot)
            if math.prod(sums.mixed.shape[:-1]) * len(dense) <= _DENSE * len(row):
                cells, mixed = _by_point(sums, pairs, chunk.features, row, score, dense)
            else:
                cells, mixed = _by_pair(sums, pairs, row, score, dense, design.horizon)
            count = chunk.counted.sum(dtype=score.dtype)
            return Information(
                cells, mixed, sums.dense + dot(dense.T, dense), sums.conversions + count
            )

        return part.fold(design, add_chunk, self, ends=False)

    def blocks(self) -> tuple[Float[Array, "cell cell"], Float[Array, "cell dense"]]:
        """Among the cells, and with the dense columns. A cell's features are adjacent."""
        rows, features = len(self.mixed), self.mixed[0].size // max(len(self.dense), 1) or 1
        cells = self.cells.reshape(rows, rows, features, features)[:-1, :-1].swapaxes(1, 2)
        cells = cells.reshape((rows - 1) * features, -1)
        return cells + cells.T, self.mixed[:-1].reshape(len(cells), -1)


def dense_scores(
    chunk: Chunk, found: Intensity, at: Coefficients, directions: Delay
) -> Float[Array, "point dense"]:
    """The intensity's gradient in the dense columns, times `found.root`."""
    pairs, size = found.pairs, len(at.delayed)
    delayed = jnp.zeros(pairs.num_points * size, chunk.lag.dtype)
    place = pairs.point[None] * size + pairs.columns
    delayed = add_at(delayed, place, pairs.values * found.density[None])

    def slope(direction: Delay) -> Array:
        return jax.jvp(pairs.log_density, (at.delay,), (direction,))[1]

    caused = (found.effect * found.density)[:, None]
    moved = jnp.where(caused == 0, 0, caused * jax.vmap(slope, out_axes=1)(directions))
    columns = [
        delayed.reshape(pairs.num_points, size),
        chunk.fixed * found.per_unit[:, None],
        pairs.total(moved),
    ]
    return jnp.hstack(columns) * found.root[:, None]


def _by_point(
    sums: Information, pairs: Pairs, features: Features, row: Array, score: Array, dense: Array
) -> tuple[Array, Array]:
    """The new `cells` and `mixed`, by writing out each point's scores in all the cells."""
    size = len(sums.mixed)
    scores = add_at(jnp.zeros(len(dense) * size, score.dtype), pairs.point * size + row, score)
    scores = by_feature(scores.reshape(-1, size), features).reshape(len(dense), -1, size)
    width, scores = scores.shape[1], scores.swapaxes(1, 2).reshape(len(dense), -1)
    cells = dot(scores.T, scores).reshape(size, width, size, width).swapaxes(1, 2)
    return sums.cells + cells.reshape(sums.cells.shape) / 2, sums.mixed + dot(
        scores.T, dense
    ).reshape(sums.mixed.shape)


def _by_pair(
    sums: Information, pairs: Pairs, row: Array, score: Array, dense: Array, horizon: int
) -> tuple[Array, Array]:
    """The same, by multiplying each pair with those that follow it and have the same point."""
    size, point, room = len(sums.mixed), pairs.point, len(row)
    features = None if pairs.features is None else pairs.features.T
    crossed = by_feature(score[:, None] * take(dense, point), features)
    mixed = add_at(sums.mixed, row, crossed)
    products = None if features is None else by_feature(features.T, features)

    counted = pairs.lag > 0
    if len(pairs.columns):  # A round may have many auctions, so move those with a row to the front.
        counted &= row < size - 1
        place = running_total(counted.astype(score.dtype)).astype(jnp.int32) - 1
        front = add_at(
            jnp.zeros_like(row),
            place.clip(0),
            jnp.where(counted, jnp.arange(room, dtype=row.dtype), 0),
        )
        point, row, score, products = jax.tree.map(
            lambda x: take(x, front), (point, row, score, products)
        )
        score = jnp.where(jnp.arange(room, dtype=row.dtype) <= place[-1], score, 0)
    depth = pairs.total(counted.astype(jnp.int32)).max()
    later = [jnp.pad(x, (0, padded(horizon))) for x in (point, row, score)]

    def add_shift(shift: Array, cells: Array) -> Array:
        other_point, other_row, other = (lax.dynamic_slice_in_dim(x, shift, room) for x in later)
        value = jnp.where(other_point == point, score * other, 0)
        value = jnp.where(shift == 0, value / 2, value)
        value = value if products is None else value[:, None, None] * products
        return add_at(cells, row * size + other_row, value)

    return repeat_small(depth, horizon, add_shift, sums.cells), mixed
