"""`fit`: the table of effects by maximum likelihood, the total, and their checks."""

import functools
import math
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ib_jax._core import checks
from ib_jax._core.features import check_independent
from ib_jax._core.memory import scratch_limit
from ib_jax._core.record import unchecked
from ib_jax._core.schedule import Blocks, add_up, program
from ib_jax._core.xla import ANY_SIZE, light_jit, staged
from ib_jax.delays import Delay, Histogram
from ib_jax.episodes import Episodes, check_episodes
from ib_jax.estimators.estimate import Estimate, FittedDemand, FitWarning
from ib_jax.estimators.free_delay import FreeDelay, starting_delay
from ib_jax.estimators.likelihood import rounds
from ib_jax.estimators.likelihood.data import Data, Part
from ib_jax.estimators.likelihood.diagnostics import CRITICAL, Diagnostics, Test, diagnose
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

_RIVALS = "gamma", "histogram"  # Of the exponential family, tried if it shows any misfit.
_SUSPECT = 0.01
_WITHIN_BINS = 0.1  # A histogram may misplace this share of the lags, which hardly moves beta.


def fit(
    episodes: Episodes, delay: str | Delay = "exponential", organic: bool | str = False
) -> Estimate:
    """Maximum-likelihood estimates of beta (never negative), the delay and organic demand.

    With features, beta and the organic rate have a part for each, and no user's sum is negative.

    Beside organic demand, `effect` may be negative, and allows for every time scale of the delay
    that the data leave open. Beta is scaled, if need be, so that wins times beta is within a
    standard error of it.

    It warns if it did not converge, or if the data reject the delay family or a constant organic
    rate. Under `jit`, read `converged` and `delay_p_value` instead.

    Args:
        delay: A family's name, "auto" to choose one by likelihood, or a delay to start from.
            "exponential" has a rate for each round; the other names share one law among the
            rounds. In a starting delay, a parameter given per round is fitted per round. Its time
            scale is trusted to within a factor of two, which narrows a weak effect's interval.
        organic: True for one constant rate. "flexible" for demand that varies with a user's age
            and the calendar, differs between users, and follows auctions whether they are won or
            lost. Both need a finite `observed_until`.
    """
    check_episodes(episodes)
    _check_organic(episodes, organic)
    auto = isinstance(delay, str) and delay == "auto"
    if auto and staged(episodes):
        raise ValueError(
            "delay: 'auto' compares whole fits, so call it outside jit, or name a family."
        )
    start, given = (
        starting_delay(episodes, "exponential" if auto else delay),
        not isinstance(delay, str),
    )
    sample = _prepare(episodes, organic)
    _check_causes(not organic and sample.data.orphans)
    found = _solve(*sample, start, given)
    if checks.is_traced(found):
        return found.estimate
    _check_causes(not math.isfinite(_height(found)))
    if not given and "limit" in start.fixed:
        found = _profile_limit(sample, start, found)
    if auto and np.asarray(found.estimate.delay_p_value) < _SUSPECT:
        rivals = (_solve(*sample, starting_delay(episodes, name), given) for name in _RIVALS)
        found = max(found, *rivals, key=_merit)
    _warn(sample, found, organic, can_choose=not auto)
    return found.estimate


def _check_organic(episodes: Episodes, organic: Any) -> None:
    if isinstance(organic, str):
        checks.choice("organic", organic, ["flexible"])
    else:
        checks.instance("organic", organic, bool | np.bool_, 'Pass True, False or "flexible".')  # type: ignore[arg-type]
    until = episodes.observed_until
    if organic and not checks.is_traced(until) and np.any(np.isinf(np.asarray(until))):
        raise ValueError(
            "organic: an organic rate needs a finite observed_until, and these episodes have "
            "none. Set it where they are made, or pass organic=False."
        )


def _check_causes(causeless: Any) -> None:
    if not checks.is_traced(causeless) and np.asarray(causeless):
        raise ValueError(
            "episodes: some conversion has no possible cause, as no earlier win reaches it under "
            "this delay. Pass organic=True (with a finite observed_until), or a longer delay."
        )


class _Sample(NamedTuple):
    blocks: Blocks
    data: Data
    summary: Summary


class _Found(NamedTuple):
    estimate: Estimate
    delay_test: Test
    total: Total | None


def _prepare(episodes: Episodes, organic: bool | str) -> _Sample:
    blocks, by_features = episodes._stack, episodes._num_features is not None
    totals = add_up(rounds.totals, blocks, rounds.Rounds(by_features))
    if by_features and not checks.is_traced(totals):
        check_independent(np.asarray(totals.gram)[1:, 1:], "episodes")
    win_rate = totals.win_rate if isinstance(organic, str) else None
    design = rounds.design_for(blocks, by_features, bool(organic), win_rate)
    design = rounds.with_probes(design, blocks) if organic else design
    until = episodes.observed_until
    data = Data.of(design, blocks, rounds.exposures(blocks, design, totals, until), scratch_limit())
    return _Sample(blocks, data, Summary(design, totals, data.conversions, until))


@program
def _solve(blocks: Blocks, data: Data, summary: Summary, start: Delay, given: bool) -> _Found:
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
    return _Found(*_finish(table, problem, summary, diagnostics, total), total)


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
    effect, variance, converged = (
        (table.effects * table.loads).sum(),
        table.effect_variance,
        table.converged,
    )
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


def _height(found: _Found) -> float:
    return float(np.asarray(found.estimate.log_likelihood))


def _merit(found: _Found) -> float:
    """Akaike's criterion."""
    return _height(found) - FreeDelay(found.estimate.delay).size


def _profile_limit(sample: _Sample, start: Delay, best: _Found) -> _Found:
    """Search for the end of the support, where the likelihood is not smooth."""
    from scipy.optimize import minimize_scalar  # Slow to import.

    longest = math.log(float(vars(start)["limit"]))

    def loss(log_limit: float) -> float:
        nonlocal best
        limit = jnp.asarray(math.exp(log_limit), checks.float_type())
        found = _solve(*sample, unchecked(best.estimate.delay, limit=limit), False)
        best = max(best, found, key=_height)
        # A limit that is too short is impossible, and this slope leads away from it.
        return min(-_height(found), 1e30 * (longest + 1 - log_limit))

    minimize_scalar(loss, bounds=(longest - 6, longest + 0.5), options={"xatol": 0.005})
    return best


def _rejects_constant(sample: _Sample, total: Total) -> bool:
    """A score test of the fixed terms of flexible demand, on the sample for the information."""
    blocks, search = sample.blocks, total.best.search
    totals, at = sample.summary.totals, search.coefficients
    design = rounds.design_for(blocks, bool(sample.summary.features), True, totals.win_rate)
    design = rounds.with_probes(design, blocks)
    size, fitted = design.sizes(*sample.summary.features or (None,))[1], len(at.fixed)
    at = at._replace(fixed=checks.to_device(np.pad(at.fixed, (0, size - fitted))))
    parts = Blocks.of(Part(blocks.stored), blocks.mesh).replace(stride=search.information_stride)
    checked = add_up(diagnose, parts, design, at, total.floor, at)
    return _test_demand(checked, at.fixed[:fitted], at.fixed, total.inflation).rejects()


@light_jit
def _test_demand(checked: Diagnostics, fitted: Array, fixed: Array, inflation: Array) -> Test:
    """The columns that test the delay are left free, so that its misfit is not blamed on demand."""
    column = np.arange(len(checked.observed))
    return checked.test((column >= len(fitted)) & (column < len(fixed)), inflation)


def _warn(sample: _Sample, found: _Found, organic: bool | str, can_choose: bool) -> None:
    """One warning, with every doubt."""
    estimate, doubts = jax.tree.map(np.asarray, found.estimate), []
    if not estimate.converged:
        doubts.append(
            f"fit did not converge on {float(sample.data.conversions):,.0f} conversions, so its "
            "estimates are provisional. Try a delay family with fewer parameters."
        )
    p_value, binned = float(estimate.delay_p_value), isinstance(estimate.delay, Histogram)
    if found.delay_test.rejects(_WITHIN_BINS) if binned else found.delay_test.rejects():
        remedy = 'delay="auto" or "histogram"' if can_choose and not binned else "finer bins"
        doubts.append(
            f"The {type(estimate.delay).__name__} delay does not fit these conversions "
            f"(p = {p_value:.1g}), so beta may be biased. Try {remedy}"
            + ("." if organic else ", or organic=True.")
        )
    if estimate.effect < -CRITICAL * estimate.effect_se:
        doubts.append(
            f"The ads seem to prevent conversions ({estimate.effect:.3g} an episode), which beta "
            "cannot show, since it is never negative. fit_holdout gives effects of either sign."
        )
    if organic == "flexible" and not sample.summary.has_controls:
        doubts.append(
            "Next to no auction was lost, so these episodes cannot separate the ads from being "
            "online, and the effect may be overstated."
        )
    is_constant = organic != "flexible" and estimate.identified.any()
    if is_constant and found.total is not None and _rejects_constant(sample, found.total):
        doubts.append(
            "Organic demand is not constant: it varies with time, between users or after "
            'auctions, and the ads may be credited with that. Pass organic="flexible".'
        )
    if doubts:
        warnings.warn(" ".join(doubts), FitWarning, stacklevel=3)
