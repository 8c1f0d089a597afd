"""Fisher information, estimated by the sum over conversions of the outer product of their scores.

The parameters are beta's cells, then the "extras": the organic rate and the delay's offsets.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Bool, Float, Int

from ib_jax._core.blocks import Block
from ib_jax._core.schedule import repeat, repeat_small
from ib_jax._core.xla import add_at, dot, row, set_row, take
from ib_jax.estimators.free_delay import FreeDelay
from ib_jax.estimators.likelihood.causes import Cause, Causes, Parameters, fold_causes
from ib_jax.estimators.likelihood.score import vector_score

# Past this many cells (H > 70), only the busiest get a row of the matrix.
_MAX_DENSE = 2560
_RIDGE = 1e-6


class Dense(NamedTuple):
    """The cells that have a row of a matrix. The others share one more row, which is dropped."""

    cells: Int[Array, " k"]  # In table order.
    row_of: Int[Array, " cell"]
    weights: Float[Array, " cell"] | None = None  # Given, the one row is this sum of the cells.

    @classmethod
    def of(cls, wins: Float[Array, "round gap"]) -> "Dense":
        cells = jnp.asarray(np.flatnonzero(np.tri(len(wins))).astype(np.int32))
        if len(cells) > _MAX_DENSE:
            cells = jnp.sort(take(cells, lax.top_k(take(wins.ravel(), cells), _MAX_DENSE)[1]))
        rows = jnp.arange(len(cells), dtype=jnp.int32)
        return cls(cells, jnp.full(wins.size, len(cells), jnp.int32).at[cells].set(rows))


class Information(NamedTuple):
    cells: Float[Array, " (k+1)*(k+1)"]  # Adding its transpose completes it.
    mixed: Float[Array, "k+1 extra"]
    extras: Float[Array, "extra extra"]

    @classmethod
    def zero(cls, _: Block | None, parameters: Parameters, dense: Dense) -> "Information":
        rows, extras = (
            len(dense.cells) + 1,
            parameters.organic_rate.size + FreeDelay(parameters.delay).size,
        )
        shapes = rows**2, (rows, extras), (extras, extras)
        return cls(*(jnp.zeros(shape, parameters.beta.dtype) for shape in shapes))

    def add(self, block: Block, parameters: Parameters, dense: Dense) -> "Information":
        return fold_causes(block, parameters, functools.partial(_add_page, dense), self)

    def matrix(self) -> Float[Array, "k+extra k+extra"]:
        cells, mixed = self.cells.reshape(len(self.mixed), -1)[:-1, :-1], self.mixed[:-1]
        return jnp.block([[cells + cells.T, mixed], [mixed.T, self.extras]])


class _Pairs(NamedTuple):
    sums: Information
    rows: Int[Array, "win slot"]


def _add_page(dense: Dense, sums: Information, causes: Causes) -> Information:
    scores, horizon = extra_scores(causes), causes.block.horizon
    sums, weights = sums._replace(extras=sums.extras + dot(scores.T, scores)), dense.weights
    if weights is not None:
        pull = causes.fold(
            lambda x, cause: x + cause.pull * take(weights, cause.cell),
            jnp.zeros_like(causes.inverse),
        )
        cells, mixed = (
            sums.cells.at[0].add(dot(pull, pull) / 2),
            sums.mixed.at[0].add(dot(pull, scores)),
        )
        return sums._replace(cells=cells, mixed=mixed)

    def add_win(k: Array, pairs: _Pairs) -> _Pairs:
        cause = causes.at(k)
        rows = set_row(pairs.rows, k, take(dense.row_of, cause.cell))
        first, weight = row(rows, k) * len(sums.mixed), cause.pull * causes.inverse

        def add_pair(j: Array, cells: Array) -> Array:
            product = (
                weight
                * jnp.where(j < k, 1.0, jnp.where(j == k, 0.5, 0.0))
                * row(causes.rows.density, j)
            )
            return add_at(cells, first + row(rows, j), product)

        cells = repeat_small(k + 1, horizon, add_pair, pairs.sums.cells)
        mixed = add_at(pairs.sums.mixed, row(rows, k), cause.pull[:, None] * scores)
        return _Pairs(pairs.sums._replace(cells=cells, mixed=mixed), rows)

    return repeat(
        causes.depth, horizon, add_win, _Pairs(sums, jnp.zeros_like(causes.rows.cell))
    ).sums


def extra_scores(causes: Causes) -> Float[Array, "slot extra"]:
    """The gradient of each conversion's log intensity."""
    delay = causes.parameters.delay
    free, slots = FreeDelay(delay), len(causes.inverse)
    slot = jnp.arange(slots, dtype=jnp.int32)

    def add(scores: dict[str, Array], cause: Cause) -> dict[str, Array]:
        vectors = jax.vmap(vector_score, (None, 0, 0, 0))(
            delay, cause.lag, cause.round, cause.share
        )

        def field(name: str, size: int) -> Array:
            if name in delay.vectors:
                return scores[name] + vectors[name].ravel()
            term = jnp.where(cause.share == 0, 0, cause.share * cause.slopes[name])
            if size == 1:
                return scores[name] + term
            return add_at(scores[name], slot * size + cause.round, term)

        return {name: field(name, size) for name, size in free.sizes.items()}

    zero = {name: jnp.zeros(slots * size, causes.block.dtype) for name, size in free.sizes.items()}
    scores = causes.fold(add, zero)
    fields = [scores[name].reshape(slots, -1) * free.slope(name)[None] for name in free.sizes]
    moved = jnp.concatenate([jnp.zeros((slots, 0), causes.block.dtype), *fields], axis=1)
    if causes.parameters.flexible:

        def echo(offsets: Array, owner: Array, time: Array) -> Array:
            return causes.echo(free.build(offsets), owner[None], time[None])[0]

        slopes = jax.vmap(jax.grad(echo), (None, 0, 0))(
            jnp.zeros_like(moved[0]), *causes.page.finite()
        )
        moved += slopes * causes.organic_pull[:, None]
    return jnp.concatenate([causes.organic_pulls.reshape(-1, slots).T, moved], axis=1)


def with_ridge(matrix: Float[Array, "n n"], first: int, terms: int) -> Float[Array, "n n"]:
    """Flexible demand's terms, from row `first`, overlap. This keeps float32 from minding."""
    rows = np.arange(first, first + terms)
    return matrix.at[rows, rows].multiply(1 + 1e-4) if terms > 1 else matrix


class _Factor(NamedTuple):
    ridge: Float[Array, ""]
    lower: Float[Array, "n n"]


def invert(matrix: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Bool[Array, " n"]]:
    """The inverse of an information matrix, and which of its parameters it determines."""
    diagonal = jnp.diagonal(matrix)
    scale = jnp.where(diagonal > 0, lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1)), 0)
    eye = jnp.eye(len(matrix), dtype=matrix.dtype)
    correlation = jnp.where(eye > 0, 1, matrix * scale[:, None] * scale[None])

    # Rounding can leave a singular matrix slightly indefinite; raise the ridge until it factors.
    ridge, lower = lax.while_loop(
        lambda last: jnp.isnan(last.lower).any() & (last.ridge < 1e-2),
        lambda last: _Factor(
            last.ridge * 10, jnp.linalg.cholesky(correlation + last.ridge * 10 * eye)
        ),
        _Factor(jnp.asarray(_RIDGE / 10, matrix.dtype), eye * np.nan),
    )
    half = solve_triangular(lower, eye, lower=True)
    inverse = jnp.nan_to_num(dot(half.T, half), nan=0.0)
    inflation = jnp.diagonal(inverse)
    determined = (diagonal > 0) & (inflation > 0) & (inflation * ridge < 0.01)
    return inverse * scale[:, None] * scale[None], determined
