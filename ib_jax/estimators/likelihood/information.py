"""Fisher information, estimated by the sum over conversions of the outer product of their scores.

The parameters are beta's cells, then the "extras": the delay's offsets and the organic rate.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve
from jax.sharding import Mesh

from ib_jax._core.blocks import Block, fold_blocks
from ib_jax._core.numerics import add_at, dot, take
from ib_jax.delays import Delay
from ib_jax.estimators.free_delay import FreeDelay
from ib_jax.estimators.likelihood.score import (
    Impressions,
    Parameters,
    Rivals,
    delay_score,
    delay_slopes,
    rivals,
)

# Past this many cells (H > 70), only the busiest get a row of the matrix.
_MAX_DENSE = 2560
_RIDGE = 1e-6


def extra_scores(start: Delay, offsets: Array, page: Rivals) -> Array:
    """[slots, extras], the gradient of each conversion's log intensity."""
    delay, pull_back = jax.vjp(FreeDelay(start).build, offsets)
    slopes = {name: x * page.inverse[:, None] for name, x in delay_slopes(delay, page).items()}

    def row(lag: Array, share: Array, slopes: dict[str, Array]) -> Array:
        return pull_back(delay_score(delay, lag, share, slopes))[0]

    rows = jax.vmap(row)(page.lag, page.share, slopes)
    return jnp.concatenate([rows, page.organic_pull[:, None]], axis=1)


def block_diagonal(block: Block, parameters: Parameters, start: Delay, offsets: Array) -> Any:
    """The diagonal of one block's information: [H, H] and [extras]."""
    wins = Impressions.of(block, parameters.beta)

    def add_page(sums: tuple[Array, Array], owner: Array, time: Array) -> tuple[Array, Array]:
        page = rivals(wins, parameters, owner, time)
        extras = (extra_scores(start, offsets, page) ** 2).sum(axis=0)
        return add_at(sums[0], owner, page.pull**2), sums[1] + extras

    zero = jnp.zeros_like(wins.beta), jnp.zeros(len(offsets) + 1, offsets.dtype)
    cells, extras = block.fold_pages(add_page, zero)
    return wins.by_cell(cells), extras


def dense_cells(weight: Array) -> tuple[Array, Array]:
    """The K busiest reachable cells, in table order, and each cell's row (K for the others)."""
    reachable = np.flatnonzero(np.tri(len(weight))).astype(np.int32)
    cells = jnp.asarray(reachable)
    if len(reachable) > _MAX_DENSE:
        cells = jnp.sort(take(cells, lax.top_k(take(weight.ravel(), cells), _MAX_DENSE)[1]))
    rows = jnp.arange(len(cells), dtype=jnp.int32)
    return cells, jnp.full(weight.size, len(cells), jnp.int32).at[cells].set(rows)


def accumulate(mesh: Mesh | None, add: Any, zero: Any, blocks: Block, *shared: Any) -> Any:
    """Sum large tables that `add(tables, block, *shared)` updates in place.

    They are banked every 64 blocks, before they dwarf one term in float32.
    """

    def step(carry: Any, block: Block, *shared: Any) -> Any:
        def bank(_: Any, tables: Any) -> Any:
            return jax.tree.map(jnp.add, *tables), jax.tree.map(jnp.zeros_like, tables[1])

        count, (banked, recent) = carry
        due = (count % 64 == 63).astype(jnp.int32)
        return count + 1, lax.fori_loop(
            jnp.int32(0), due, bank, (banked, add(recent, block, *shared))
        )

    tables = fold_blocks(mesh, step, (jnp.int32(0), (zero, zero)), blocks, *shared)[1]
    return jax.tree.map(lambda a, b: (a + b).sum(axis=0), *tables)


def information(
    blocks: Block,
    mesh: Mesh | None,
    parameters: Parameters,
    start: Delay,
    offsets: Array,
    row_of: Array,
    size: int,
) -> Array:
    """[size + extras] square, for the `size` cells that `row_of` maps to rows."""
    extras = len(offsets) + 1
    shapes = (size + 1) ** 2, (size + 1, extras), (extras, extras)
    zero = tuple(jnp.zeros(shape, offsets.dtype) for shape in shapes)
    cells, mixed, corner = accumulate(
        mesh, _add_block, zero, blocks, parameters, start, offsets, row_of
    )
    cells = cells.reshape(size + 1, size + 1)[:size, :size]
    cells = cells + cells.T - jnp.diag(jnp.diagonal(cells))
    return jnp.block([[cells, mixed[:size]], [mixed[:size].T, corner]])


def _add_block(
    tables: Any, block: Block, parameters: Parameters, start: Delay, offsets: Array, row_of: Array
) -> Any:
    wins = Impressions.of(block, parameters.beta)
    rows, stride = take(row_of, wins.cell), len(tables[1])
    # `order[e, k]` is the round of episode e's win number k. Conversions only touch wins, so
    # the loops below run over pairs of wins, not of rounds.
    horizon, width = block.won.shape
    rank = jnp.cumsum(block.won, axis=0, dtype=jnp.int32)
    order = jnp.full((width, horizon + 1), horizon, jnp.int32)
    order = order.at[jnp.arange(width)[None], jnp.where(block.won, rank - 1, horizon)].set(
        jnp.arange(horizon, dtype=jnp.int32)[:, None]
    )[:, :horizon]

    def add_page(tables: Any, owner: Array, time: Array) -> Any:
        page = rivals(wins, parameters, owner, time)
        scores = extra_scores(start, offsets, page)
        chosen = take(order, owner)
        pull = jnp.take_along_axis(jnp.pad(page.pull, ((0, 0), (0, 1))), chosen, axis=1).T
        row = jnp.take_along_axis(take(rows, owner), jnp.minimum(chosen, horizon - 1), axis=1).T

        def add_win(k: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            def add_earlier(j: Array, cells: Array) -> Array:
                return add_at(cells, row[k] * stride + row[j], pull[k] * pull[j])

            cells = lax.fori_loop(jnp.int32(0), k + 1, add_earlier, pair[0])
            return cells, add_at(pair[1], row[k], pull[k][:, None] * scores)

        deepest = jnp.max(
            jnp.where(pull > 0, jnp.arange(1, horizon + 1, dtype=jnp.int32)[:, None], 0)
        )
        pair = lax.fori_loop(jnp.int32(0), deepest, add_win, tables[:2])
        return *pair, tables[2] + dot(scores.T, scores)

    return block.fold_pages(add_page, tables)


def invert(matrix: Array) -> tuple[Array, Array]:
    """The inverse of an information matrix, and which of its parameters it determines."""
    diagonal = jnp.diagonal(matrix)
    scale = jnp.where(diagonal > 0, lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1)), 0)
    eye = jnp.eye(len(matrix), dtype=matrix.dtype)
    correlation = jnp.where(eye > 0, 1, matrix * scale[:, None] * scale[None])

    def factor(ridge: Array) -> tuple[Array, Array]:
        return ridge, jnp.linalg.cholesky(correlation + ridge * eye)

    # Rounding can leave a singular matrix slightly indefinite; raise the ridge until it factors.
    ridge, lower = lax.while_loop(
        lambda carry: jnp.isnan(carry[1]).any() & (carry[0] < 1e-2),
        lambda carry: factor(carry[0] * 10),
        (jnp.asarray(_RIDGE / 10, matrix.dtype), eye * np.nan),
    )
    inverse = jnp.nan_to_num(cho_solve((lower, True), eye), nan=0.0)
    inflation = jnp.diagonal(inverse)
    determined = (diagonal > 0) & (inflation > 0) & (inflation * ridge < 0.01)
    return inverse * scale[:, None] * scale[None], determined
