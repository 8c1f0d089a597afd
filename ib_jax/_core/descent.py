"""Preconditioned L-BFGS with bounds, for sums over millions of terms.

The caller owns the loop: it evaluates `search.trial`, and hands the result to `advance`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Bool, Float, Int

from ib_jax._core.numerics import ratio
from ib_jax._core.xla import dot, set_at, take

_MEMORY = 10


class Point(NamedTuple):
    """The objective at a trial, and how far the next step may go from there."""

    value: Float[Array, ""]
    gradient: Float[Array, " n"]
    curvature: Float[Array, " n"]  # Near the Hessian's diagonal, and positive.
    low: Float[Array, " n"]
    high: Float[Array, " n"]

    def alone(self) -> Float[Array, " n"]:
        """Each coordinate's best step, if the others stayed."""
        return jnp.clip(-self.gradient / self.curvature, self.low, self.high)


class Metric(NamedTuple):
    """The Cholesky factor of the Hessian, scaled to a unit diagonal, among some coordinates."""

    among: Int[Array, " k"]
    factor: Float[Array, "k k"]


class Search(NamedTuple):
    spent: Int[Array, ""]  # Evaluations.
    x: Float[Array, " n"]
    at: Point
    step: Float[Array, " n"]
    steps: Float[Array, "memory n"]  # The last ones, and the changes of gradient over them.
    changes: Float[Array, "memory n"]

    @classmethod
    def start(cls, x: Array) -> "Search":
        zero, memory = jnp.zeros_like(x), jnp.zeros((_MEMORY, len(x)), x.dtype)
        nowhere = Point(jnp.full((), jnp.inf, x.dtype), zero, zero + 1, zero, zero)
        return cls(jnp.int32(0), x, nowhere, zero, memory, memory)

    @property
    def trial(self) -> Array:
        return self.x + self.step

    @property
    def gain(self) -> Array:
        """What the next step should gain."""
        return -dot(self.step, self.at.gradient) / 2


def advance(search: Search, found: Point, metric: Metric | None = None) -> Search:
    """Move to the trial and propose the next, or else try a shorter step."""
    slope, new_slope = dot(search.step, search.at.gradient), dot(search.step, found.gradient)
    # Near the optimum, rounding hides changes of the value, so trust the slopes there.
    noise = 16 * jnp.finfo(slope.dtype).eps * jnp.abs(found.value)
    falls = found.value <= search.at.value + 1e-4 * slope - noise
    level = (found.value <= search.at.value + noise) & (new_slope <= -0.9 * slope)
    accept = (falls | level) & jnp.isfinite(found.value) & jnp.isfinite(new_slope)

    def move() -> Search:
        steps = jnp.concatenate([search.step[None], search.steps[:-1]])
        change = found.gradient - search.at.gradient
        changes = jnp.concatenate([change[None], search.changes[:-1]])
        step = _propose(found, steps, changes, metric)
        return Search(search.spent, search.trial, found, step, steps, changes)

    after = lax.cond(accept, move, lambda: search._replace(step=0.3 * search.step))
    return after._replace(spent=search.spent + 1)


def _propose(at: Point, steps: Array, changes: Array, metric: Metric | None) -> Array:
    """A coordinate that would meet its bound alone goes there. The rest share a Newton step."""
    alone = at.alone()
    free = (alone > at.low) & (alone < at.high)
    direction = _direction(at, free, steps * free[None].astype(steps.dtype), changes, metric)
    clipped = jnp.clip(direction, at.low, at.high)
    step = jnp.where(free, clipped, alone)
    # Clipping can spoil a direction, and then the plain one is still downhill.
    return jnp.where(dot(clipped, at.gradient) <= dot(direction, at.gradient) / 10, step, alone)


def _direction(
    at: Point, free: Bool[Array, " n"], steps: Array, changes: Array, metric: Metric | None
) -> Array:
    """The two-loop recursion, as two triangular systems. A pair with no curvature does nothing."""
    changes = jnp.where(free[None], changes, 0)
    products = dot(steps, changes.T)
    curved = jnp.diagonal(products) > 0
    products = jnp.where(
        curved[:, None] & curved[None], products, jnp.eye(_MEMORY, dtype=steps.dtype)
    )

    def solve(right: Array, transpose: bool) -> Array:
        return lax.linalg.triangular_solve(
            products, jnp.where(curved, right, 0), left_side=True, lower=True, transpose_a=transpose
        )

    downhill = jnp.where(free, -at.gradient, 0)
    alpha = solve(dot(steps, downhill), False)
    scale = jnp.where(free, lax.rsqrt(at.curvature), 0)
    scaled = scale * (downhill - dot(alpha, changes))
    if metric is not None:
        solved = cho_solve((metric.factor, True), take(scaled, metric.among))
        scaled = set_at(scaled, metric.among, solved)
    guess = scale * scaled
    return guess + dot(solve(jnp.diagonal(products) * alpha - dot(changes, guess), True), steps)


def correlation_factor(matrix: Float[Array, "k k"], kept: Float[Array, " k"]) -> Array:
    """A `Metric`'s factor, keeping this share of each coordinate's correlations."""
    scale = kept * ratio(1.0, jnp.sqrt(jnp.diagonal(matrix)))
    eye = jnp.eye(len(matrix), dtype=matrix.dtype)
    factor = jnp.linalg.cholesky(jnp.where(eye > 0, 1, matrix * scale[:, None] * scale[None]))
    return jnp.where(jnp.isnan(factor).any(), eye, factor)
