"""Checking a fit against placebos and the experiment, and choosing whose total to report."""

from typing import NamedTuple

import numpy as np

from ib_jax.advice.contrast import Contrast, auctions_of, conversions_of, foresight
from ib_jax.advice.effects import Effects
from ib_jax.advice.experiment import design, measure, with_total
from ib_jax.advice.placebo import has_only_impressions, leftover, prior_conversion_ratio
from ib_jax.logs.logs import Logs

_Z_FORESIGHT, _Z_PLACEBO, _Z_DISAGREE = 4.0, 3.3, 2.6  # The last two are levels of 0.001 and 0.01.
_TOLERATED = 0.1  # A smaller relative flaw fails no check, however many the users.

_ONLY_IMPRESSIONS = (
    "A log of impressions alone cannot separate the effect of ads from that of being online: "
    "people buy when they are online, and that is also when they see ads. All of the effect "
    "shown may be that. Add the auctions that were lost, or hold some out at random."
)
_FLAT = (
    "They give the total but not the fatigue curve, so every cell is given the mean effect. Bids "
    "that ignore fatigue may earn less than the logged ones: hold out whole rounds to measure it."
)


class Verdict(NamedTuple):
    modelled: Contrast  # The model's own total.
    placebo: Contrast | None  # None, like `prompt`, where the log cannot show it.
    passed: bool  # Whether every check passed.
    cautions: list[str]  # What must be read before any figure.
    experiment: Contrast | None  # The plain contrast with the hold-outs, in all the time watched.
    prompt: Contrast | None  # The same within a round of each ad.


def judge(logs: Logs, effects: Effects) -> tuple[Effects, Verdict]:
    """Runs the checks, and gives the total to the experiment if that knows it better."""
    method, estimate, beta, held = effects.method, effects.estimate, effects.filled(), design(logs)
    modelled = Contrast(float(estimate.effect), float(estimate.effect_se))
    by_holdout = method.estimator == "holdout"

    def flaw(found: Contrast, z: float) -> float:
        # The likelihood's own noise only narrows the gap, since no contrast is more precise.
        se = np.hypot(found.se, modelled.se if by_holdout else 0)
        return abs(found.effect) if abs(found.effect) > z * se else 0.0

    def if_telling(found: Contrast) -> Contrast | None:
        return found if found.se < len(logs.time) / logs.num_users else None

    placebo = leftover(logs, beta, estimate.delay, by_holdout, window=1)
    bias, discord = flaw(placebo, _Z_PLACEBO), 0.0
    experiment = prompt = None
    if held:
        experiment, prompt = measure(logs), if_telling(measure(logs, window=1))
        discord = flaw(leftover(logs, beta, estimate.delay, True, np.inf), _Z_DISAGREE)

    failures = []
    if bias > _TOLERATED * abs(modelled.effect):
        failures.append(
            f"The model fails its placebo: it credits the ads with too "
            f"{'many' if placebo.effect < 0 else 'few'} of the conversions that follow them."
        )
    if discord > _TOLERATED * abs(modelled.effect):
        failures.append("The model disagrees with the hold-outs.")
    if not by_holdout and (ratio := prior_conversion_ratio(logs)) is not None:
        failures.append(
            f"Before any ad, users whose auction was then won had converted {ratio:.2g} times as "
            "often as users whose auction was lost."
        )
    cautions = _about_randomness(logs) if held else []
    passed = not (failures or cautions)

    if experiment is not None and method.estimator != "likelihood":
        wins = np.asarray(estimate.wins, float)
        measured = (wins * np.asarray(estimate.identified)).sum() / wins.sum()
        # Where all users are held out at once, the model's error leaves out how days differ.
        is_surer = held != "time_holdout" and modelled.se < measured * experiment.se
        if failures or discord or not (estimate.converged and is_surer):
            method = method._replace(uses_contrast=True, is_flat=bool(failures) and not by_holdout)
            adopted = with_total(estimate, experiment, logs.num_users, method.is_flat)
            told = [*failures, "So the total effect is the hold-outs' own.", _FLAT * method.is_flat]
            warnings = [" ".join(told).strip()] * bool(failures) + effects.warnings
            effects = Effects(method, *adopted, warnings)
    elif failures:
        effects = _widened(effects, max(bias, discord), logs.num_users)
        cautions.append(
            "Do not rely on these effects or bids: the log contradicts their assumptions. "
            f"{' '.join(failures)} "
            f"{'Use the hold-outs' if held else 'Hold out rounds at random'}, and fit again."
        )
    if has_only_impressions(logs) and not held:
        cautions.insert(0, _ONLY_IMPRESSIONS)
    return effects, Verdict(modelled, if_telling(placebo), passed, cautions, experiment, prompt)


def _about_randomness(logs: Logs) -> list[str]:
    excess, se = foresight(auctions_of(logs, by_holdout=True), conversions_of(logs))
    if abs(excess) < max(_Z_FORESIGHT * se, _TOLERATED):
        return []
    return [
        "Do not rely on these effects or bids: the hold-outs are not random. Users who were bid "
        f"on had already converted {'more' if excess > 0 else 'less'} often than those held out."
    ]


def _widened(effects: Effects, bias: float, num_users: int) -> Effects:
    """Counts a bias that a check has found, in conversions per user, as error in the total."""
    estimate = effects.estimate
    per_win = bias * num_users / np.asarray(estimate.wins, float).sum()
    return effects._replace(
        estimate=estimate.replace(effect_se=(estimate.effect_se**2 + bias**2) ** 0.5),
        variance=lambda weights: effects.variance(weights) + (weights.sum() * per_win) ** 2,
    )
