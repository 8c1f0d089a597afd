"""Choosing the estimator and the delay family that a log supports."""

import warnings
from typing import NamedTuple

import jax
import numpy as np

from ib_jax.advice.experiment import (
    LEAST_SPELLS,
    LEAST_USERS,
    Variance,
    design,
    measure,
    with_total,
)
from ib_jax.advice.holdout_timing import REJECT, timing_misfit
from ib_jax.delays import FAMILIES
from ib_jax.estimators.estimate import Estimate, FitWarning
from ib_jax.estimators.holdout.solve import fit_holdout
from ib_jax.estimators.likelihood.fit import fit
from ib_jax.estimators.shrinkage import Smoothed, smooth
from ib_jax.logs.logs import Logs

ESTIMATORS = ("auto", "likelihood", "holdout")
_smooth = jax.jit(lambda beta, precision, level: smooth(beta, lambda _: precision, level))


class Method(NamedTuple):
    """What a fit on part of the users repeats."""

    estimator: str  # "likelihood", or the `design` of the hold-outs.
    delay: str
    organic: bool | str  # As in `fit`.
    uses_contrast: bool = False  # Whether the total is the experiment's and not the model's.
    is_flat: bool = False  # Whether every cell is given the mean effect.


class Effects(NamedTuple):
    method: Method
    estimate: Estimate
    variance: Variance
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
        level = max(mean, self.error(np.asarray(e.wins) / wins.sum()), 1e-12)
        precision = np.zeros(known.shape)
        precision[known] = 1 / np.maximum(noise, (1e-4 * level) ** 2)
        smoothed = _smooth(np.where(known, e.beta, 0), precision, level)
        # James-Stein: an effect that might be nothing is bid on as if it were nearly nothing.
        sure = 1 - 1 / max(float(e.effect) / max(float(e.effect_se), 1e-30), 1) ** 2
        return Smoothed(sure * np.maximum(np.asarray(smoothed.mean), 0), np.asarray(smoothed.sd))

    def error(self, weights: np.ndarray) -> float:
        """The standard error of sum(weights * beta), over the identified cells."""
        return self.variance(weights * np.asarray(self.estimate.identified)) ** 0.5

    def filled(self) -> np.ndarray:
        """[H, H], the estimates, with steadied ones in the cells that are not identified."""
        return np.where(self.estimate.identified, self.estimate.beta, self.steadied().mean)


def choose_and_estimate(logs: Logs, estimator: str, delay: str, organic: bool) -> Effects:
    """Uses hold-outs where they are random, and the delay family that fits best."""
    if estimator == "holdout" and logs.held_out is None:
        raise ValueError(
            "estimator: 'holdout' needs hold-outs, and no row of the auction log has held_out set. "
            "Name the column with --column held_out=NAME, or leave the estimator to be chosen."
        )
    held, doubts = design(logs), []
    if logs.held_out is not None and held is None and estimator == "auto":
        doubts.append(
            f"The hold-outs could not be used: that takes {LEAST_USERS} users who were held out, "
            f"and as many who were bid on. If all are held out at once, it takes {LEAST_SPELLS} "
            "spells with or without ads."
        )
    chosen = {"auto": held or "likelihood", "holdout": held or "holdout"}.get(estimator, estimator)
    method = Method(chosen, delay, organic)
    try:
        effects = estimate_effects(logs, method)
    except ValueError as error:
        if held is None or not str(error).startswith("held_out"):
            raise
        # Hold-outs that last several rounds still suit the plain contrast.
        effects = estimate_effects(logs, method._replace(estimator="auction_holdout"))
    return effects._replace(warnings=effects.warnings + doubts)


def estimate_effects(logs: Logs, method: Method) -> Effects:
    """One fit, with its warnings as sentences. Advice calls the estimators nowhere else."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        if method.estimator == "holdout":
            estimate = _fit_holdout(logs, method.delay)
        else:
            estimate = fit(logs.episodes, method.delay, method.organic)
    if any("demand is not constant" in str(warning.message) for warning in caught):
        return estimate_effects(logs, method._replace(organic="flexible"))
    family = next(name for name, kind in FAMILIES.items() if kind is type(estimate.delay))
    method = method._replace(delay=family)

    problems = []
    if not estimate.converged:
        problems.append("The fit did not converge, so the model's figures are provisional.")
    elif any("delay does not fit" in str(warning.message) for warning in caught):
        problems.append(
            f"The {method.delay} delay does not describe the timing of these conversions, so the "
            "effects may be biased. Try another --delay."
        )
    if method.uses_contrast:
        total = measure(logs)
        return Effects(
            method, *with_total(estimate, total, logs.num_users, method.is_flat), problems
        )
    covariance = estimate._covariance
    assert covariance is not None
    return Effects(method, estimate, lambda weights: float(covariance.variance(weights)), problems)


def _fit_holdout(logs: Logs, delay: str) -> Estimate:
    """The histogram has one law for all rounds, so it can be worse even than a rejected family."""
    simple = fit_holdout(logs.episodes, "exponential" if delay == "auto" else delay)
    if delay != "auto" or (to_beat := timing_misfit(logs, simple)) <= REJECT:
        return simple
    flexible = fit_holdout(logs.episodes, "histogram")
    return flexible if timing_misfit(logs, flexible) < to_beat else simple
