"""The curvature of the log posterior, as blocks on the diagonal and correlations between them.

A block is one unbounded coordinate, or the coefficients of one bounded cell. If W @ W.T is the
inverse of each block, the covariance is W @ inverse(C) @ W.T. A cell's block is exact, since
every pass sums it. The correlations C change slowly, so a sample measures them, and not often.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from ib_jax.estimators.likelihood.bounds import RIDGE, Matrices, inverse_root, times


class BlockDiagonal(NamedTuple):
    scalars: Float[Array, " scalar"]
    cells: Matrices

    def split(self, x: Float[Array, " x ..."]) -> tuple[Array, Float[Array, "cell feature ..."]]:
        size = len(self.scalars)
        return x[:size], x[size:].reshape(-1, self.cells.shape[1], *x.shape[1:])

    def times(self, x: Float[Array, " x ..."]) -> Float[Array, " x ..."]:
        """`x` may stop short of the last cells."""
        scalars, cells = self.split(x)
        scalars = scalars * jnp.expand_dims(self.scalars, tuple(range(1, x.ndim)))
        cells = times(self.cells[: len(cells)], cells).reshape(-1, *x.shape[1:])
        return jnp.concatenate([scalars, cells])

    def plus(self, other: "BlockDiagonal") -> "BlockDiagonal":
        """`other` may have more cells."""
        cells = self.cells + other.cells[: len(self.cells)]
        return BlockDiagonal(self.scalars + other.scalars, cells)

    @property
    def T(self) -> "BlockDiagonal":
        return BlockDiagonal(self.scalars, self.cells.mT)

    def inverse_root(self) -> "BlockDiagonal":
        scalars = inverse_root(self.scalars[:, None, None])[:, 0, 0]
        return BlockDiagonal(scalars, inverse_root(self.cells))

    @classmethod
    def of(cls, matrix: Float[Array, "k k"], scalars: int, width: int) -> "BlockDiagonal":
        """The blocks on a matrix's diagonal."""
        index = np.arange(scalars, len(matrix), dtype=np.int32).reshape(-1, width)
        return cls(jnp.diagonal(matrix)[:scalars], matrix[index[:, :, None], index[:, None]])


class Correlations(NamedTuple):
    """C = upper.T @ upper, among the first coordinates. The others are taken to have none."""

    upper: Float[Array, "k k"]
    ridge: Float[Array, ""]

    @classmethod
    def of(cls, matrix: Float[Array, "k k"], added: BlockDiagonal) -> "Correlations":
        """Of `matrix` with blocks `added` to its diagonal."""
        scalars, width = len(added.scalars), added.cells.shape[1]
        root = BlockDiagonal.of(matrix, scalars, width).plus(added).inverse_root()
        whitened = root.T.times(root.T.times(matrix).T)
        index = jnp.arange(len(matrix), dtype=jnp.int32)
        block = jnp.where(index < scalars, index, scalars + (index - scalars) // width)
        between, same = block[:, None] != block[None], index[:, None] == index[None]

        # Rounding can leave a singular matrix slightly indefinite. The ridge grows until it is not.
        def factor(last: Correlations) -> Correlations:
            ridge = 10 * last.ridge
            ridged = jnp.where(between, whitened, jnp.where(same, 1 + ridge, 0))
            return cls(lax.linalg.cholesky(ridged.T, symmetrize_input=False).T, ridge)

        def failed(last: Correlations) -> Array:
            return ~(last.upper[-1, -1] > 0) & (last.ridge < 1)

        start = cls(jnp.zeros_like(matrix), jnp.asarray(RIDGE / 10, matrix.dtype))
        return lax.while_loop(failed, factor, start)

    def whiten(self, x: Float[Array, " x ..."]) -> Float[Array, " x ..."]:
        """For vectors a and b, whiten(a) @ whiten(b) = a @ inverse(C) @ b."""
        size = len(self.upper)
        return jnp.concatenate([solve_triangular(self.upper.T, x[:size], lower=True), x[size:]])

    def solve(self, x: Float[Array, " x"]) -> Float[Array, " x"]:
        """inverse(C) @ x."""
        x, size = self.whiten(x), len(self.upper)
        solved = solve_triangular(self.upper.T, x[:size], lower=True, trans="T")
        return jnp.concatenate([solved, x[size:]])


class Posterior(NamedTuple):
    """The normal approximation to it, by its covariance."""

    root: BlockDiagonal
    correlations: Correlations

    def times(self, x: Float[Array, " x"]) -> Float[Array, " x"]:
        return self.root.times(self.correlations.solve(self.root.T.times(x)))

    def spread(self, weights: Float[Array, "x sum"]) -> Float[Array, "x sum"]:
        """S such that S.T @ S is the covariance of these weighted sums of the coordinates."""
        return self.correlations.whiten(self.root.T.times(weights))

    def variances(self) -> Float[Array, " x"]:
        """Of the coordinates that have correlations."""
        upper = self.correlations.upper
        return (self.spread(jnp.eye(len(upper), dtype=upper.dtype)) ** 2).sum(axis=0)
