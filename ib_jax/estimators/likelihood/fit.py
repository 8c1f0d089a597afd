"""Maximum likelihood, with standard errors and diagnostics."""

import math
import warnings
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm
from jaxtyping import Bool, Float

from ib_jax._core import checks
from ib_jax._core.numerics import ratio
from ib_jax._core.record import unchecked
from ib_jax._core.schedule import Blocks, add_up, program, when
from ib_jax._core.xla import light_jit, staged
from ib_jax.delays import Delay, Histogram
from ib_jax.episodes import Episodes, check_episodes
from ib_jax.estimators.estimate import Estimate, FitWarning, cell_fields
from ib_jax.estimators.free_delay import LAST_FIRMNESS, starting_delay
from ib_jax.estimators.likelihood import goodness, total
from ib_jax.estimators.likelihood.causes import (
    Parameters,
)
from ib_jax.estimators.likelihood.maximise import Stage, maximise
from ib_jax.estimators.likelihood.problem import Problem, Tie, Totals, pose, survey
from ib_jax.estimators.likelihood.standard_errors import Means, by_own_features, estimate_at
from ib_jax.estimators.shrinkage import smooth

_RIVALS = "gamma", "histogram"  # Of the exponential family, tried if it shows any misfit.
_SUSPECT = 0.01
# Warn when the misfit is both beyond chance and large enough to matter. A gain is of the
# log-likelihood, for each conversion.
_LEVEL, _MISPLACED, _GAIN = 1e-4, 0.02, 0.002


def fit(
    episodes: Episodes, delay: str | Delay = "exponential", organic: bool | str = False
) -> Estimate:
    """Maximum-likelihood estimates of beta (never negative), the delay and organic demand.

    With features, beta and the organic rate have a part for each, and no user's sum is negative.

    It warns if it did not converge, or if the data reject the delay family or a constant organic
    rate. Under `jit`, read `converged` and `delay_p_value` instead.

    Args:
        delay: A family's name, "auto" to choose one by likelihood, or a delay to start from.
            "exponential" has a rate for each round; the other names share one law among the
            rounds. In a starting delay, a parameter given per round is fitted per round. A weak
            effect leans on the start, so give one if delays last several rounds.
        organic: True for one constant rate. "flexible" for demand that varies with a user's age
            and the calendar, differs between users, and follows auctions whether they are won or
            lost. Both need a finite `observed_until`.
    """
    check_episodes(episodes)
    flexible = isinstance(organic, str)
    if flexible:
        checks.choice("organic", organic, ["flexible"])
    else:
        checks.instance("organic", organic, bool | np.bool_, 'Pass True, False or "flexible".')  # type: ignore[arg-type]
    auto = isinstance(delay, str) and delay == "auto"
    if auto and staged(episodes):
        raise ValueError(
            "delay: 'auto' compares whole fits, so call it outside jit, or name a family."
        )
    start = starting_delay(episodes, "exponential" if auto else delay)
    until = episodes.observed_until
    if organic and not checks.is_traced(until) and np.any(np.isinf(np.asarray(until))):
        raise ValueError(
            "organic: an organic rate needs a finite observed_until, and these episodes have "
            "none. Set it where they are made, or pass organic=False."
        )
    blocks, totals = survey(episodes._stack)
    _check_causes(not organic and totals.orphans)
    size, problem = float(episodes.num_episodes), pose(blocks, totals, bool(organic), flexible)
    found = _fit_cells(blocks, problem._replace(start=start), size)
    if checks.is_traced(found):
        return _estimate(_fit_total(blocks, found, size) if organic else found)
    _check_causes(not math.isfinite(_height(found)))
    if isinstance(delay, str) and "limit" in start.fixed:
        found = _profile_limit(blocks, found, size)
    found = _fit_total(blocks, found, size) if organic else found
    if auto and np.asarray(found.estimate.delay_p_value) < _SUSPECT:
        rivals = (problem._replace(start=starting_delay(episodes, name)) for name in _RIVALS)
        best = max((_fit_cells(blocks, rival, size) for rival in rivals), key=_merit)
        if _merit(best) > _merit(found):
            found = _fit_total(blocks, best, size) if organic else best
    _warn(blocks, found, totals, organic, can_choose=not auto)
    return _estimate(found)


class _Fit(NamedTuple):
    estimate: Estimate
    means: Means
    problem: Problem
    parameters: Parameters
    offsets: Float[Array, " offset"]
    misfit: Bool[Array, ""]  # Whether a misfit of the delay, if it is real, is large.
    inflation: Float[Array, ""]  # Of variances, because users differ.
    pressed: Bool[Array, ""]


def _estimate(found: _Fit) -> Estimate:
    bases = found.parameters.bases
    return found.estimate if bases is None else by_own_features(found.estimate, bases)


def _check_causes(causeless: Any) -> None:
    if not checks.is_traced(causeless) and np.asarray(causeless):
        raise ValueError(
            "episodes: some conversion has no possible cause, as no earlier win reaches it under "
            "this delay. Pass organic=True (with a finite observed_until), or a longer delay."
        )


@program
def _fit_cells(blocks: Blocks, problem: Problem, num_episodes: float) -> _Fit:
    found = maximise(blocks, problem)
    sample = blocks.replace(stride=_stride(problem.conversions, goodness.ENOUGH))
    slices = add_up(goodness.slices, sample, found.descent.parameters)
    return _finish(found, slices, problem, num_episodes)


@light_jit
def _stride(conversions: Array, enough: int) -> Array:
    return jnp.maximum(conversions / enough, 1).astype(jnp.int32)


@light_jit
def _finish(found: Stage, slices: goodness.Slices, problem: Problem, num_episodes: float) -> _Fit:
    p_value, misplaced = slices.test()
    # Within a histogram's bin the true density slopes, which hardly moves beta.
    misfit = misplaced > _MISPLACED * (5 if isinstance(problem.start, Histogram) else 1)
    problem = problem._replace(bases=found.descent.parameters.bases)
    estimate, means = estimate_at(found, problem, num_episodes, p_value)
    solution = found.descent.parameters, found.offsets
    return _Fit(estimate, means, problem, *solution, misfit, jnp.ones_like(p_value), found.pressed)


def _height(found: _Fit) -> float:
    return float(np.asarray(found.estimate.log_likelihood))


def _merit(found: _Fit) -> float:
    """Akaike's criterion."""
    return _height(found) - len(found.offsets)


def _profile_limit(blocks: Blocks, best: _Fit, num_episodes: float) -> _Fit:
    """Search for the end of the support, where the likelihood is not smooth."""
    from scipy.optimize import minimize_scalar  # Slow to import.

    longest = math.log(float(vars(best.problem.start)["limit"]))

    def loss(log_limit: float) -> float:
        nonlocal best
        limit = jnp.asarray(math.exp(log_limit), checks.float_type())
        moved = best.problem._replace(start=unchecked(best.estimate.delay, limit=limit))
        found = _fit_cells(blocks, moved, num_episodes)
        best = max(best, found, key=_height)
        # A limit that is too short is impossible, and this slope leads away from it.
        return min(-_height(found), 1e30 * (longest + 1 - log_limit))

    minimize_scalar(loss, bounds=(longest - 6, longest + 0.5), options={"xatol": 0.005})
    return best


@program
def _fit_total(blocks: Blocks, found: _Fit, num_episodes: float) -> _Fit:
    needed, tied = _tie(found, num_episodes)

    def refit(_: Any) -> tuple[Parameters, Array, Array]:
        stage = maximise(blocks, tied)
        return stage.descent.parameters, stage.offsets, stage.converged

    parameters, offsets, converged = when(needed, refit, (found.parameters, found.offsets, ~needed))
    sums = add_up(total.scores, blocks, parameters)
    return _with_total(found, tied, needed, converged, parameters.beta, offsets, sums)


@light_jit
def _tie(found: _Fit, num_episodes: float) -> tuple[Array, Problem]:
    """Whether the sum of the cells will not do, and the problem to solve then."""
    e = found.estimate
    loads, se = found.means.share * num_episodes, jnp.where(e.identified, e.beta_se, 0)
    z = jnp.abs(ratio(e.beta, se))
    bias = (loads * se * (norm.pdf(z) - z * norm.sf(z))).sum() / num_episodes
    needed = (bias > 0.1 * e.effect_se) | (e.effect < 10 * e.effect_se) | found.parameters.flexible
    # A histogram's bins cannot be negative either, and its tail passes for organic demand.
    needed |= isinstance(found.problem.start, Histogram)
    if found.parameters.features:  # A part of organic demand that is held at 0 raises the rest.
        assert e.organic_rate is not None
        assert e.organic_rate_se is not None
        needed |= (jnp.abs(e.organic_rate) < 2 * e.organic_rate_se).any()
    by_feature = -1, *e.wins.shape
    wins = jnp.where((loads > 0).reshape(by_feature).any(axis=0), e.wins, 0)
    beta = ratio((loads * e.beta).reshape(by_feature).sum(axis=0), wins)
    # A cell's own error shrinks with its count, so a lucky low one would look precise. And a
    # round's cells share the error of its delay, which must not pass for a trend.
    precision = ratio(wins, 3 * ratio(found.means.noise, wins.sum()))
    level = jnp.maximum(ratio((wins * beta).sum(), wins.sum()), 1e-12)
    shape = jnp.maximum(smooth(beta, lambda _: precision, level).mean, level / 20)
    if found.parameters.features:  # All cells split their effect alike, and none to nothing.
        even = ratio(wins.sum() / len(loads), loads.sum(axis=(1, 2)))
        parts = ratio((e.beta * wins[None]).sum(axis=(1, 2)), wins.sum() * level)
        shape = (0.95 * parts + 0.05 * even)[:, None, None] * shape[None]
    origin = jnp.concatenate(
        [jnp.ones(1, level.dtype), found.parameters.organic_rate.ravel(), found.offsets]
    )
    return needed & e.identified.any(), found.problem._replace(tie=Tie(jnp.tril(shape), origin))


@light_jit
def _with_total(
    found: _Fit,
    tied: Problem,
    needed: Array,
    converged: Array,
    beta: Array,
    offsets: Array,
    sums: total.Scores,
) -> _Fit:
    e, problem = found.estimate, found.problem
    assert e._covariance is not None
    assert e.delay_p_value is not None
    assert e.organic_rate_se is not None
    share, step = found.means.share, _step(found, sums, problem.organic)
    step = step.within_reason() if problem.organic.ndim else step
    prior = jnp.where(needed, tied.prior(LAST_FIRMNESS), problem.prior())
    change, variance, inflation = step.effect(share, prior, offsets)
    if not found.parameters.flexible:  # Users are taken to be alike, unless they clearly are not.
        inflation = jnp.where(inflation > 1.1, inflation, 1)
    p_value, gain = step.test(step.fitted, step.lags, inflation)
    misfit = gain > _GAIN * problem.conversions
    if not found.parameters.flexible:  # The test by slices also fails if users differ.
        p_value = jnp.minimum(e.delay_p_value, jnp.where(p_value < _SUSPECT, p_value, 1))
        misfit |= found.misfit
    covariance = e._covariance
    covariance = covariance.replace(
        matrix=inflation * covariance.matrix, others=inflation * covariance.others
    )
    estimate = e.replace(
        **cell_fields(e.beta, covariance.diagonal(), e.identified),
        effect=jnp.where(needed, (share * beta).sum() + change, e.effect),
        effect_se=jnp.where(needed, jnp.sqrt(variance), e.effect_se) * jnp.sqrt(inflation),
        organic_rate_se=e.organic_rate_se * jnp.sqrt(inflation),
        converged=e.converged & converged,
        delay_p_value=p_value,
        _covariance=covariance,
    )
    return found._replace(estimate=estimate, misfit=misfit, inflation=inflation)


def _step(found: _Fit, sums: total.Scores, allowed: Array) -> total.Step:
    return total.Step.of(sums, allowed, found.means.organic_rate)


def _rejects_constant(blocks: Blocks, found: _Fit, totals: Totals) -> bool:
    """A score test of the flexible terms, which also frees the delay's shape."""
    stride = _stride(totals.conversions, goodness.ENOUGH // 4)
    sample = blocks.replace(stride=stride)
    problem, rates = pose(sample, totals, True, True), np.ravel(found.parameters.organic_rate)
    rates = np.pad(rates, (0, len(problem.organic) - len(rates)))
    sums = add_up(total.scores, sample, found.parameters.replace(organic_rate=rates))
    p_value, gain = _test_constant(found, sums, problem.organic)
    return bool(p_value < _LEVEL and gain * float(stride) > _GAIN * totals.conversions)


@light_jit
def _test_constant(found: _Fit, sums: total.Scores, allowed: Array) -> tuple[Array, Array]:
    step = _step(found, sums, allowed)
    return step.test((step.fitted & ~step.varying) | step.lags, step.varying, found.inflation)


def _warn(
    blocks: Blocks, found: _Fit, totals: Totals, organic: bool | str, can_choose: bool
) -> None:
    """One warning, with every doubt."""
    estimate, doubts = found.estimate, []
    if not estimate.converged:
        doubts.append(
            f"fit did not converge on {float(totals.conversions):,.0f} conversions, so its "
            "estimates are provisional. Try a delay family with fewer parameters."
        )
    p_value = float(np.asarray(estimate.delay_p_value))
    if p_value < _LEVEL and found.misfit:
        binned = isinstance(estimate.delay, Histogram)
        remedy = 'delay="auto" or "histogram"' if can_choose and not binned else "finer bins"
        doubts.append(
            f"The {type(estimate.delay).__name__} delay does not fit these conversions "
            f"(p = {p_value:.1g}), so beta may be biased. Try {remedy}"
            + ("." if organic else ", or organic=True.")
        )
    if found.pressed:
        doubts.append(
            "The data press some of beta further below 0 than fit can follow, so it is biased. "
            "Segments can follow any effects of 0 or more, and fit_holdout those of either sign."
        )
    if found.parameters.flexible and not totals.has_controls:
        doubts.append(
            "Next to no auction was lost, so these episodes cannot separate the ads from being "
            "online, and the effect may be overstated."
        )
    is_constant = organic and not found.parameters.flexible and estimate.identified.any()
    if is_constant and _rejects_constant(blocks, found, totals):
        doubts.append(
            "Organic demand is not constant: it varies with time, between users or after "
            'auctions, and the ads may be credited with that. Pass organic="flexible".'
        )
    if doubts:
        warnings.warn(" ".join(doubts), FitWarning, stacklevel=3)
