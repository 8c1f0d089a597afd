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
from ib_jax._core.features import by_feature, table_at
from ib_jax._core.schedule import repeat, repeat_small
from ib_jax._core.xla import add_at, dot, row, set_row, take
from ib_jax.estimators.free_delay import FreeDelay
from ib_jax.estimators.likelihood.causes import Cause, Causes, Parameters, fold_causes
from ib_jax.estimators.likelihood.score import vector_score

# Past this many cells times features (H > 70 with one), only the busiest cells get rows.
_MAX_DENSE = 2560
_RIDGE = 1e-6


class Dense(NamedTuple):
    """The cells that have a row of a matrix. The others share one more row, which is dropped."""

    cells: Int[Array, " k"]  # In table order.
    row_of: Int[Array, " cell"]
    weights: Float[Array, "*feature round gap"] | None = None  # Given, the one row is this sum.

    @classmethod
    def of(cls, wins: Float[Array, "round gap"], features: int = 1) -> "Dense":
        cells = jnp.asarray(np.flatnonzero(np.tri(len(wins))).astype(np.int32))
        if len(cells) > (most := max(_MAX_DENSE // features, 1)):
            cells = jnp.sort(take(cells, lax.top_k(take(wins.ravel(), cells), most)[1]))
        rows = jnp.arange(len(cells), dtype=jnp.int32)
        return cls(cells, jnp.full(wins.size, len(cells), jnp.int32).at[cells].set(rows))

    def rates(self, features: int) -> Int[Array, " feature*k"]:
        """The matrix's rows, as indices into the flattened tables."""
        first = len(self.row_of) * jnp.arange(features if self.weights is None else 1)
        return (first.astype(jnp.int32)[:, None] + self.cells[None]).ravel()


class Information(NamedTuple):
    cells: Float[Array, " (k+1)*(k+1) *feature_pair"]  # Adding its transpose completes it.
    mixed: Float[Array, "k+1 *feature extra"]
    extras: Float[Array, "extra extra"]

    @classmethod
    def zero(cls, _: Block | None, parameters: Parameters, dense: Dense) -> "Information":
        rows, extras = (
            len(dense.cells) + 1,
            parameters.organic_rate.size + FreeDelay(parameters.delay).size,
        )
        features = parameters.features if dense.weights is None else ()
        pairs = (d * (d + 1) // 2 for d in features)
        shapes = (rows**2, *pairs), (rows, *features, extras), (extras, extras)
        return cls(*(jnp.zeros(shape, parameters.beta.dtype) for shape in shapes))

    def add(self, block: Block, parameters: Parameters, dense: Dense) -> "Information":
        return fold_causes(block, parameters, functools.partial(_add_page, dense), self)

    def _by_pair(
        self,
    ) -> tuple[Float[Array, "k k feature_pair"], Int[np.ndarray, "feature feature"]]:
        rows, features = len(self.mixed), self.mixed.size // len(self.mixed) // len(self.extras)
        pair = np.zeros((features, features), np.int32)
        pair[np.tril_indices(features)] = np.arange(self.cells.size // rows**2)
        return self.cells.reshape(rows, rows, -1)[:-1, :-1], np.maximum(pair, pair.T)

    def matrix(self) -> Float[Array, "row+extra row+extra"]:
        sums, pairs = self._by_pair()
        cells = sums[..., pairs].transpose(2, 0, 3, 1).reshape(len(pairs) * len(sums), -1)
        mixed = self.mixed[:-1].reshape(len(sums), len(pairs), -1).swapaxes(0, 1)
        mixed = mixed.reshape(len(cells), -1)
        return jnp.block([[cells + cells.T, mixed], [mixed.T, self.extras]])

    def pooled(self) -> Float[Array, "feature feature"]:
        """Within a cell, summed over the cells."""
        sums, pairs = self._by_pair()
        return 2 * jnp.trace(sums)[pairs]


class _Pairs(NamedTuple):
    sums: Information
    rows: Int[Array, "win slot"]


def _add_page(dense: Dense, sums: Information, causes: Causes) -> Information:
    scores, horizon = extra_scores(causes), causes.block.horizon
    sums, weights = sums._replace(extras=sums.extras + dot(scores.T, scores)), dense.weights
    if weights is not None:
        pull = causes.fold(
            lambda x, cause: x + cause.pull * table_at(weights, cause.cell, causes.features),
            jnp.zeros_like(causes.inverse),
        )
        cells, mixed = (
            sums.cells.at[0].add(dot(pull, pull) / 2),
            sums.mixed.at[0].add(dot(pull, scores)),
        )
        return sums._replace(cells=cells, mixed=mixed)

    products = None
    if causes.features is not None:
        one, other = np.tril_indices(len(causes.features))
        products = causes.features[one] * causes.features[other]
    crossed = by_feature(scores, causes.features)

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
            return add_at(cells, first + row(rows, j), by_feature(product, products))

        cells = repeat_small(k + 1, horizon, add_pair, pairs.sums.cells)
        pull = jnp.expand_dims(cause.pull, tuple(range(1, crossed.ndim)))
        mixed = add_at(pairs.sums.mixed, row(rows, k), pull * crossed)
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
