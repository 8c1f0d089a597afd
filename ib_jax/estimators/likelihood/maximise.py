"""Maximising the likelihood: on a sample of the blocks, then by a few Newton steps on all.

The search runs over x: beta's cells, the organic rate, and the delay's offsets. A stage is a few
passes of L-BFGS and then one for the information, which preconditions the next stage. The last
stage's gives the standard errors. Where rates nearly stand in for each other, as the terms of
flexible demand do, a stage is two Newton steps that respect the bounds exactly.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ib_jax._core import devices
from ib_jax._core.blocks import Block
from ib_jax._core.descent import Hessian, Metric, Point, Search, advance, correlation_factor
from ib_jax._core.numerics import ratio
from ib_jax._core.schedule import Blocks, add_up, loop, when
from ib_jax._core.xla import dot, light_jit, take
from ib_jax.delays import Delay
from ib_jax.estimators.free_delay import FreeDelay
from ib_jax.estimators.likelihood import signs
from ib_jax.estimators.likelihood.causes import Parameters
from ib_jax.estimators.likelihood.information import Dense, Information, with_ridge
from ib_jax.estimators.likelihood.problem import Problem, typical_rates
from ib_jax.estimators.likelihood.score import credit, exposure, value_and_gradient

_STAGES, _FIRST_PASSES, _PASSES, _NEWTON_PASSES = 40, 7, 15, 2
_SAMPLE_STAGES, _RESTARTS = 6, 2
_SAMPLE_PER_PARAMETER = 200
# Converged: moved alone, no parameter would shift by more than this many standard errors.
_TOLERANCE, _SAMPLE_TOLERANCE = 0.02, 1.0


class Pass(NamedTuple):
    """Sums over blocks. A rate is a cell of beta, or the organic rate."""

    value: Float[Array, ""]
    pull: Float[Array, " rate"]
    squares: Float[Array, " rate"]
    exposure: Float[Array, " rate"]
    delay: Delay  # The gradient.
    wins: Float[Array, "round gap"]
    loads: Float[Array, "*feature round gap"]


class Descent(NamedTuple):
    """Within a stage."""

    search: Search
    sums: Pass  # At `search.x`.
    shift: Float[Array, ""]  # How far the optimum is, in standard errors.
    going: Bool[Array, ""]
    parameters: Parameters  # At `search.trial`.


class Stage(NamedTuple):
    number: Int[Array, ""]
    stride: Int[Array, ""]  # Of the sample of blocks.
    metric: Metric | Hessian
    stiffness: Float[Array, " offset"]
    descent: Descent
    information: Information
    dense: Dense
    going: Bool[Array, ""]
    restarts: Int[Array, ""]
    pressed: Bool[Array, ""]  # Whether the basis holds beta back.

    @property
    def converged(self) -> Array:
        return (self.descent.shift <= _TOLERANCE) & (self.stride == 1)

    @property
    def offsets(self) -> Float[Array, " offset"]:
        return self.descent.search.trial[len(self.descent.sums.pull) :]

    def log_likelihood(self) -> Array:
        search = self.descent.search
        return jnp.where(search.at.value < jnp.inf, self.descent.sums.value + search.gain, -jnp.inf)


def maximise(blocks: Blocks, posed: Problem) -> Stage:
    """For a `program`."""

    def run_stage(stage: Stage) -> Stage:
        problem = posed._replace(bases=stage.descent.parameters.bases)
        stage = _open(stage, problem)
        sample = blocks.replace(stride=stage.stride)

        def run_pass(descent: Descent) -> Descent:
            sums = add_up(_sums, sample, descent.parameters)
            return _advance(descent, sums, stage._replace(information=None), problem)  # type: ignore[arg-type]

        descent = loop(lambda descent: descent.going, run_pass, stage.descent)
        dense, going = _close(descent, stage.number, stage.stride, problem)
        at = descent.parameters, dense
        information = add_up(Information.add, sample, *at, zero=Information.zero)
        stage = stage._replace(descent=descent, information=information, dense=dense, going=going)
        if problem.gram is None or problem.tie is not None:
            return stage
        due, pressures = _pressures(stage, problem)

        def rebase(stage: Stage) -> Stage:
            assert problem.gram is not None
            bases = [signs.relieve(blocks, problem.gram, found) for found in pressures]
            return _restart(stage, problem, pressures, bases, most)

        return when(due, rebase, stage._replace(pressed=pressures[0].felt))

    most = blocks.size // devices.count(blocks.mesh)
    first = _first(posed, jnp.zeros((blocks.stored.horizon,) * 2, bool), most)
    return loop(lambda stage: stage.going, run_stage, first)


def _sums(block: Block, parameters: Parameters) -> Pass:
    gained, due = credit(block, parameters), exposure(block, parameters)
    value, gradient = value_and_gradient(block, parameters, gained, due)
    pull = jnp.append(gained.pull.ravel(), gained.organic_pull)
    squares = jnp.append(gained.squares.ravel(), gained.organic_squares)
    exposed = jnp.append(due.seen.ravel(), due.window)
    return Pass(value, pull, squares, exposed, gradient.delay, due.wins, due.loads)


def _parameters(x: Array, problem: Problem, horizon: int) -> Parameters:
    shape = *problem.wins.shape, horizon, horizon
    cells = math.prod(shape) if problem.tie is None else 1
    beta, organic, offsets = jnp.split(x, [cells, cells + problem.organic.size])
    beta = beta.reshape(shape) if problem.tie is None else beta[0] * problem.tie.table
    delay = FreeDelay(problem.start).build(offsets)
    return Parameters(beta, delay, organic.reshape(problem.organic.shape), problem.bases)


def _tied(sums: Pass, problem: Problem) -> Pass:
    """The sums for the problem's own rates."""
    if problem.tie is None:
        return sums
    table = problem.tie.table.ravel()

    def tie(by_rate: Array, weights: Array) -> Array:
        return jnp.append(dot(weights, by_rate[: len(table)]), by_rate[len(table) :])

    return sums._replace(
        pull=tie(sums.pull, table),
        squares=tie(sums.squares, table**2),
        exposure=tie(sums.exposure, table),
    )


@light_jit
def _first(problem: Problem, table: Array, most: Any) -> Stage:
    """A stage that has done nothing, whose end `_open` takes for a start."""
    free, dtype = FreeDelay(problem.start), problem.wins.dtype
    table = jnp.zeros(table.shape, dtype)
    loads = jnp.zeros(problem.wins.shape + table.shape, dtype)
    rates = jnp.zeros((loads.size if problem.tie is None else 1) + problem.organic.size, dtype)
    x = (
        jnp.append(rates, jnp.zeros(free.size, dtype))
        if problem.tie is None
        else problem.tie.origin
    )
    parameters, dense = _parameters(x, problem, len(table)), problem.dense(table)
    size = len(dense.rates(problem.features)) + problem.organic.size + free.size
    stride = problem.conversions / (_SAMPLE_PER_PARAMETER * size)
    # A cell's parts may make do with one parameter's share, if that allows a sample at all.
    stride = jnp.minimum(jnp.maximum(stride, jnp.minimum(stride * problem.features, 4)), most // 8)
    # The exposure weighs the start against a typical rate.
    trusted = rates if problem.tie is None else jnp.append(rates[0] + 1e3, problem.windows)
    sums = Pass(rates[0], rates, rates, trusted, parameters.delay, table, loads)
    information = Information.zero(None, parameters, dense)
    coupling = problem.coupling(information, table.size)
    return Stage(
        number=jnp.int32(0),
        stride=jnp.where(stride >= 3, stride, 1).astype(jnp.int32),
        metric=(Hessian if problem.entangled else Metric)(
            jnp.zeros(size, jnp.int32), jnp.zeros((size, size), dtype)
        ),
        stiffness=x[len(rates) :],
        descent=Descent(
            Search.start(x, coupling),
            sums,
            rates[0] + jnp.inf,
            jnp.bool_(True),
            parameters,
        ),
        information=information,
        dense=dense,
        going=jnp.bool_(True),
        restarts=jnp.int32(0),
        pressed=jnp.bool_(False),
    )


@light_jit
def _open(last: Stage, problem: Problem) -> Stage:
    """The next stage's sample, start and preconditioner."""
    sums, x, free = last.descent.sums, last.descent.search.trial, FreeDelay(problem.start)
    rates, cells = len(sums.pull), last.dense.rates(problem.features)
    close = (last.descent.shift <= 10 * _SAMPLE_TOLERANCE) | (last.number >= _SAMPLE_STAGES)
    stride = jnp.where(close, 1, last.stride)
    # A rate that a sample puts at 0 may be the only cause elsewhere, so it gets one typical win.
    typical = typical_rates(problem, rates)
    eased = (x[:rates] * sums.exposure + typical) / (sums.exposure + 1)
    if problem.tie is None:
        eased = eased.at[: sums.loads.size].set(_towards_mean(eased, sums, problem.features))
    fresh = (last.number == 0) | (stride < last.stride)
    x = x.at[:rates].set(jnp.where(fresh, eased, x[:rates]))

    terms, prior = problem.organic.size, problem.prior()
    matrix, end = with_ridge(last.information.matrix(), len(cells), terms), len(cells) + terms
    matrix = matrix.at[end:, end:].add(prior)
    index = jnp.concatenate([cells, jnp.arange(rates - terms, len(x), dtype=jnp.int32)])
    # Correlations that rest on a few conversions are noise. A rate at its bound has none.
    count, at = ratio(sums.pull**2, sums.squares), last.descent.search.at
    trust = jnp.append(
        jnp.sqrt(count / (count + problem.features**2)),
        jnp.full(free.size, 1 - 1e-5, x.dtype),
    )
    kept = take(jnp.where(at.alone() > at.low, jnp.minimum(trust, 1 - 1e-5), 0), index)
    guess = problem.conversions / (2 * max(free.size, 1) * stride.astype(x.dtype))
    growth = last.stride.astype(x.dtype) / stride.astype(x.dtype)
    measured = jnp.diagonal(last.information.extras)[terms:] * growth
    parameters = _parameters(x, problem, len(sums.wins))
    search = Search.start(x, problem.coupling(last.information, sums.wins.size))
    if problem.entangled:  # Its last step is still to be judged.
        going_on = last.descent.search._replace(spent=search.spent)
        search = jax.tree.map(functools.partial(jnp.where, fresh), search, going_on)
    return last._replace(
        number=last.number + 1,
        stride=stride,
        metric=Hessian(index, matrix * growth)
        if problem.entangled
        else Metric(
            index,
            correlation_factor(
                matrix, kept, problem.coupling(last.information, len(last.dense.cells))
            ),
        ),
        stiffness=jnp.where(last.number == 0, guess, measured) + jnp.diagonal(prior),
        descent=Descent(search, sums, last.descent.shift, jnp.bool_(True), parameters),
    )


def _towards_mean(rates: Array, sums: Pass, features: int) -> Float[Array, " cell"]:
    """A cell that a sample hardly saw is likely near the others."""
    beta, seen = (x[: sums.loads.size].reshape(features, -1) for x in (rates, sums.exposure))
    mean = ratio((beta * seen).sum(axis=1), seen.sum(axis=1))[:, None]
    expected = (mean * seen).sum(axis=0, keepdims=True)
    own = jnp.where(expected.sum() > 0, expected / (expected + 2 * features**2), 1)
    return (mean + own * (beta - mean)).ravel()


def _point(x: Array, sums: Pass, stage: Stage, problem: Problem) -> tuple[Point, Array]:
    """Minus the log posterior, and each coordinate's precision."""
    free, (rate, offsets) = FreeDelay(problem.start), jnp.split(x, [len(sums.pull)])
    penalty = dot(problem.prior(), offsets)
    slope = penalty - jax.vjp(free.build, offsets)[1](sums.delay)[0]
    exposed = sums.exposure.at[-problem.organic.size :].multiply(
        problem.organic.ravel().astype(x.dtype)
    )
    gradient = jnp.where(exposed > 0, exposed - sums.pull, 0)
    # Newton's step for 1 / pull = 1 / exposure, which is exact where a rate has no rival.
    curvature = ratio(sums.squares, sums.pull) * exposed
    # A conversion with no other cause keeps a rate above 1 / exposure, and makes `claim` 1 or more.
    claim = rate**2 * sums.squares
    low = jnp.minimum(rate, ratio(claim, exposed)) / 2 - rate
    high = 10 * rate + ratio(10.0, exposed) + typical_rates(problem, len(rate))
    high, stiffness = jnp.where(exposed > 0, high, low), stage.stiffness
    point = Point(
        dot(penalty, offsets) / 2 - sums.value,
        jnp.append(gradient, slope),
        jnp.append(jnp.maximum(curvature, 1e-20), stiffness + jnp.abs(slope)),
        jnp.append(low, -jnp.ones_like(offsets)),
        jnp.append(high, jnp.ones_like(offsets)),
        stage.descent.search.at.coupling,
    )
    # At 0, the squares miss the information in the conversions that did not come.
    precision = jnp.append(sums.squares + gradient**2, stiffness)
    return point, precision / (point.coupling.inflation(len(x)) if point.coupling else 1)


@light_jit
def _advance(last: Descent, sums: Pass, stage: Stage, problem: Problem) -> Descent:
    sums = _tied(sums, problem)
    point, precision = _point(last.search.trial, sums, stage, problem)
    first = stage.number == 1  # Its curvature is a guess, so it cannot vouch for convergence.
    if problem.entangled:  # EM's step, which is safe however the rates overlap.
        rates = len(sums.pull)
        safe = point.curvature.at[:rates].max(ratio(sums.exposure, last.search.trial[:rates]))
        point = point._replace(curvature=jnp.where(first, safe, point.curvature))
    search = advance(last.search, point, stage.metric)
    moved = (search.at.value == point.value) & jnp.all(search.x == last.search.trial)
    # The second term is the distance left along all axes together, which correlations hide.
    alone = jnp.max(jnp.abs(point.alone()) * jnp.sqrt(precision))
    # Entangled rates are known far less well together than each would be alone.
    alone /= 5 if problem.entangled else 1
    shift = jnp.maximum(alone, jnp.sqrt(jnp.abs(2 * search.gain) / (len(stage.metric.among) + 25)))
    shift = jnp.where(moved, shift, jnp.where(search.at.value < jnp.inf, last.shift, jnp.inf))
    shift = jnp.where(first, jnp.maximum(shift, 2 * _TOLERANCE), shift)
    rough = first | (stage.stride > 1)
    going = shift > jnp.where(rough, _SAMPLE_TOLERANCE, _TOLERANCE)
    going &= (search.spent < jnp.where(first, _FIRST_PASSES, _PASSES)) & (search.at.value < jnp.inf)
    if problem.entangled:
        going &= first | ~moved | (search.spent < _NEWTON_PASSES)
    sums = jax.tree.map(lambda new, old: jnp.where(moved, new, old), sums, last.sums)
    parameters = _parameters(search.trial, problem, len(sums.wins))
    return Descent(search, sums, shift, going, parameters)


@light_jit
def _close(descent: Descent, number: Array, stride: Array, problem: Problem) -> tuple[Dense, Array]:
    unfinished = (descent.shift > _TOLERANCE) | (stride > 1)
    going = unfinished & (number < _STAGES) & (descent.search.at.value < jnp.inf)
    return problem.dense(descent.sums.wins), going


@light_jit
def _pressures(stage: Stage, problem: Problem) -> tuple[Array, list[signs.Pressure]]:
    """Whether to look for other bases, and the pressure on beta's and on organic demand's."""
    assert problem.bases is not None
    sums, d, terms = stage.descent.sums, problem.features, problem.organic.size
    cells, matrix = stage.dense.rates(d), stage.information.matrix()

    def pressure(basis: Array, rate: Any, row: np.ndarray) -> signs.Pressure:
        by_rate = stage.descent.search.x, sums.pull, sums.squares, sums.exposure
        found = [take(array, rate) for array in by_rate]
        return signs.pressure(basis, matrix[row[:, :, None], row[:, None]], *found)

    rows = np.arange(len(cells)).reshape(d, -1).T
    found = [pressure(problem.bases[0], cells[rows], rows)]
    if terms > 1:
        rows = np.arange(1, terms).reshape(-1, d)
        found.append(pressure(problem.bases[1], len(sums.pull) - terms + rows, len(cells) + rows))
    near = (stage.descent.shift < 2 * _SAMPLE_TOLERANCE) & (stage.number > 1)
    return near & (stage.restarts < _RESTARTS) & (found[0].felt | found[-1].felt), found


@light_jit
def _restart(
    stage: Stage, problem: Problem, pressures: list[signs.Pressure], new: list[Array], most: Any
) -> Stage:
    """From the beginning, if the new bases differ enough from the old."""
    assert problem.bases is not None
    bases = problem.bases
    for i, (found, basis) in enumerate(zip(pressures, new, strict=True)):
        differs = (jnp.abs(basis - bases[i]) > 0.1 * jnp.abs(bases[i])).any()
        bases = bases.at[i].set(jnp.where(found.felt & differs, basis, bases[i]))
    first = _first(problem._replace(bases=bases), stage.descent.sums.wins, most)
    changed = functools.partial(jnp.where, (bases != problem.bases).any())
    return jax.tree.map(changed, first._replace(restarts=stage.restarts + 1), stage)
