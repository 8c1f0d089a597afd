"""The Fisher information: the sum over points of the outer product of their scores.

A point has a score in few of the cells, so their products are added pair by pair. The other
columns are dense: the delayed terms, the fixed terms, and some directions of the delay.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from ib_jax._core.features import by_feature
from ib_jax._core.schedule import repeat_small
from ib_jax._core.xla import add_at, dot, take
from ib_jax.delays import Delay
from ib_jax.estimators.likelihood.data import Part
from ib_jax.estimators.likelihood.design import Coefficients, Design
from ib_jax.estimators.likelihood.intensity import Intensity
from ib_jax.estimators.likelihood.pairs import Chunk, Shape


class Rows(NamedTuple):
    """Which row of the matrix each slot adds to. The row after the last is dropped."""

    of_slot: Int[Array, " slot"]
    slots: Int[Array, " row"]  # One in each row.


class Information(NamedTuple):
    cells: Float[Array, " (row+1)**2 *feature *feature"]  # Adding its transpose completes it.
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
        deepest = Shape.of(design, part.block, ends=False).depth

        def add_chunk(sums: Information, chunk: Chunk) -> Information:
            found = Intensity.of(chunk, design.horizon, at, floor)
            pairs = found.pairs
            score = found.density * take(found.root, pairs.point)
            dense = dense_scores(chunk, found, at, directions)
            row, features = take(rows.of_slot, pairs.slot), pairs.features
            crossed = score[:, None] * take(dense, pairs.point)
            crossed = by_feature(crossed, None if features is None else features.T)
            return Information(
                _add_products(sums.cells, len(sums.mixed), found, row, score, deepest),
                add_at(sums.mixed, row, crossed),
                sums.dense + dot(dense.T, dense),
                sums.conversions + chunk.counted.sum(dtype=score.dtype),
            )

        return part.fold(design, add_chunk, self, ends=False)

    def blocks(self) -> tuple[Float[Array, "cell cell"], Float[Array, "cell dense"]]:
        """Among the cells, and between them and the dense columns. A cell's features are adjacent."""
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


def _add_products(
    table: Array, size: int, found: Intensity, row: Array, score: Array, deepest: int
) -> Array:
    """A point's pairs are adjacent, so each is multiplied by those up to `deepest` places on."""
    pairs, room = found.pairs, len(row)
    filled = pairs.lag > 0
    depth = pairs.total(filled.astype(jnp.int32)).max()
    later = [jnp.pad(x, (0, 2 * deepest)) for x in (pairs.point, row, score)]
    products = None
    if pairs.features is not None:
        products = pairs.features[:, :, None] * pairs.features[:, None]

    def add_shift(shift: Array, table: Array) -> Array:
        point, other_row, other = (lax.dynamic_slice_in_dim(x, shift, room) for x in later)
        value = jnp.where(point == pairs.point, score * other, 0)
        value = jnp.where(shift == 0, value / 2, value)
        value = value if products is None else value[:, None, None] * products
        return add_at(table, row * size + other_row, value)

    return repeat_small(depth, deepest, add_shift, table)
