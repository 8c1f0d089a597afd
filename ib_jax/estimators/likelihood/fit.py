"""Maximum likelihood, with standard errors and diagnostics."""

import math
import warnings

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from ib_jax._core import checks
from ib_jax._core.blocks import Block
from ib_jax._core.compile import tuned_jit
from ib_jax._core.numerics import ratio, take
from ib_jax._core.record import unchecked
from ib_jax.delays import Delay, Histogram
from ib_jax.episodes import Episodes, check_episodes
from ib_jax.estimators.estimate import Covariance, Estimate, FitWarning, cell_fields
from ib_jax.estimators.free_delay import FreeDelay, starting_delay
from ib_jax.estimators.likelihood.goodness import delay_test
from ib_jax.estimators.likelihood.information import dense_cells, information, invert
from ib_jax.estimators.likelihood.maximise import Maximum, maximise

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
    blocks, mesh = episodes._blocks, episodes._mesh
    until = episodes.observed_until
    if organic and not checks.is_traced(until) and np.any(np.isinf(np.asarray(until))):
        raise ValueError(
            "organic: an organic rate needs a finite observed_until, and these episodes have "
            "none. Set it where they are made, or pass organic=False."
        )
    found = maximise(blocks, start, organic, mesh)
    if not checks.is_traced(found) and not np.isfinite(found.log_likelihood):
        raise ValueError(
            "episodes: some conversion has no possible cause, as no earlier win reaches it under "
            "this delay. Pass organic=True (with a finite observed_until), or a longer delay."
        )
    if isinstance(delay, str) and "limit" in start.fixed:
        start, found = _profile_limit(blocks, start, organic, mesh, found)
    estimate, misplaced = _finish(blocks, start, found, mesh)
    if not checks.is_traced(estimate):
        _warn(estimate, float(misplaced), float(found.conversions))
    return estimate


def _profile_limit(
    blocks: Block, start: Delay, organic: bool, mesh: Mesh | None, found: Maximum
) -> tuple[Delay, Maximum]:
    """Golden-section search for the end of the support, where the likelihood is not smooth."""
    tried = [(float(found.log_likelihood), start, found)]

    def likelihood(log_limit: float) -> float:
        limit = np.asarray(math.exp(log_limit), checks.float_type())
        moved = unchecked(
            max(tried, key=lambda t: t[0])[2].parameters.delay, limit=jnp.asarray(limit)
        )
        result = maximise(blocks, moved, organic, mesh)
        tried.append((float(result.log_likelihood), moved, result))
        return tried[-1][0]

    longest = math.log(float(vars(start)["limit"]))
    low, high, golden = longest - 6, longest + 0.5, (math.sqrt(5) - 1) / 2
    left, right = high - golden * (high - low), low + golden * (high - low)
    at_left, at_right = likelihood(left), likelihood(right)
    while high - low > 0.005:
        # A limit that is too short gives -inf on both sides, so a tie moves up.
        if at_left > at_right:
            high, right, at_right = right, left, at_left
            left = high - golden * (high - low)
            at_left = likelihood(left)
        else:
            low, left, at_left = left, right, at_right
            right = low + golden * (high - low)
            at_right = likelihood(right)
    return max(tried, key=lambda t: t[0])[1:]


@tuned_jit(3)
def _finish(
    blocks: Block, start: Delay, found: Maximum, mesh: Mesh | None
) -> tuple[Estimate, Array]:
    parameters, free = found.parameters, FreeDelay(start)
    cells, row_of = dense_cells(found.wins)
    size = len(cells)
    matrix = information(blocks, mesh, parameters, start, found.offsets, row_of, size)
    # A rate stuck at 0 has a negative gradient, which counts as one more conversion's score.
    slack = found.gradient**2
    diagonal = found.diagonal + slack
    has_organic = diagonal[-1] > 0
    keep = jnp.ones(len(matrix), matrix.dtype).at[-1].set(has_organic.astype(matrix.dtype))
    matrix *= keep[:, None] * keep[None]
    informed = jnp.diagonal(matrix)[size:-1] > 0
    matrix += jnp.diag(jnp.concatenate([take(slack, cells), 0 * found.offsets, slack[-1:]]))
    inverse, determined = invert(matrix.at[size:-1, size:-1].add(free.prior()))

    # Cells outside the matrix take the typical inflation of those inside it.
    variances = jnp.diagonal(inverse)
    inflation = jnp.where(determined[:size], variances[:size] * take(diagonal, cells), jnp.nan)
    others = (
        ratio(jnp.nan_to_num(jnp.nanmedian(inflation), nan=1.0), diagonal[:-1]).at[cells].set(0)
    )
    covariance = Covariance(cells, inverse[:size, :size], others.reshape(found.wins.shape))
    usable = (found.conversions > 0) & jnp.isfinite(found.log_likelihood)
    known = (diagonal[:-1] > 0).at[cells].set(determined[:size]).reshape(found.wins.shape)
    fields = cell_fields(parameters.beta, covariance.diagonal(), known & usable)
    errors = jnp.where(determined & usable, jnp.sqrt(variances), jnp.inf)
    p_value, misplaced = delay_test(blocks, mesh, parameters)
    share = jnp.where(fields["identified"], found.wins, 0) / blocks.size.sum()
    estimate = Estimate(
        **fields,
        wins=found.wins,
        delay=parameters.delay,
        delay_se=free.standard_errors(found.offsets, jnp.where(informed, errors[size:-1], jnp.inf)),
        effect=(share * fields["beta"]).sum(),
        effect_se=jnp.where(share.any(), jnp.sqrt(covariance.variance(share)), jnp.inf),
        converged=found.converged,
        organic_rate=parameters.organic_rate,
        organic_rate_se=jnp.where(has_organic, errors[-1], 0),
        log_likelihood=found.log_likelihood,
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
