"""Coordinates that come in small groups, which all have one correlation matrix.

A search that moved them one by one would zigzag. Every vector here is in units that give the
Hessian a unit diagonal.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jaxtyping import Bool, Float

from ib_jax._core.xla import dot

_TURNS = 3


class Coupling(NamedTuple):
    """Of the first k * n coordinates: member i of group j is coordinate i * n + j."""

    correlation: Float[Array, "k k"]
    groups: Float[Array, "n 0"]  # Only its shape counts.

    @classmethod
    def of(cls, correlation: Float[Array, "k k"], groups: int) -> "Coupling":
        return cls(correlation, jnp.zeros((groups, 0), correlation.dtype))

    def _grouped(self, x: Array) -> Array:
        k, n = len(self.correlation), len(self.groups)
        return x[: k * n].reshape(k, n, -1).swapaxes(0, 1)

    @staticmethod
    def _put(x: Array, grouped: Float[Array, "n k m"]) -> Array:
        flat = grouped.swapaxes(0, 1).reshape(-1, *x.shape[1:])
        return jnp.concatenate([flat, x[len(flat) :]])

    def times(self, x: Float[Array, " coordinate"]) -> Array:
        return self._put(x, dot(self.correlation[None], self._grouped(x)))

    def inflation(self, size: int) -> Float[Array, " coordinate"]:
        """Of each coordinate's variance, by the rest of its group."""
        own = jnp.repeat(jnp.diagonal(jnp.linalg.inv(self.correlation)), len(self.groups))
        return jnp.pad(own, (0, size - len(own)), constant_values=1)

    def whitener(self, free: Bool[Array, " coordinate"]) -> Float[Array, "n k k"]:
        """The inverse Cholesky factor among each group's free members."""
        free, eye = self._grouped(free), np.eye(len(self.correlation), dtype=self.groups.dtype)
        matrix = jnp.where(free & free.mT, self.correlation[None], eye[None])
        lower = jnp.linalg.cholesky(matrix)
        return solve_triangular(lower, jnp.broadcast_to(eye, lower.shape), lower=True)

    def onto(self, free: Bool[Array, " coordinate"]) -> Float[Array, "n k k"]:
        """From the free members' gradient to their step, whitened as if all were free."""
        whitener = self.whitener(free)
        return dot(jnp.linalg.cholesky(self.correlation).T[None], dot(whitener.mT, whitener))

    def reach(self, x: Float[Array, " coordinate"]) -> Array:
        """The most of x in each coordinate's group, each times its correlation."""
        shares = jnp.abs(self.correlation)[None] * self._grouped(x).mT
        return self._put(x, shares.max(axis=2, keepdims=True))

    def apply(self, matrices: Float[Array, "n k k"], x: Float[Array, "coordinate ..."]) -> Array:
        return self._put(x, dot(matrices, self._grouped(x)))

    def least(self, gradient: Array, low: Array, high: Array) -> Array:
        """The step that minimises the quadratic model within the bounds, by active sets."""
        # Shared out, the steps that each member would take alone are sure to go downhill.
        ones = jnp.ones_like(gradient)
        members = self._put(ones, len(self.correlation) * self._grouped(ones))
        safe = step = jnp.clip(-gradient / members, low, high)
        slope = gradient + self.times(step)
        for _ in range(_TURNS):
            wish = step - slope
            free = (wish > low) & (wish < high)
            step = jnp.where(free, 0, jnp.clip(wish, low, high))
            whitener, rest = self.whitener(free), jnp.where(free, gradient + self.times(step), 0)
            step -= self.apply(whitener.mT, self.apply(whitener, rest))
            slope = gradient + self.times(step)
        step = jnp.clip(step, low, high)
        found, sure = (
            self._grouped(x * (gradient + self.times(x) / 2)).sum(axis=1, keepdims=True)
            for x in (step, safe)
        )
        return self._put(step, jnp.where(found <= sure, self._grouped(step), self._grouped(safe)))
