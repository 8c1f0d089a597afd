"""Fitting, checking against placebos and the experiment, and choosing whose total to report."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ib_jax.advice.contrast import Contrast, auctions_of, conversions_of, foresight
from ib_jax.advice.effects import Effects
from ib_jax.advice.events import some_users
from ib_jax.advice.experiment import LEAST_SPELLS, LEAST_USERS, design, measure
from ib_jax.advice.histories import Histories
from ib_jax.advice.placebo import leftover, uncredited
from ib_jax.advice.real_time import fit_real_time
from ib_jax.delays import Delay

ESTIMATORS = ("auto", "likelihood", "holdout")

_Z_FORESIGHT, _Z_FAIL = 4.0, 3.3  # The latter is a level of 0.001.
_TOLERATED = 0.1  # A smaller relative flaw fails no check, however many the users.
_SURER = 0.8  # The model must beat the contrast's error by this factor to be worth its assumptions.
_CHECKED_AUCTIONS = 1_000_000

_ONLY_IMPRESSIONS = (
    "A log of impressions alone cannot separate the effect of ads from that of being online: "
    "people buy when they are online, and that is also when they see ads. All of the effect "
    "shown may be that. Add the auctions that were lost, or hold some out at random."
)
_TOO_FEW = (
    f"The hold-outs could not be used: that takes {LEAST_USERS} users who were held out, and as "
    f"many who were bid on. If all are held out at once, it takes {LEAST_SPELLS} spells with or "
    "without ads."
)


class Verdict(NamedTuple):
    estimator: str  # "likelihood", or the `design` of the hold-outs.
    controlled: bool  # Whether the model measures the effect by hold-outs alone.
    modelled: Contrast  # The model's own total.
    placebo: Contrast | None  # None, like `prompt`, where the log cannot show it.
    passed: bool  # Whether every check passed.
    cautions: list[str]  # What must be read before any figure.
    warnings: list[str]
    experiment: Contrast | None  # The plain contrast with the hold-outs, in all the time watched.
    prompt: Contrast | None  # The same within a round of each ad.


class _Checked(NamedTuple):
    effects: Effects
    placebo: Contrast
    failures: list[str]
    disagrees: bool  # With the hold-outs, by however little.
    bias: float  # The greatest that a check is sure of, in conversions per user.


def judge(
    h: Histories,
    estimator: str,
    delay: str | Delay,
    organic: bool,
    shares: bool,
    progress: Callable[[str], None],
) -> tuple[Effects, Verdict]:
    """Falls back on the hold-outs if the model fails, and on their contrast if that is surer."""
    held, sample = design(h), h.of(some_users(h, _CHECKED_AUCTIONS))
    if estimator == "holdout" and held is None:
        cause = "No row of the auction log has held_out set." if h.bid_on.all() else _TOO_FEW
        raise ValueError(
            f"estimator: 'holdout' needs hold-outs. {cause} Name the column with --column "
            "held_out=NAME, or leave the estimator to be chosen."
        )
    warnings = [_TOO_FEW] if held is None and estimator == "auto" and not h.bid_on.all() else []

    def if_telling(found: Contrast) -> Contrast | None:
        return found if found.se < len(h.buyer) / h.num_users else None

    experiment = prompt = None
    cautions: list[str] = []
    if held:
        progress("Comparing with the hold-outs")
        experiment, prompt = measure(h), if_telling(measure(sample, window=1))
        cautions = _about_randomness(sample)

    def fitted(controlled: bool) -> _Checked:
        progress("Estimating the effects" + " from the hold-outs alone" * controlled)
        fit = fit_real_time(h, delay, organic, controlled, shares)
        progress("Checking them against placebos")
        return _check(sample, Effects.of(h, fit), experiment, controlled)

    controlled, may_use = estimator == "holdout", bool(held) and estimator != "likelihood"
    checked = fitted(controlled)
    if checked.failures and may_use and organic and not controlled:
        warnings.append(
            f"Won auctions are not like lost ones. {' '.join(checked.failures)} So the effects "
            "come from the hold-outs alone, and are less precise."
        )
        checked, controlled = fitted(True), True
    effects, placebo, failures, disagrees, bias = checked
    modelled, passed = effects.total(), not (failures or cautions)

    if may_use and experiment is not None:
        # Where all users are held out at once, the model's error leaves out how days differ.
        is_surer = held != "time_holdout" and modelled.se < _SURER * experiment.se
        if failures or disagrees or not (effects.fit.converged and is_surer):
            effects = effects.with_total(experiment)
        if failures:
            warnings.append(
                f"{' '.join(failures)} So the total effect is the hold-outs' own, and its split "
                "over times and segments, on which the bids rest, is in doubt."
            )
    elif failures:
        effects = effects.with_doubt(bias)
        cautions.append(
            "Do not rely on these effects or bids: the log contradicts their assumptions. "
            f"{' '.join(failures)} "
            f"{'Use the hold-outs' if held else 'Hold out users or days at random'}, and fit again."
        )
    if not (h.has_losses or held):
        cautions.insert(0, _ONLY_IMPRESSIONS)
    name = held if held and may_use else "likelihood"
    return effects, Verdict(
        name,
        controlled,
        modelled,
        if_telling(placebo),
        passed,
        cautions,
        warnings,
        experiment,
        prompt,
    )


def _check(
    h: Histories, effects: Effects, experiment: Contrast | None, controlled: bool
) -> _Checked:
    remaining, modelled = uncredited(h, effects.fit), effects.total(watched=True)

    def flaw(found: Contrast) -> float:
        return abs(found.effect) if abs(found.effect) > _Z_FAIL * found.se else 0.0

    placebo, failures, discord = leftover(h, remaining, controlled), [], 0.0
    if flaw(placebo) > _TOLERATED * abs(modelled.effect):
        failures.append(
            f"The model fails its placebo: it credits the ads with too "
            f"{'many' if placebo.effect < 0 else 'few'} of the conversions that follow them."
        )
    if experiment is not None:
        # Hausman's test: the two share the noise of the more precise one.
        se = max(experiment.se**2 - modelled.se**2, experiment.se**2 / 2) ** 0.5
        discord = flaw(Contrast(experiment.effect - modelled.effect, np.fmax(se, modelled.se)))
        if not controlled:
            discord = max(discord, flaw(leftover(h, remaining, by_holdout=True)))
        if discord > _TOLERATED * abs(modelled.effect):
            failures.append("The model disagrees with the hold-outs.")
    if (
        not controlled
        and h.has_losses
        and (excess := _foreseen(foresight(auctions_of(h, False), remaining)))
    ):
        failures.append(
            f"Before an auction, users for whom it was then won had converted {abs(excess):.0%} "
            f"{'more' if excess > 0 else 'less'} often than others."
        )
    return _Checked(effects, placebo, failures, discord > 0, max(flaw(placebo), discord))


def _foreseen(found: Contrast) -> float:
    return found.effect if abs(found.effect) > max(_Z_FORESIGHT * found.se, _TOLERATED) else 0.0


def _about_randomness(h: Histories) -> list[str]:
    if not (excess := _foreseen(foresight(auctions_of(h, by_holdout=True), conversions_of(h)))):
        return []
    return [
        "Do not rely on these effects or bids: the hold-outs are not random. Users who were bid "
        f"on had already converted {'more' if excess > 0 else 'less'} often than those held out."
    ]
