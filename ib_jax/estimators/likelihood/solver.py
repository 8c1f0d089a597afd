"""Finding the posterior mode: projected L-BFGS, preconditioned by the Fisher information.

With a fresh information matrix and no bound in the way, a step is one of Fisher scoring. L-BFGS
corrects it where the information is stale or is not the Hessian, as under a wrong delay. Bounds
are kept by the two-metric projection of Gafni and Bertsekas (1984). The search starts on a sample
of the blocks, and ends on all of them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from ib_jax._core.numerics import ratio
from ib_jax._core.schedule import add_up, loop, when
from ib_jax._core.xla import ANY_SIZE, dot, light_jit, take
from ib_jax.delays import Delay
from ib_jax.estimators.likelihood import priors
from ib_jax.estimators.likelihood.bounds import RIDGE, Matrices, Vectors, bounded_step, times
from ib_jax.estimators.likelihood.curvature import BlockDiagonal, Correlations, Posterior
from ib_jax.estimators.likelihood.data import Data
from ib_jax.estimators.likelihood.design import Coefficients
from ib_jax.estimators.likelihood.information import Information
from ib_jax.estimators.likelihood.problem import Problem
from ib_jax.estimators.likelihood.score import Sums, evaluate

_MOST_PASSES = 200
# Conversions for each parameter in the sample that measures the information. A correlation then
# has an error near 1 / sqrt(200), and a standard error one of about 1%.
_SAMPLE = 200
_FIRST_SAMPLE = 8  # How many times smaller the sample is on which the search starts.
_MEMORY = 4  # Steps. Nocedal and Wright (2006) find that 3 to 20 serve.
_RELEARN = 5  # Steps of the priors' scales for each new information matrix.


class Point(NamedTuple):
    """Where the likelihood was last evaluated and accepted."""

    x: Float[Array, " x"]
    log_likelihood: Float[Array, ""]
    score: Float[Array, " x"]
    conversions: Float[Array, ""]  # In the sample.
    # By bounded cell: the information, the exposure, and the sum over the conversions' scores.
    information: Matrices
    exposure: Vectors
    credit: Vectors
    fixed_exposure: Float[Array, " fixed"]


class Search(NamedTuple):
    point: Point
    scales: Float[Array, " scale"]  # Of the priors.
    learning: Bool[Array, ""]  # Whether they are still being learnt.
    trial: Float[Array, " x"]  # To be evaluated next. At the end, it is the solution.
    coefficients: Coefficients  # At `trial`.
    directions: Delay  # Of the offsets at `trial`.
    length: Float[Array, ""]  # The share of a full step that `trial` takes.
    gain: Float[Array, ""]  # What a full step should add to the log posterior.
    steps: Float[Array, "memory x"]  # The latest, and the fall of the score over each.
    changes: Float[Array, "memory x"]
    stride: Int[Array, ""]  # Of the sample of blocks.
    information_stride: Int[Array, ""]  # That of the sample which measures the information.
    staleness: Float[Array, ""]  # The gain since the information was measured.
    stale: Bool[Array, ""]
    passes: Int[Array, ""]
    going: Bool[Array, ""]
    converged: Bool[Array, ""]


class Metric(NamedTuple):
    """The information, as last measured."""

    matrix: Float[Array, "k k"]  # For each conversion.
    diagonal: Float[Array, " scalar"]
    correlations: Correlations


class Fit(NamedTuple):
    search: Search
    metric: Metric

    def log_likelihood(self, problem: Problem) -> Array:
        """At the solution."""
        point = self.search.point
        step = self.search.trial - point.x
        left = problem.prior_precision(self.search.scales) * (self.search.trial - problem.mean)
        return point.log_likelihood + dot(step, point.score + left) / 2


def begin(problem: Problem, x: Array, conversions: Array, blocks: int) -> Fit:
    """A search from `x` that has done nothing yet. Each device holds this many `blocks`."""
    cells = problem.split(x)[1] if problem.bounds else jnp.zeros((0, problem.width), x.dtype)
    size = min(len(x), problem.num_dense + len(problem.rows.slots) * problem.width)
    zero, memory = (
        jnp.zeros((), x.dtype),
        jnp.zeros((_MEMORY * (problem.learning is None), len(x)), x.dtype),
    )
    information = jnp.zeros((*cells.shape, problem.width), x.dtype)
    terms = jnp.zeros(problem.sizes[1], x.dtype)
    point = Point(x, zero - np.inf, 0 * x, zero, information, 0 * cells, 0 * cells, terms)
    # A sample has several blocks, in case they differ.
    wanted = conversions / (_SAMPLE * size)
    stride, last = (
        jnp.clip(k * wanted, 1, jnp.maximum(blocks // 4, 1)).astype(jnp.int32)
        for k in (_FIRST_SAMPLE, 1)
    )
    search = Search(
        point=point,
        scales=priors.first_scales(),
        learning=jnp.bool_(True),
        trial=x,
        coefficients=problem.coefficients(x),
        directions=problem.directions(x),
        length=zero + 1,
        gain=zero + np.inf,
        steps=memory,
        changes=memory,
        stride=stride,
        information_stride=last,
        staleness=zero + np.inf,
        stale=jnp.bool_(True),
        passes=jnp.int32(0),
        going=jnp.bool_(True),
        converged=jnp.bool_(False),
    )
    matrix = jnp.zeros((size, size), x.dtype)
    return Fit(search, Metric(matrix, 0 * x[: len(x) - cells.size], Correlations(matrix, zero)))


def maximise(data: Data, problem: Problem, start: Fit) -> Fit:
    """Goes on from `start` while it is `going`. For a `program`."""

    def measure(fit: Fit) -> Fit:
        search = fit.search
        sample = data.sample(_sample_stride(search.stride, search.information_stride))
        at = data.design, search.coefficients, problem.floor, problem.rows, search.directions
        return _factor(search, add_up(Information.add, sample, *at, zero=Information.zero), problem)

    def turn(fit: Fit) -> Fit:
        sums = evaluate(data, fit.search.coefficients, problem.floor, fit.search.stride)
        search = _judge(fit.search, sums, problem)
        fit = when(search.stale, measure, fit._replace(search=search))
        return propose(fit, problem)

    return loop(lambda fit: fit.search.going, turn, start)


def propose(fit: Fit, problem: Problem) -> Fit:
    """With the next step, or none. Call it on a finished fit to go on under another prior mean."""
    metric = fit.metric
    return Fit(_propose(fit.search, metric.diagonal, metric.correlations, problem), metric)


def posterior(fit: Fit, problem: Problem) -> Posterior:
    """Of a problem without bounds."""
    blocks = own_information(fit.search, fit.metric.diagonal, problem)
    return Posterior(blocks.inverse_root(), fit.metric.correlations)


def own_information(search: Search, diagonal: Array, problem: Problem) -> BlockDiagonal:
    """The blocks on the diagonal of the log posterior's curvature."""
    point, precision = search.point, problem.prior_precision(search.scales)
    scalars = diagonal * point.conversions + precision[: len(diagonal)]
    return BlockDiagonal(scalars, point.information)


def unsampled(search: Search) -> Matrices:
    """Each cell's information, times the chance that the sample lacks its conversions."""
    point, stride = search.point, _sample_stride(search.stride, search.information_stride)
    count = ratio(point.credit**2, jnp.diagonal(point.information, axis1=1, axis2=2)).mean(axis=1)
    share = search.stride.astype(count.dtype) / stride.astype(count.dtype)
    return point.information * ((1 - share) ** (count / point.credit.shape[1]))[:, None, None]


@light_jit
def _sample_stride(stride: Array, information_stride: Array) -> Array:
    return jnp.maximum(stride, information_stride)


@light_jit
def _judge(search: Search, sums: Sums, problem: Problem) -> Search:
    """Moves to the trial if it is better, and otherwise shortens the step."""
    last, x = search.point, search.trial
    cells, width = problem.cells[: len(last.exposure)], problem.width
    point = Point(
        x,
        sums.log_likelihood,
        problem.gradient(x, sums.score),
        sums.observed.conversions,
        take(sums.observed.information, cells).reshape(-1, width, width),
        take(sums.expected.gradient.cells, cells).reshape(-1, width),
        take(sums.observed.gradient.cells, cells).reshape(-1, width),
        sums.expected.gradient.fixed,
    )
    step, precision = x - last.x, problem.prior_precision(search.scales)
    before, after = (
        dot(step, at.score - precision * (at.x - problem.mean)) for at in (last, point)
    )
    rise = point.log_likelihood - last.log_likelihood
    rise -= dot(step, precision * (last.x + step / 2 - problem.mean))
    # Rounding hides a small rise in a large sum. The slopes still show it (Hager and Zhang, 2005).
    noise = 16 * jnp.finfo(x.dtype).eps * (jnp.abs(sums.observed.value) + sums.expected.value)
    better = (rise > noise) | ((rise > -noise) & (before + after > 0))
    first = last.log_likelihood == -np.inf
    accept = (first | better) & jnp.isfinite(point.log_likelihood + point.score.sum())

    def remember(memory: Array, latest: Array) -> Array:
        return jnp.where(first, 0, jnp.concatenate([latest[None], memory])[:-1])

    # The information is measured again once the search has moved by more than the sampling error
    # of its measurement, or by a standard error if it has none. The evidence always needs it.
    sample = _sample_stride(search.stride, search.information_stride) // search.stride
    allowed = jnp.where(search.stride * sample > 1, len(x) * sample, 1).astype(x.dtype)
    allowed = allowed if problem.learning is None else allowed - np.inf
    staleness = search.staleness + jnp.where(first, 0, jnp.maximum(before + after, 0) / 2)
    # Without the memory of L-BFGS, a step that overshot shortens the next by the secant rule.
    secant = jnp.clip(search.length * ratio(before, jnp.maximum(before - after, 0), 1.0), 1 / 4, 1)
    moved = search._replace(
        point=point,
        length=jnp.where(first | (len(search.steps) > 0), 1, secant),
        steps=remember(search.steps, step),
        changes=remember(search.changes, last.score - point.score),
        staleness=staleness,
        stale=staleness > allowed,
    )
    # A step that fails, as Armijo's rule finds, also shows that the information is poor.
    failed = search._replace(
        length=search.length / 4, staleness=search.staleness + np.inf, stale=jnp.bool_(False)
    )
    search = jax.tree.map(lambda a, b: jnp.where(accept, a, b), moved, failed)
    return search._replace(passes=search.passes + 1)


@light_jit
def _factor(search: Search, information: Information, problem: Problem) -> Fit:
    """The priors' scales, learnt on the quadratic model, and the metric under them."""
    point = search.point
    matrix = problem.matrix(information) / jnp.maximum(information.conversions, 1)
    diagonal = jnp.diagonal(matrix)[: len(point.x) - point.exposure.size]

    def correlations(scales: Array) -> Correlations:
        added = BlockDiagonal(problem.prior_precision(scales)[: len(diagonal)], unsampled(search))
        if problem.bounds is not None:
            blocks = _scoring_information(search, diagonal, problem)
            added = added.plus(_project(blocks, _gradient(search, problem), point, problem)[1])
        return Correlations.of(matrix * point.conversions, added)

    def relearn(_: Array, scales: Array) -> Array:
        assert problem.learning is not None
        now = search._replace(scales=scales)
        found = Posterior(
            own_information(now, diagonal, problem).inverse_root(), correlations(scales)
        )
        step = found.times(_gradient(now, problem))
        mean = point.x + step - problem.mean
        whitened = mean * jnp.sqrt(problem.precision), found.variances() * problem.precision
        # An effect varies from one impression to another in proportion to its size.
        share = problem.learning.share
        size = jnp.sqrt(dot(share, point.x + step) ** 2 + (found.spread(share) ** 2).sum())
        return priors.relearn(
            scales, problem.learning.scale, *whitened, jnp.where(share == 0, 1, size)
        )

    scales = search.scales
    if problem.learning is not None:
        turns = jnp.where(search.learning, np.int32(_RELEARN), np.int32(0))
        scales = lax.fori_loop(np.int32(0), turns, relearn, scales)
    metric = Metric(matrix, diagonal, correlations(scales))
    return Fit(search._replace(scales=scales, staleness=jnp.zeros_like(search.gain)), metric)


def _gradient(search: Search, problem: Problem) -> Float[Array, " x"]:
    """Of the log posterior."""
    point = search.point
    return point.score - problem.prior_precision(search.scales) * (point.x - problem.mean)


def _scoring_information(search: Search, diagonal: Array, problem: Problem) -> BlockDiagonal:
    """With a cell's information scaled from its credited conversions to its expected ones.

    The step is then exact for a cell that no other competes with, from however far.
    """
    blocks, point = own_information(search, diagonal, problem), search.point
    if problem.bounds is None:
        return blocks
    flat = problem.bounds.flat
    exposure, credit = dot(point.exposure, flat), dot(point.credit, flat)
    cells = blocks.cells * ratio(exposure, credit + RIDGE * exposure)[:, None, None]
    # A cell with few conversions may lack information, so it gets a little (Levenberg's damping).
    cells += jnp.where(exposure[:, None, None] > 0, problem.bounds.metric[None], 0)
    return blocks._replace(cells=cells)


def _project(
    blocks: BlockDiagonal, gradient: Array, point: Point, problem: Problem
) -> tuple[Float[Array, " x"], BlockDiagonal]:
    """Each block's own best step within the bounds, and the stiffness that holds those it meets."""
    if problem.bounds is None:
        return gradient / blocks.scalars, jax.tree.map(jnp.zeros_like, blocks)
    (dense, own), (of_dense, of_own) = problem.split(point.x), problem.split(gradient)
    normals, room = problem.bounds.normals, jnp.where(problem.bounds.positive, dense, np.inf)
    scalars = blocks.scalars[:, None, None]
    first = bounded_step(scalars, of_dense[:, None], jnp.ones_like(scalars), room[:, None])
    second = bounded_step(blocks.cells, of_own, normals, times(normals, own))
    step = jnp.concatenate([first.step.ravel(), second.step.ravel()])
    return step, BlockDiagonal(first.stiffness.ravel(), second.stiffness)


def _propose_step(
    search: Search, diagonal: Array, correlations: Correlations, problem: Problem
) -> Search:
    point, gradient = search.point, _gradient(search, problem)
    blocks = _scoring_information(search, diagonal, problem)
    own, stiffness = _project(blocks, gradient, point, problem)
    root = blocks.plus(stiffness).inverse_root()

    def unheld(step: Array) -> Array:
        """Without the directions that bounds hold."""
        return root.times(root.T.times(blocks.times(step)))

    changes = search.changes + problem.prior_precision(search.scales)[None] * search.steps
    memory = jax.vmap(unheld)(search.steps), changes
    joint = _two_loops(blocks.times(own), *memory, Posterior(root, correlations).times)
    direction = own - unheld(own) + joint

    # The likelihood is far from quadratic in the delay's offsets, so none moves by more than 1.
    length = search.length / jnp.maximum(jnp.abs(problem.offsets(direction)).max(initial=0), 1)
    step = _project(blocks, blocks.times(length * direction), point, problem)[0]
    step = jnp.where(dot(gradient, step) > 0, step, length * own)
    gain = jnp.maximum(dot(gradient, step) / length, dot(gradient, own)) / 2

    # A sample's own optimum lies about half a unit of log posterior a parameter from the whole's.
    possible = jnp.isfinite(point.log_likelihood)
    ends_sample = (search.stride > 1) & (gain < len(own) / 2) & possible
    trial = jnp.where(ends_sample, _eased(point.x + step, point, problem), point.x + step)
    # With features, a sample's solution may leave a conversion of some other user without a cause.
    retreats = ~possible & (search.passes > 1) & (search.length > 1 / 100) & bool(problem.features)
    trial = jnp.where(retreats, _towards_flat(search.trial, search.length, problem), trial)
    next_stride = jnp.where(search.stride > search.information_stride, search.information_stride, 1)
    outgrown = ends_sample & (search.stride > search.information_stride)
    search = search._replace(
        point=point._replace(log_likelihood=jnp.where(ends_sample, -np.inf, point.log_likelihood)),
        trial=trial,
        coefficients=problem.coefficients(trial),
        directions=problem.directions(trial),
        gain=jnp.where(ends_sample | ~possible, np.inf, gain),
        stride=jnp.where(ends_sample, next_stride, search.stride).astype(jnp.int32),
        staleness=jnp.where(outgrown, len(own), search.staleness),
    )
    converged = (2 * search.gain < problem.tolerance**2) & (search.stride == 1)
    going = (
        (possible | retreats)
        & ~converged
        & ~jnp.isnan(search.gain)
        & (search.passes < _MOST_PASSES)
    )
    return search._replace(converged=converged, going=going)


_propose = light_jit(_propose_step, ANY_SIZE)


def _two_loops(gradient: Array, steps: Array, changes: Array, solve: Any) -> Array:
    """The recursion of L-BFGS. A pair that shows no curvature does nothing."""
    products = (steps * changes).sum(axis=1)
    inverse, weights = jnp.where(products > 0, ratio(1.0, products), 0), []
    for step, change, factor in zip(steps, changes, inverse, strict=True):
        weights.append(factor * dot(step, gradient))
        gradient -= weights[-1] * change
    direction = solve(gradient)
    for step, change, factor, weight in reversed(
        [*zip(steps, changes, inverse, weights, strict=True)]
    ):
        direction += step * (weight - factor * dot(change, direction))
    return direction


def _eased(x: Array, point: Point, problem: Problem) -> Array:
    """A cell that a sample puts at 0 may be the only cause elsewhere.

    So each is averaged with a typical effect, which counts as one conversion for each feature.
    """
    if problem.bounds is None:
        return x
    count = dot(point.exposure, problem.bounds.flat)[:, None] / problem.width
    return _towards_flat(x, count / (count + 1), problem)


def _towards_flat(x: Array, kept: Array, problem: Problem) -> Array:
    """The cells keep this share of their departures from a typical effect."""
    if problem.bounds is None:
        return x
    (dense, own), flat = problem.split(x), problem.bounds.flat[None]
    return jnp.concatenate([dense, (flat + kept * (own - flat)).ravel()])
