"""Maximum likelihood, with standard errors and diagnostics."""

import math
import warnings
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ib_jax._core import checks
from ib_jax._core.blocks import Block, Page, count_wins
from ib_jax._core.numerics import ratio
from ib_jax._core.record import unchecked
from ib_jax._core.schedule import Blocks, add_up, map_blocks, program
from ib_jax._core.xla import light_jit, take
from ib_jax.delays import Delay, Histogram
from ib_jax.episodes import Episodes, check_episodes
from ib_jax.estimators.estimate import Covariance, Estimate, FitWarning, cell_fields
from ib_jax.estimators.free_delay import FreeDelay, starting_delay
from ib_jax.estimators.likelihood import goodness
from ib_jax.estimators.likelihood.causes import deepest_first, wins_before
from ib_jax.estimators.likelihood.information import invert
from ib_jax.estimators.likelihood.maximise import Problem, Stage, maximise
from ib_jax.estimators.likelihood.score import window

# Warn when the misfit is both beyond chance and large enough to matter.
_LEVEL, _MISPLACED = 1e-4, 0.02


def fit(episodes: Episodes, delay: str | Delay = "exponential", organic: bool = False) -> Estimate:
    """Maximum-likelihood estimates of beta (never negative), the delay and the organic rate.

    It warns if it did not converge or if the delay family is wrong. Under `jit`, read
    `converged` and `delay_p_value` instead.

    Args:
        delay: A family's name, or a delay to start from. "exponential" has a rate for each round;
            the other names share one law among the rounds. In a starting delay, a parameter given
            per round is fitted per round.
        organic: Whether to fit an organic rate, which needs a finite `observed_until`.
    """
    check_episodes(episodes)
    checks.instance("organic", organic, bool | np.bool_, "Pass True or False.")  # type: ignore[arg-type]
    start = starting_delay(episodes, delay)
    until = episodes.observed_until
    if organic and not checks.is_traced(until) and np.any(np.isinf(np.asarray(until))):
        raise ValueError(
            "organic: an organic rate needs a finite observed_until, and these episodes have "
            "none. Set it where they are made, or pass organic=False."
        )
    stored, totals = map_blocks(_prepare, episodes._stack)
    blocks, (problem, orphans) = Blocks.of(stored, episodes._mesh), _pose(totals, start, organic)
    _check_causes(orphans)
    size = float(episodes.num_episodes)
    estimate, misplaced = _estimate(blocks, problem, size)
    if checks.is_traced(estimate):
        return estimate
    _check_causes(not math.isfinite(_height(estimate)))
    if isinstance(delay, str) and "limit" in start.fixed:
        estimate, misplaced = _profile_limit(blocks, problem, size, (estimate, misplaced))
    _warn(estimate, float(misplaced), float(problem.conversions))
    return estimate


class _Totals(NamedTuple):
    wins: Float[Array, "..."]
    conversions: Float[Array, "..."]
    window: Float[Array, "..."]
    orphans: Float[Array, "..."]  # Conversions before any win.


def _prepare(block: Block) -> tuple[Block, _Totals]:
    def add_orphans(total: Array, page: Page) -> Array:
        orphan = (count_wins(wins_before(block, page)) == 0) & (page.time < np.inf)
        return total + orphan.sum(dtype=jnp.int32)

    orphans, wins = block.fold_pages(add_orphans, jnp.int32(0)), count_wins(block.win_bits).sum()
    totals = wins, block.conversions(), window(block), orphans
    return deepest_first(block), _Totals(*(x.astype(block.dtype) for x in totals))


@light_jit
def _pose(totals: _Totals, start: Delay, organic: Array) -> tuple[Problem, Array]:
    *sums, orphans = (x.sum() for x in totals)
    return Problem(start, jnp.asarray(organic, bool), *sums), jnp.where(organic, 0, orphans)


def _check_causes(causeless: Any) -> None:
    if not checks.is_traced(causeless) and np.asarray(causeless):
        raise ValueError(
            "episodes: some conversion has no possible cause, as no earlier win reaches it under "
            "this delay. Pass organic=True (with a finite observed_until), or a longer delay."
        )


@program
def _estimate(blocks: Blocks, problem: Problem, num_episodes: float) -> tuple[Estimate, Array]:
    found = maximise(blocks, problem)
    sample = blocks.replace(stride=_test_stride(problem.conversions))
    slices = add_up(goodness.slices, sample, found.descent.parameters)
    return _finish(found, slices, problem, num_episodes)


@light_jit
def _test_stride(conversions: Array) -> Array:
    return jnp.maximum(conversions / goodness.ENOUGH, 1).astype(jnp.int32)


def _height(estimate: Estimate) -> float:
    return float(np.asarray(estimate.log_likelihood))


def _profile_limit(
    blocks: Blocks, problem: Problem, num_episodes: float, first: tuple[Estimate, Array]
) -> tuple[Estimate, Array]:
    """Search for the end of the support, where the likelihood is not smooth."""
    from scipy.optimize import minimize_scalar  # Slow to import.

    best, longest = first, math.log(float(vars(problem.start)["limit"]))

    def loss(log_limit: float) -> float:
        nonlocal best
        limit = jnp.asarray(math.exp(log_limit), checks.float_type())
        moved = problem._replace(start=unchecked(best[0].delay, limit=limit))
        found = _estimate(blocks, moved, num_episodes)
        best = max(best, found, key=lambda fitted: _height(fitted[0]))
        # A limit that is too short is impossible, and this slope leads away from it.
        return min(-_height(found[0]), 1e30 * (longest + 1 - log_limit))

    minimize_scalar(loss, bounds=(longest - 6, longest + 0.5), options={"xatol": 0.005})
    return best


@light_jit
def _finish(
    found: Stage, slices: goodness.Slices, problem: Problem, num_episodes: float
) -> tuple[Estimate, Array]:
    parameters, sums, free = found.descent.parameters, found.descent.sums, FreeDelay(problem.start)
    cells, size, shape = found.dense.cells, len(found.dense.cells), sums.wins.shape
    gradient = found.descent.search.at.gradient[: len(sums.pull)]
    offsets = found.descent.search.trial[len(sums.pull) :]
    # A rate stuck at 0 has a negative gradient, which counts as one more conversion's score.
    diagonal = jnp.where(sums.exposure > 0, sums.squares + gradient**2, 0)
    has_organic = problem.organic & (diagonal[-1] > 0)
    matrix = found.information.matrix()
    keep = jnp.ones(len(matrix), bool).at[size].set(has_organic)
    informed = jnp.diagonal(matrix)[size + 1 :] > 0
    matrix += jnp.diag(
        jnp.pad(jnp.append(take(gradient, cells), gradient[-1]) ** 2, (0, free.size))
    )
    matrix = jnp.where(keep[:, None] & keep[None], matrix, 0)
    inverse, determined = invert(matrix.at[size + 1 :, size + 1 :].add(free.prior()))

    # Cells outside the matrix take the typical inflation of those inside it.
    variances, others = jnp.diagonal(inverse), jnp.zeros(sums.wins.size, matrix.dtype)
    if size < len(sums.wins) * (len(sums.wins) + 1) // 2:
        inflation = jnp.where(determined[:size], variances[:size] * take(diagonal, cells), jnp.nan)
        typical = jnp.nan_to_num(jnp.nanmedian(inflation), nan=1.0)
        others = ratio(typical, diagonal[:-1]).at[cells].set(0)
    covariance = Covariance(cells, inverse[:size, :size], others.reshape(shape))
    usable = (problem.conversions > 0) & jnp.isfinite(found.log_likelihood())
    known = (diagonal[:-1] > 0).at[cells].set(determined[:size]).reshape(shape)
    fields = cell_fields(parameters.beta, covariance.diagonal(), known & usable)
    errors = jnp.where(determined & usable, jnp.sqrt(variances), jnp.inf)
    p_value, misplaced = slices.test()
    share = jnp.where(fields["identified"], sums.wins, 0) / num_episodes
    estimate = Estimate(
        **fields,
        wins=sums.wins,
        delay=parameters.delay,
        delay_se=free.standard_errors(offsets, jnp.where(informed, errors[size + 1 :], jnp.inf)),
        effect=(share * fields["beta"]).sum(),
        effect_se=jnp.where((share > 0).any(), jnp.sqrt(covariance.variance(share)), jnp.inf),
        converged=found.converged,
        organic_rate=parameters.organic_rate,
        organic_rate_se=jnp.where(has_organic, errors[size], 0),
        log_likelihood=found.log_likelihood(),
        delay_p_value=p_value,
        _covariance=covariance,
    )
    return estimate, misplaced


def _warn(estimate: Estimate, misplaced: float, conversions: float) -> None:
    if not estimate.converged:
        warnings.warn(
            f"fit did not converge on {conversions:,.0f} conversions, so its estimates are "
            "provisional. Try a delay family with fewer parameters.",
            FitWarning,
            stacklevel=3,
        )
    assert estimate.delay_p_value is not None
    # Within a histogram's bin the true density slopes, which hardly moves beta.
    binned = isinstance(estimate.delay, Histogram)
    if estimate.delay_p_value < _LEVEL and misplaced > _MISPLACED * (5 if binned else 1):
        remedy = "finer bins" if binned else 'delay="histogram"'
        warnings.warn(
            f"The {type(estimate.delay).__name__} delay does not fit these conversions "
            f"(p = {float(estimate.delay_p_value):.1g}, {misplaced:.0%} at the wrong lags), so "
            f"beta may be biased. Try {remedy}, or organic=True.",
            FitWarning,
            stacklevel=3,
        )
