"""The posterior of the delay, as one Laplace approximation for each component of its prior.

The pooled equations are normal with unit variance. Their means are a common effect, which has a
flat prior, plus a normal departure in each equation. Both are integrated out.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import block_diag, solve_triangular
from jaxtyping import Bool, Float, Int

from ib_jax._core.numerics import ratio
from ib_jax._core.xla import dot
from ib_jax.delays import Delay
from ib_jax.estimators.delay_scale import SPACING, SPREAD, Scales, Stretch
from ib_jax.estimators.free_delay import FreeDelay
from ib_jax.estimators.holdout.algebra import by_block
from ib_jax.estimators.holdout.equations import Equations, Seen, norms
from ib_jax.estimators.random_effects import DEPARTURE, integrate_departures

_TOLERANCE = 0.02  # The search stops at a step of this many standard errors.
_MAX_STEPS = 50


class Component(NamedTuple):
    """The fit under one component of the prior. A factor F stands for the covariance F F'."""

    log_evidence: Float[Array, ""]  # With the common effect at its best value.
    common_se: Float[Array, ""]  # That effect's error as a total, up to a constant factor.
    converged: Bool[Array, ""]
    offsets: Float[Array, " offset"]
    offset_factor: Float[Array, "offset normal"]
    seen: Seen
    beta: Float[Array, " row"]
    beta_factor: Float[Array, "row normal"]  # What the offsets' uncertainty adds.
    influence: Float[Array, " row"]
    variance: Float[Array, ""]  # Of the total, apart from what `beta_factor` adds.


class Posterior(NamedTuple):
    start: Delay
    weights: Float[Array, " component"]
    components: Component  # Stacked.
    log_evidence: Float[Array, ""]  # Of the family of delays.
    converged: Bool[Array, ""]

    def mode(self) -> Component:
        """The most probable component."""
        return jax.tree.map(lambda leaf: leaf[jnp.argmax(self.weights)], self.components)


def fit_delay(equations: Equations, start: Delay, given: Any) -> Posterior:
    """`given` says whether the user gave `start`, and not just its family."""
    free, design = FreeDelay(start), equations.design
    stretch = Stretch.of(free, len(design.held))
    scales = Scales.of(stretch.log_scale, design.follow_up(), given)
    prior = _prior_factor(free, stretch)
    # One at a time, since each holds a matrix of all the cells and calls LAPACK.
    fits = lax.map(
        lambda shift: _fit_component(equations, free, shift * stretch.direction, prior),
        scales.shift,
    )
    # Integrating out the common effect, which has a flat prior, leaves its error as a factor.
    weights = scales.weights(fits.log_evidence + jnp.log(fits.common_se))
    # Between families that factor is left out: it would reward the one that can hide the most.
    failed = ~jnp.isfinite(fits.log_evidence)
    evidence = jax.nn.logsumexp(jnp.where(failed, -jnp.inf, scales.log_prior + fits.log_evidence))
    # A component this light moves the result by less than the tolerance, at one error's distance.
    converged = (fits.converged | (weights < _TOLERANCE)).all()
    # A failed component has no weight, but its NaN would still spoil a weighted sum.
    fits = jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, jnp.zeros_like(x)), fits)
    return Posterior(start, weights, fits, evidence, converged)


def _prior_factor(free: FreeDelay, stretch: Stretch) -> Float[Array, "offset normal"]:
    """About a component's centre, the offsets are this matrix times standard normal variables.

    The first variable stretches the delay. The others change its shape and keep its scale, each
    with a standard deviation of a factor of two: for a parameter in one round, or for a histogram's
    bin beside its neighbour.
    """
    blocks = [
        np.tri(size) if name in free.start.vectors else np.eye(size)
        for name, size in free.sizes.items()
    ]
    shape = DEPARTURE * block_diag(np.zeros((0, 0)), *blocks).astype(stretch.direction.dtype)
    shape -= jnp.outer(stretch.direction, dot(stretch.gradient, shape))
    return jnp.concatenate([SPREAD * stretch.direction[:, None], shape], axis=1)


class _Point(NamedTuple):
    """The log posterior at these values of the normal variables, and its derivatives in them."""

    normals: Float[Array, " normal"]
    log_posterior: Float[Array, ""]
    score: Float[Array, " normal"]
    factor: Float[Array, "normal normal"]  # Of the inverse of the information.
    seen: Seen
    beta: Float[Array, " row"]
    beta_slopes: Float[Array, "row normal"]
    residual_slopes: Float[Array, "round feature bin normal"]

    @classmethod
    def at(cls, normals: Array, equations: Equations, build: Callable[[Array], Delay]) -> "_Point":
        def model(normals: Array) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
            seen = equations.seen(build(normals))
            beta = equations.beta(seen)
            free = equations.round_counts - equations.signal(seen, beta)
            common = equations.common_residual(seen, beta)
            scatter = ((common - free) * (common + free)).sum()
            shrinkage, deviance = integrate_departures(scatter, equations.rank - 1)
            log_posterior = -((free**2).sum() + deviance + dot(normals, normals)) / 2
            # Beta is partly noise, which would claim to know the delay. So the information is that
            # of the residual at the effects' posterior mean.
            residual = free + lax.stop_gradient(shrinkage) * (common - free)
            return (log_posterior, beta, residual), (log_posterior, seen, beta)

        derivatives, (log_posterior, seen, beta) = jax.jacfwd(model, has_aux=True)(normals)
        score, beta_slopes, slopes = derivatives
        # A round's effect absorbs any change along its own direction (Kaufman's approximation).
        direction = ratio(seen, norms(seen))[:, None, :, None]
        slopes -= direction * (direction * slopes).sum(axis=2, keepdims=True)
        factor = _covariance_factor(slopes.reshape(-1, len(normals)))
        return cls(normals, log_posterior, score, factor, seen, beta, beta_slopes, slopes)

    def covariance_times(self, x: Float[Array, " normal"]) -> Float[Array, " normal"]:
        return dot(self.factor, dot(x, self.factor))


def _covariance_factor(slopes: Float[Array, "residual normal"]) -> Float[Array, "normal normal"]:
    """The triangular F for which F F' is the inverse of the information."""
    information, eye = dot(slopes.T, slopes), jnp.eye(slopes.shape[1], dtype=slopes.dtype)
    # This bounds the rounding error, which could make the matrix indefinite.
    rounding = len(eye) * jnp.finfo(eye.dtype).eps * information * eye
    return solve_triangular(jnp.linalg.cholesky(information + eye + rounding), eye, lower=True).T


class _Search(NamedTuple):
    steps: Int[Array, ""]
    best: _Point
    length: Float[Array, ""]  # The multiple of the scoring step to try next.

    def distance(self) -> Array:
        """That of the next step, in standard errors."""
        return self.length * jnp.linalg.norm(dot(self.best.score, self.best.factor))

    def converged(self) -> Array:
        return (self.steps > 0) & (self.distance() < _TOLERANCE)


def _find_mode(evaluate: Callable[[Array], _Point], prior: Array) -> _Search:
    """Fisher scoring, with Barzilai and Borwein's step length. A step that fails is halved."""

    def advance(search: _Search) -> _Search:
        step = search.length * search.best.covariance_times(search.best.score)
        trial = evaluate(search.best.normals + step)
        curvature = dot(step, search.best.score - trial.score)
        length = jnp.where(curvature > 0, ratio(search.distance() ** 2, curvature), 1)
        # The model is linear over about one spacing of the scales, so no offset moves further.
        reach = jnp.abs(dot(prior, trial.covariance_times(trial.score))).max(initial=0)
        moved = _Search(search.steps + 1, trial, jnp.minimum(length, SPACING / reach))
        stayed = _Search(search.steps + 1, search.best, search.length / 2)
        better = (search.steps == 0) | (trial.log_posterior > search.best.log_posterior)
        return jax.tree.map(functools.partial(jnp.where, better), moved, stayed)

    def going(search: _Search) -> Array:
        return ~search.converged() & (search.steps < _MAX_STEPS)

    # The first step has no length, and so evaluates the component's centre.
    shapes = jax.eval_shape(evaluate, jnp.zeros(prior.shape[1], prior.dtype))
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    return lax.while_loop(going, advance, _Search(jnp.int32(0), blank, jnp.zeros((), prior.dtype)))


def _fit_component(equations: Equations, free: FreeDelay, centre: Array, prior: Array) -> Component:
    @jax.jit  # So that it is traced once.
    def evaluate(normals: Array) -> _Point:
        return _Point.at(normals, equations, lambda x: free.build(centre + dot(prior, x)))

    search = _find_mode(evaluate, prior)
    mode, seen = search.best, search.best.seen
    total_slopes = dot(equations.exposure(seen), mode.beta_slopes)
    timing = -dot(mode.residual_slopes, mode.covariance_times(total_slopes))
    influence = equations.influence(seen, timing)
    return Component(
        log_evidence=mode.log_posterior + jnp.log(jnp.diagonal(mode.factor)).sum(),
        common_se=ratio(equations.design.wins.sum(axis=1, keepdims=True), norms(seen)).sum(),
        converged=search.converged(),
        offsets=centre + dot(prior, mode.normals),
        offset_factor=dot(prior, mode.factor),
        seen=seen,
        beta=mode.beta,
        beta_factor=dot(mode.beta_slopes, mode.factor),
        influence=influence,
        variance=dot(influence, by_block(equations.noise(seen), influence)),
    )
