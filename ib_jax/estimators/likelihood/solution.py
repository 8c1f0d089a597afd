"""Solving `fit`'s two problems for one family of delays, and joining their results."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ib_jax._core import checks
from ib_jax._core.features import check_independent
from ib_jax._core.memory import scratch_limit
from ib_jax._core.schedule import Blocks, add_up, program
from ib_jax._core.xla import ANY_SIZE, light_jit
from ib_jax.delays import Delay
from ib_jax.episodes import Episodes
from ib_jax.estimators.estimate import Estimate, FittedDemand
from ib_jax.estimators.likelihood import rounds
from ib_jax.estimators.likelihood.data import Data
from ib_jax.estimators.likelihood.diagnostics import Diagnostics, Test, diagnose
from ib_jax.estimators.likelihood.extremes import extreme_users, never_negative
from ib_jax.estimators.likelihood.posing import Summary, pose_table, pose_total
from ib_jax.estimators.likelihood.problem import Problem
from ib_jax.estimators.likelihood.solver import Fit, begin, maximise
from ib_jax.estimators.likelihood.table import (
    Errors,
    Table,
    benchmarked,
    errors_of,
    estimate_of,
    table_at,
)
from ib_jax.estimators.likelihood.total import Total, average


class Sample(NamedTuple):
    blocks: Blocks
    data: Data
    summary: Summary


class Found(NamedTuple):
    estimate: Estimate
    delay_test: Test
    total: Total | None


def prepare(episodes: Episodes, organic: bool | str) -> Sample:
    blocks, by_features = episodes._stack, episodes._num_features is not None
    totals = add_up(rounds.totals, blocks, rounds.Rounds(by_features))
    if by_features and not checks.is_traced(totals):
        check_independent(np.asarray(totals.gram)[1:, 1:], "episodes")
    win_rate = totals.win_rate if isinstance(organic, str) else None
    design = rounds.design_for(blocks, by_features, bool(organic), win_rate)
    design = rounds.with_probes(design, blocks) if organic else design
    until = episodes.observed_until
    until = until.max() if until.ndim else until
    data = Data.of(design, blocks, rounds.exposures(blocks, design, totals, until), scratch_limit())
    return Sample(blocks, data, Summary(design, totals, data.conversions, until))


@program
def solve(blocks: Blocks, data: Data, summary: Summary, start: Delay, given: bool) -> Found:
    """The total's problem comes first, if there is organic demand, and starts the table's."""
    data, first, total, diagnostics = data.pooled(), None, None, None
    if data.design.fixed:
        problem, search, *prior = _begin_total(summary, start, given, blocks.each)
        total = average(data, problem, search, *prior)
        first = problem, total
    extremes = extreme_users(blocks, _flat(summary)) if summary.features else None
    problem, search = _begin_table(summary, start, extremes, first, blocks.each)
    found = maximise(data, problem, search)
    table = _table(found, _errors(found, problem), problem, summary, total)
    if total is None:
        at = data.design, found.search.coefficients, problem.floor, table.influence
        diagnostics = add_up(diagnose, data.sample(found.search.information_stride), *at)
    if summary.features:
        table = _for_every_user(blocks, table, summary)
    return Found(*_finish(table, problem, summary, diagnostics, total), total)


@light_jit
def _begin_total(summary: Summary, start: Delay, given: Array, blocks: int) -> tuple[Any, ...]:
    problem, x, scales, weights = pose_total(summary, start, given)
    return problem, begin(problem, x, summary.conversions, blocks), scales, weights


@light_jit
def _begin_table(
    summary: Summary, start: Delay, extremes: Array | None, first: Any, blocks: int
) -> tuple[Problem, Fit]:
    problem, x = pose_table(summary, start, extremes, first)
    return problem, begin(problem, x, summary.conversions, blocks)


_flat = light_jit(Summary.flat)
_errors = light_jit(errors_of)


@functools.partial(light_jit, most=ANY_SIZE)
def _table(
    found: Fit, errors: Errors, problem: Problem, summary: Summary, total: Total | None
) -> Table:
    table = table_at(found, errors, problem, summary)
    if total is None:
        return table
    return benchmarked(table, summary, total.mean[0], jnp.sqrt(total.covariance[0, 0]))


def _for_every_user(blocks: Blocks, table: Table, summary: Summary) -> Table:
    """The solver's bounds hold for the extreme users that it knows. This covers the others."""
    rows = never_negative(blocks, *_stacked(table, summary))
    return _unstacked(table, rows)


@light_jit
def _stacked(table: Table, summary: Summary) -> tuple[Array, Array, Array]:
    """The cells and then the organic rate, with their weights."""
    organic = jnp.broadcast_to(table.organic_rate, table.effects[:1].shape)
    loads = jnp.vstack([table.seen, summary.totals.windows[1:]])
    return jnp.vstack([table.effects, organic]), loads, summary.flat()


@light_jit
def _unstacked(table: Table, rows: Array) -> Table:
    return table._replace(effects=rows[:-1], organic_rate=rows[-1, : len(table.organic_rate)])


@light_jit
def _finish(
    table: Table,
    problem: Problem,
    summary: Summary,
    checked: Diagnostics | None,
    total: Total | None,
) -> tuple[Estimate, Test]:
    effect, variance = (table.effects * table.loads).sum(), table.effect_variance
    converged = table.converged
    if total is None:
        assert checked is not None
        inflation = checked.inflation(variance, summary.conversions)
        variance, test = inflation * variance, checked.test_delay(table.influence, inflation)
    else:
        known, inflation, test = variance < np.inf, total.inflation, total.delay_test
        effect = jnp.where(known, total.mean[0], 0)
        variance = jnp.where(known, total.covariance[0, 0], np.inf)
        converged &= total.converged
    fields = {"effect": effect, "effect_se": jnp.sqrt(variance), "converged": converged}
    estimate = estimate_of(table, problem, summary, inflation, delay_p_value=test.p_value, **fields)
    if len(table.fixed) > 1:
        win_rate = summary.design.source.win_rate  # type: ignore[attr-defined]
        estimate = estimate.replace(_demand=FittedDemand(table.fixed, win_rate))
    return estimate, test
