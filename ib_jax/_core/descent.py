"""Descent within bounds, for sums over millions of terms: L-BFGS, or Newton's method.

The caller owns the loop: it evaluates `search.trial`, and hands the result to `advance`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Bool, Float, Int

from ib_jax._core.coupling import Coupling
from ib_jax._core.numerics import ratio
from ib_jax._core.xla import dot, set_at, take

_MEMORY, _TURNS, _RIDGE = 10, 30, 1e-4


class Point(NamedTuple):
    """The objective at a trial, and how far the next step may go from there."""

    value: Float[Array, ""]
    gradient: Float[Array, " n"]
    curvature: Float[Array, " n"]  # Near the Hessian's diagonal, and positive.
    low: Float[Array, " n"]
    high: Float[Array, " n"]
    coupling: Coupling | None = None

    def alone(self) -> Float[Array, " n"]:
        """Each coordinate's best step, or each coupled group's, if the others stayed."""
        return self._least(self.gradient)

    def nearest(self, step: Float[Array, " n"]) -> Float[Array, " n"]:
        """Within the bounds."""
        if self.coupling is None:
            return jnp.clip(step, self.low, self.high)
        return self._least(-self.bend(step))

    def bend(self, step: Float[Array, " n"]) -> Float[Array, " n"]:
        """How the step changes the gradient, within the groups."""
        root = jnp.sqrt(self.curvature)
        return root * (root * step if self.coupling is None else self.coupling.times(root * step))

    def _least(self, gradient: Array) -> Array:
        if self.coupling is None:
            return jnp.clip(-gradient / self.curvature, self.low, self.high)
        root = jnp.sqrt(self.curvature)
        low, high = self.low * root, self.high * root
        step = self.coupling.least(gradient / root, low, high)
        inside = jnp.clip(step / root, self.low, self.high)
        return jnp.where(step <= low, self.low, jnp.where(step >= high, self.high, inside))


class Metric(NamedTuple):
    """The Cholesky factor of the Hessian, scaled to a unit diagonal, among some coordinates."""

    among: Int[Array, " k"]
    factor: Float[Array, "k k"]


class Hessian(NamedTuple):
    """Among some coordinates. Its steps cost more, and bear with ones that nearly coincide."""

    among: Int[Array, " k"]
    matrix: Float[Array, "k k"]


class Search(NamedTuple):
    spent: Int[Array, ""]  # Evaluations.
    x: Float[Array, " n"]
    at: Point
    step: Float[Array, " n"]
    steps: Float[Array, "memory n"]  # The last ones, and the changes of gradient over them.
    changes: Float[Array, "memory n"]

    @classmethod
    def start(cls, x: Array, coupling: Coupling | None = None) -> "Search":
        zero, memory = jnp.zeros_like(x), jnp.zeros((_MEMORY, len(x)), x.dtype)
        nowhere = Point(jnp.full((), jnp.inf, x.dtype), zero, zero + 1, zero, zero, coupling)
        return cls(jnp.int32(0), x, nowhere, zero, memory, memory)

    @property
    def trial(self) -> Array:
        return self.x + self.step

    @property
    def gain(self) -> Array:
        """What the next step should gain."""
        return -dot(self.step, self.at.gradient) / 2


def advance(search: Search, found: Point, metric: Metric | Hessian | None = None) -> Search:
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
        newton = isinstance(metric, Hessian)
        step = _newton(found, metric) if newton else _propose(found, steps, changes, metric)  # type: ignore[arg-type]
        return Search(search.spent, search.trial, found, step, steps, changes)

    after = lax.cond(accept, move, lambda: search._replace(step=0.3 * search.step))
    return after._replace(spent=search.spent + 1)


def _propose(at: Point, steps: Array, changes: Array, metric: Metric | None) -> Array:
    """A coordinate that would meet its bound alone goes there. The rest share a Newton step."""
    alone = at.alone()
    free = (alone > at.low) & (alone < at.high)
    bound = jnp.where(free, 0, alone)
    rest = at if at.coupling is None else at._replace(gradient=at.gradient + at.bend(bound))
    direction = _direction(rest, free, steps * free[None].astype(steps.dtype), changes, metric)
    step = at.nearest(direction + bound)
    # Clipping can spoil a direction, and then the plain one is still downhill.
    return jnp.where(
        dot(step, at.gradient) <= dot(direction + bound, at.gradient) / 10, step, alone
    )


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
    if at.coupling is not None:
        scaled = at.coupling.apply(onto := at.coupling.onto(free), scaled)
    if metric is not None:
        solved = cho_solve((metric.factor, True), take(scaled, metric.among))
        scaled = set_at(scaled, metric.among, solved)
    if at.coupling is not None:
        scaled = at.coupling.apply(onto.mT, scaled)
    guess = scale * scaled
    return guess + dot(solve(jnp.diagonal(products) * alpha - dot(changes, guess), True), steps)


class _Interior(NamedTuple):
    turn: Int[Array, ""]
    room: Float[Array, " k"]  # Above the lower bound.
    push: Float[Array, " k"]  # The bound's multiplier.


def _newton(at: Point, hessian: Hessian) -> Array:
    """The least of the quadratic model above the lower bounds, by a primal-dual interior method."""
    gradient, curvature, low, high = (take(x, hessian.among) for x in at[1:5])
    free = (high > low) & (jnp.diagonal(hessian.matrix) > 0)
    scale = lax.rsqrt(jnp.maximum(jnp.diagonal(hessian.matrix), curvature))
    eye = jnp.eye(len(scale), dtype=scale.dtype)
    coupled = jnp.where(
        free[:, None] & free[None], hessian.matrix * scale[:, None] * scale[None], 0
    )
    matrix = jnp.where(eye > 0, 1 + _RIDGE, coupled)
    gradient, floor = jnp.where(free, gradient * scale, 0), jnp.where(free, low / scale, -1)

    def improve(last: _Interior) -> _Interior:
        target = (last.room * last.push).mean() / 10 / last.room
        factor = jnp.linalg.cholesky(matrix + jnp.diag(last.push / last.room))
        move = cho_solve((factor, True), target - gradient - dot(matrix, floor + last.room))
        change = target - last.push * (1 + move / last.room)
        reach = jnp.minimum(
            0.99 / jnp.maximum(jnp.max(-move / last.room), jnp.max(-change / last.push)).clip(1e-9),
            1,
        )
        return _Interior(last.turn + 1, last.room + reach * move, last.push + reach * change)

    def going(last: _Interior) -> Array:
        return (last.turn < _TURNS) & ((last.room * last.push).mean() > 1e-7)

    start = _Interior(jnp.int32(0), jnp.maximum(-floor, 1), 1 + jnp.abs(gradient))
    step = (floor + lax.while_loop(going, improve, start).room) * scale
    step /= jnp.maximum(jnp.max(jnp.where(free, step / high, 0)), 1)
    usable = free & jnp.isfinite(step).all()
    return set_at(
        at.alone(),
        hessian.among,
        jnp.where(usable, jnp.maximum(step, low), take(at.alone(), hessian.among)),
    )


def correlation_factor(
    matrix: Float[Array, "k k"], kept: Float[Array, " k"], coupling: Coupling | None = None
) -> Array:
    """A `Metric`'s factor, keeping this share of each coordinate's correlations."""
    scale = ratio(1.0, jnp.sqrt(jnp.diagonal(matrix)))
    eye = jnp.eye(len(matrix), dtype=matrix.dtype)
    matrix = matrix * scale[:, None] * scale[None]
    if coupling is not None:
        whitener, kept = coupling.whitener(scale > 0), coupling.reach(kept)
        matrix = coupling.apply(whitener, coupling.apply(whitener, matrix).T)
    kept = jnp.where(scale > 0, kept, 0)
    factor = jnp.linalg.cholesky(matrix * kept[:, None] * kept[None] + jnp.diag(1 - kept**2))
    return jnp.where(jnp.isnan(factor).any(), eye, factor)
