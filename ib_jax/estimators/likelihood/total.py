"""The total effect: signed, clustered by user, and averaged over the delay's scale.

The model is fitted without bounds under each component of the prior in `delay_scale`. Each fit
starts from the last. Where the data fix the delay, a component hardly moves it, and needs no pass.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag
from jaxtyping import Float, Int

from ib_jax._core import checks
from ib_jax._core.schedule import add_up, loop, when
from ib_jax._core.xla import ANY_SIZE, dot, light_jit
from ib_jax.estimators.delay_scale import COMPONENTS, SPREAD, Scales, Stretch
from ib_jax.estimators.free_delay import FreeDelay
from ib_jax.estimators.likelihood import priors
from ib_jax.estimators.likelihood.data import Data
from ib_jax.estimators.likelihood.design import Coefficients, Design
from ib_jax.estimators.likelihood.diagnostics import CRITICAL, Diagnostics, Test, diagnose
from ib_jax.estimators.likelihood.priors import Basis
from ib_jax.estimators.likelihood.problem import Problem
from ib_jax.estimators.likelihood.solver import Fit, Search, maximise, posterior, propose

TOLERANCE = 1.0
"""Given its delay the model is linear, so that a step of one standard error is all but exact."""
# A component with a thousandth of the best one's weight is not worth a pass. One with under a
# twentieth takes the inflation of the last.
_NEGLIGIBLE, _MINOR = math.log(1000), math.log(20)
_step = functools.partial(light_jit, most=ANY_SIZE)


def delay_basis(free: FreeDelay, stretch: Stretch) -> Basis:
    """The prior of a delay's offsets within a component. The last coordinate is the log scale.

    The others change the shape alone: each field as a whole, its departures from round to round,
    and a random walk along the bins of a histogram.
    """
    roots, scales = [np.zeros((0, 0))], []
    for name, size in free.sizes.items():
        if name in free.start.vectors:
            roots.append(np.tri(size))
            scales.append(np.ones(size, int))
        else:
            roots.append(
                np.hstack([np.ones((size, 1)), (np.eye(size) - 1 / size)[:, : size * (size > 1)]])
            )
            scales.append(np.arange(roots[-1].shape[1]).clip(0, 1))
    shape = block_diag(*(jnp.asarray(root, checks.float_type()) for root in roots))
    shape -= jnp.outer(stretch.direction, dot(stretch.gradient, shape))
    matrix = jnp.hstack([shape, SPREAD * stretch.direction[:, None]])
    return Basis(matrix, np.append(priors.numbered(scales), 0))


def floor_for(rate: Array, conversions: Array, columns: int) -> Float[Array, ""]:
    """About the standard error of a fitted intensity. Weights that fell below it would be noise."""
    return rate * jnp.minimum(jnp.sqrt(columns / jnp.maximum(conversions, 1)), 1)


class Components(NamedTuple):
    """The posterior under each, of some sums of the coordinates. The first sum is the total."""

    log_evidence: Float[Array, " component"]
    mean: Float[Array, "component sum"]
    covariance: Float[Array, "component sum sum"]  # Clustered by user.
    inflation: Float[Array, " component"]  # By which the clustering multiplied it.
    converged: Float[Array, " component"]


class Total(NamedTuple):
    mean: Float[Array, " sum"]
    covariance: Float[Array, "sum sum"]
    scale_variance: Float[Array, ""]  # Of the delay's log scale, between the components.
    converged: Array
    is_seen: Array  # Whether the likeliest component shows an effect of either sign beyond chance.
    best: Fit  # Under the likeliest component, like the following.
    diagnostics: Diagnostics
    delay_test: Test
    inflation: Float[Array, ""]
    floor: Float[Array, ""]


class _Sweep(NamedTuple):
    number: Int[Array, ""]
    going: Array
    first: Fit
    fit: Fit
    diagnostics: Diagnostics
    components: Components
    best: tuple[Fit, Diagnostics]


def average(data: Data, problem: Problem, start: Fit, scales: Scales, sums: Array) -> Total:
    """`sums` [x, sum] has the weights of the coordinates. For a `program`."""

    def fit_component(sweep: _Sweep) -> _Sweep:
        index, mean, fit, goes_on = _next(sweep, problem, scales)
        component = problem.replace(mean=mean)

        def summarise(fit: Fit) -> _Summary:
            return _summarise(fit, component, scales, sums, sweep.components, index)

        # The first step needs no pass, and shows whether the component could have any weight.
        fit = when(goes_on, lambda fit: propose(fit, component), fit)
        going = _is_worth_fitting(fit.search, summarise(fit), goes_on)
        fit = maximise(data, component, fit._replace(search=fit.search._replace(going=going)))
        summary = summarise(fit)

        def measure(_: Diagnostics) -> Diagnostics:
            at = data.design, fit.search.coefficients, problem.floor, summary.influence
            return add_up(diagnose, data.parts, *at)

        diagnostics = when(summary.is_new, measure, sweep.diagnostics)
        return _close(sweep, index, fit, summary, diagnostics, scales, data.conversions)

    sweep = _begin(data.design, start, sums)
    sweep = loop(lambda sweep: sweep.going, fit_component, sweep)
    return _mix(sweep.components, scales, *sweep.best, problem.floor)


@_step
def _begin(design: Design, start: Fit, sums: Array) -> _Sweep:
    blank = Diagnostics.zero(design, start.search.coefficients)
    zero, mean = (
        jnp.zeros(COMPONENTS, sums.dtype),
        jnp.zeros((COMPONENTS, sums.shape[1]), sums.dtype),
    )
    components = Components(zero - np.inf, mean, mean[:, None] * mean[..., None], zero, zero)
    return _Sweep(jnp.int32(0), jnp.bool_(True), start, start, blank, components, (start, blank))


@_step
def _next(sweep: _Sweep, problem: Problem, scales: Scales) -> tuple[Array, Array, Fit, Array]:
    """Which component comes next, its prior mean, its start, and whether one came before it.

    The sweep goes from the starting delay to the slowest, and then from the start to the quickest.
    The priors' scales stay as the first fit learnt them, so that the evidence can be compared.
    """
    number, nearest = sweep.number, jnp.argmin(jnp.abs(scales.shift)).astype(jnp.int32)
    index = jnp.where(number <= nearest, nearest - number, number)
    mean = problem.mean.at[problem.num_dense - 1].set(scales.shift[index] / SPREAD)
    fit = jax.tree.map(functools.partial(jnp.where, number == nearest + 1), sweep.first, sweep.fit)
    search = fit.search._replace(passes=jnp.int32(0), learning=number == 0)
    return index, mean, fit._replace(search=search), number > 0


class _Summary(NamedTuple):
    log_evidence: Float[Array, ""]
    mean: Float[Array, " sum"]
    covariance: Float[Array, "sum sum"]
    influence: Coefficients  # A score's product with this is its effect on the total.
    counts: Array  # Whether its weight is not negligible.
    is_new: Array  # Whether it has moved, and counts enough for diagnostics of its own.


@_step
def _is_worth_fitting(search: Search, summary: _Summary, goes_on: Array) -> Array:
    return search.going & (summary.counts | ~goes_on)


@_step
def _summarise(
    fit: Fit, problem: Problem, scales: Scales, sums: Array, earlier: Components, index: Array
) -> _Summary:
    """The evidence is the likelihood with the total integrated out, under a flat prior.

    The other coordinates are profiled out. By chance alone they would add half a unit for each
    effective degree of freedom, of which a quick delay leaves more, so that is taken off.
    """
    search, found = fit.search, posterior(fit, problem)
    precision, spread = problem.prior_precision(search.scales), found.spread(sums)
    penalty = dot(precision, (search.trial - problem.mean) ** 2)
    freedom = (1 - precision * found.variances()).sum()
    volume = jnp.log(jnp.maximum((spread[:, 0] ** 2).sum(), jnp.finfo(sums.dtype).tiny))
    log_evidence = fit.log_likelihood(problem) + (volume - penalty - freedom) / 2
    influence = jax.jvp(problem.coefficients, (search.trial,), (found.times(sums[:, 0]),))[1]
    best = (earlier.log_evidence + scales.log_prior).max()
    behind = best - log_evidence - scales.log_prior[index]
    flags = behind < _NEGLIGIBLE, (behind < _MINOR) & (search.passes > 0)
    return _Summary(log_evidence, dot(search.trial, sums), dot(spread.T, spread), influence, *flags)


@_step
def _close(
    sweep: _Sweep,
    index: Array,
    fit: Fit,
    summary: _Summary,
    diagnostics: Diagnostics,
    scales: Scales,
    conversions: Array,
) -> _Sweep:
    inflation = diagnostics.inflation(summary.covariance[0, 0], conversions)
    converged = fit.search.converged.astype(inflation.dtype)
    own = summary.log_evidence, summary.mean, inflation * summary.covariance, inflation, converged
    components = jax.tree.map(lambda x, y: x.at[index].set(y), sweep.components, Components(*own))
    is_best = jnp.argmax(components.log_evidence + scales.log_prior).astype(jnp.int32) == index
    best = jax.tree.map(lambda a, b: jnp.where(is_best, a, b), (fit, diagnostics), sweep.best)
    first = jax.tree.map(functools.partial(jnp.where, sweep.number == 0), fit, sweep.first)
    return _Sweep(
        sweep.number + 1, sweep.number + 1 < COMPONENTS, first, fit, diagnostics, components, best
    )


@_step
def _mix(
    found: Components, scales: Scales, best: Fit, diagnostics: Diagnostics, floor: Array
) -> Total:
    """Where users differ, a likelihood ratio overstates the evidence as a variance does."""
    likeliest = jnp.argmax(found.log_evidence + scales.log_prior)
    inflation = found.inflation[likeliest]
    is_seen = found.mean[likeliest, 0] ** 2 > CRITICAL**2 * found.covariance[likeliest, 0, 0]
    weights = scales.weights((found.log_evidence - found.log_evidence.max()) / inflation)
    mean = dot(weights, found.mean)
    apart = found.mean - mean[None]
    covariance = (weights[:, None, None] * found.covariance).sum(axis=0)
    covariance += dot(apart.T * weights[None], apart)
    converged = dot(weights, found.converged) > 0.99
    test = diagnostics.test_delay(best.search.coefficients, inflation)
    scale_variance = dot(weights, (scales.shift - dot(weights, scales.shift)) ** 2)
    return Total(
        mean,
        covariance,
        scale_variance,
        converged,
        is_seen,
        best,
        diagnostics,
        test,
        inflation,
        floor,
    )
