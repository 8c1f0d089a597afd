"""Choosing the estimator and the delay family that a log supports."""

import warnings
from typing import NamedTuple

import jax
import numpy as np

from ib_jax.advice.holdout_timing import REJECT, timing_misfit
from ib_jax.advice.placebo import prior_conversion_ratio
from ib_jax.advice.user_holdout import held_out_users, match_lift
from ib_jax.estimators.estimate import Estimate, FitWarning
from ib_jax.estimators.holdout.solve import fit_holdout
from ib_jax.estimators.likelihood.fit import fit
from ib_jax.estimators.shrinkage import Smoothed, smooth
from ib_jax.logs.logs import Logs

ESTIMATORS = ("auto", "likelihood", "holdout")
ASSUMPTIONS = {
    "likelihood": (
        "No random hold-outs were used, so this assumes that winning an auction is unrelated to "
        "how likely the user was to convert anyway. If rivals bid more for likely buyers the "
        "effect is understated, and if you do it is overstated. Hold out rounds at random to "
        "remove the assumption."
    ),
    "holdout": (
        "Rounds that were held out serve as the instrument, so this assumes only that they were "
        "chosen at random. It holds even if prices are higher for users who convert anyway."
    ),
    "user_holdout": (
        "Whole users were held out, so the total effect assumes only that they were chosen at "
        "random. Its split over rounds and gaps also assumes that winning an auction is "
        "unrelated to how likely the user was to convert anyway."
    ),
}
_LEVEL = 1e-3
_smooth = jax.jit(lambda beta, precision, level: smooth(beta, lambda _: precision, level))


class Method(NamedTuple):
    estimator: str  # A key of `ASSUMPTIONS`.
    delay: str
    organic: bool
    is_confounded: bool  # Whether the log itself shows that winning goes with converting anyway.


class Effects(NamedTuple):
    method: Method
    estimate: Estimate
    warnings: list[str]

    def steadied(self) -> Smoothed:
        """The effects to bid on, which are never negative."""
        e = self.estimate
        known = np.asarray(e.identified) & (np.asarray(e.wins) > 0)
        if not known.any():
            return Smoothed(np.zeros(known.shape), np.zeros(known.shape))
        beta, se, wins = (np.asarray(x, float)[known] for x in (e.beta, e.beta_se, e.wins))
        # A count's own error shrinks with the count, so a lucky low cell would look precise.
        noise = np.maximum(se**2, np.average(se**2 * wins, weights=wins) / wins)
        mean = np.average(beta, weights=wins)
        level = max(mean, (noise @ wins**2) ** 0.5 / wins.sum(), 1e-12)
        precision = np.zeros(known.shape)
        precision[known] = 1 / np.maximum(noise, (1e-4 * level) ** 2)
        smoothed = _smooth(np.where(known, e.beta, 0), precision, level)
        # James-Stein: an effect that might be nothing is bid on as if it were nearly nothing.
        sure = 1 - 1 / max(float(e.effect) / max(float(e.effect_se), 1e-30), 1) ** 2
        return Smoothed(sure * np.maximum(np.asarray(smoothed.mean), 0), np.asarray(smoothed.sd))

    def error(self, weights: np.ndarray) -> float:
        """The standard error of sum(weights * beta), over the identified cells."""
        assert self.estimate._covariance is not None
        known = weights * np.asarray(self.estimate.identified)
        return float(self.estimate._covariance.variance(known)) ** 0.5


def choose_and_estimate(logs: Logs, estimator: str, delay: str, organic: bool) -> Effects:
    """Uses hold-outs where they are random, and a histogram where delays are not exponential."""
    if estimator == "holdout" and logs.held_out is None:
        raise ValueError(
            "estimator: 'holdout' needs hold-outs, and no row of the auction log has held_out set. "
            "Name the column with --column held_out=NAME, or leave the estimator to be chosen."
        )
    ratio = prior_conversion_ratio(logs)
    family = "exponential" if delay == "auto" else delay
    method, doubts = Method("likelihood", family, organic, ratio is not None), []
    if estimator != "likelihood" and logs.held_out is not None:
        kind = "holdout" if held_out_users(logs) is None else "user_holdout"
        method = method._replace(estimator=kind)
    try:
        effects = estimate_effects(logs, method)
    except ValueError as error:
        if estimator != "auto" or not str(error).startswith("held_out"):
            raise
        doubts.append(f"The hold-outs could not be used. {error}")
        effects = estimate_effects(logs, method._replace(estimator="likelihood"))

    if delay == "auto":
        effects = _with_better_delay(logs, effects)
    if ratio is not None and effects.method.estimator == "likelihood":
        doubts.append(
            "Do not rely on these effects or bids: the log contradicts their assumption. Before "
            f"any ad, users whose auction was then won had converted {ratio:.2g} times as often as "
            "users whose auction was lost. Hold out rounds at random, and fit again."
        )
    return effects._replace(warnings=doubts + effects.warnings)


def estimate_effects(logs: Logs, method: Method) -> Effects:
    """One fit, with its warnings as sentences."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        if method.estimator == "holdout":
            estimate = fit_holdout(logs.episodes, method.delay)
        else:
            estimate = fit(logs.episodes, method.delay, method.organic)

    problems = []
    if not estimate.converged:
        problems.append("The fit did not converge, so every figure is provisional.")
    elif any(issubclass(warning.category, FitWarning) for warning in caught):
        problems.append(
            f"The {method.delay} delay does not describe the timing of these conversions, so the "
            "effects may be biased. Users who differ in how often they convert anyway can cause "
            "this, as can a wrong --delay."
        )
    if method.estimator == "user_holdout" and (held := held_out_users(logs)) is not None:
        estimate, is_confounded = match_lift(estimate, logs, held, method.is_confounded)
        method = method._replace(is_confounded=is_confounded)
        if is_confounded:
            problems.append(
                "Wins are confounded with converting anyway. The held-out users still give the "
                "total effect, but not the fatigue curve, so every cell is given the mean effect. "
                "Bids that ignore fatigue may earn less than the logged ones: hold out single "
                "rounds to measure it."
            )
    return Effects(method, estimate, problems)


def _with_better_delay(logs: Logs, simple: Effects) -> Effects:
    """The histogram has one law for all rounds, so it can be worse even than a rejected family."""
    is_holdout = simple.method.estimator == "holdout"

    def misfit(estimate: Estimate) -> float:
        if is_holdout:
            return timing_misfit(logs, estimate)
        assert estimate.log_likelihood is not None
        return -float(estimate.log_likelihood)

    to_beat, p_value = misfit(simple.estimate), simple.estimate.delay_p_value
    if not (to_beat > REJECT if is_holdout else p_value is not None and p_value < _LEVEL):
        return simple
    flexible = estimate_effects(logs, simple.method._replace(delay="histogram"))
    return flexible if misfit(flexible.estimate) < to_beat else simple
