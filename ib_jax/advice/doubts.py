"""When a log cannot support advice, and what should temper trust in the advice that it does."""

import numpy as np

from ib_jax.advice.contrast import Contrast
from ib_jax.advice.effects import Effects
from ib_jax.advice.gain import Gain
from ib_jax.advice.market import LogMarket
from ib_jax.advice.verdict import Verdict
from ib_jax.logs.logs import Logs, describe_rows
from ib_jax.tables.durations import describe_duration

MIN_CONVERSIONS, MAX_SEGMENTS = 20, 200

_MIN_FOR_GAIN = 100
_UNCONFOUNDED = "winning an auction is unrelated to how likely the user was to convert anyway"
_HELD = {
    "user_holdout": "Whole users",
    "time_holdout": "Spells of time",
    "holdout": "Rounds",
    "auction_holdout": "Some auctions",
}


def assumption(verdict: Verdict, uses_contrast: bool) -> str:
    """What the estimate rests on."""
    if verdict.estimator == "likelihood":
        return (
            f"No random hold-outs were used, so this assumes that {_UNCONFOUNDED}. If rivals bid "
            "more for likely buyers the effect is understated, and if you do it is overstated. "
            "Hold out users or days at random to remove the assumption."
        )
    text = f"{_HELD[verdict.estimator]} were held out"
    if not (uses_contrast or verdict.controlled):
        return (
            f"{text}. The model agrees with them and is more precise, so the effect is the "
            f"model's, which assumes that {_UNCONFOUNDED}."
        )
    text += ", so the total effect assumes only that they were chosen at random."
    if not verdict.controlled:
        text += f" Its split over times and segments also assumes that {_UNCONFOUNDED}."
    return text + uses_contrast * (
        " The effect is the plain contrast, which counts only conversions in the time watched."
    )


def check_support(logs: Logs, organic: bool) -> None:
    auctions, conversions = logs.rows["auctions"], logs.rows["conversions"]
    used = conversions["used"]
    if conversions["total"] == conversions["blank"] + conversions.get("not_a_conversion", 0):
        problem = (
            "The logs have no conversions, so no effect can be estimated. Give a conversion log "
            "that has some."
        )
    elif not used:
        problem = (
            "No conversions belong to a user in the auction log while that user was watched, so "
            "no effect can be estimated. Check that the logs share their user ids and their clock."
        )
    elif used < MIN_CONVERSIONS:
        problem = (
            f"Too few conversions to estimate an effect: {used}, where at least "
            f"{MIN_CONVERSIONS} are needed. Give a longer log."
        )
    elif not logs.won.any():
        problem = "No auction was won, so no effect can be estimated. Check the column won."
    elif len(logs._segments) > MAX_SEGMENTS:
        problem = (
            f"by: the column has {len(logs._segments):,} values, above the limit of {MAX_SEGMENTS} "
            "segments. Group the rare ones, or name another column."
        )
    elif not (organic and np.isfinite(logs.observed_until).all()) and (early := _unexposed(logs)):
        problem = (
            f"{early:,} conversions come before any impression, so users do convert without an ad. "
            "Drop --no-organic, and give observation an end."
        )
    elif logs.horizon > 1 and auctions["same_round"] and not logs.has_auction[:, 1:].any():
        length = describe_duration(logs.round_length.total_seconds() * 1e6)
        problem = (
            f"Every auction falls in its user's first round of {length}. Use a shorter "
            "--round-length or, if times are numbers but not seconds, give their unit, as in "
            "--time-format days."
        )
    else:
        return
    raise ValueError(
        f"{problem} (Auction log, {describe_rows(auctions)}. "
        f"Conversion log, {describe_rows(conversions)}.)"
    )


def _unexposed(logs: Logs) -> int:
    first_win = np.where(logs.won, logs.auction_time, np.inf).min(axis=1)
    return int(np.count_nonzero(logs.time < first_win[logs.episode]))


def about_effects(logs: Logs, effects: Effects, prompt: Contrast | None) -> list[str]:
    auctions, conversions, doubts = logs.rows["auctions"], logs.rows["conversions"], []
    if not effects.fit.converged:
        doubts.append("The fit did not converge, so the model's figures are provisional.")
    elif effects.fit.misfits:
        doubts.append(
            f"The {effects.fit.family} delay does not describe the timing of these conversions, so "
            "the effects may be biased. Try another --delay."
        )
    if not effects.is_clear() and prompt and prompt.effect > 3 * prompt.se:
        doubts.append(
            "The hold-outs show that the ads cause conversions within a round, but not how many "
            "in all, so every bid is 0. Holding out whole users measures the total best."
        )
    elif not effects.is_clear():
        doubts.append(
            "The log does not show that these ads cause conversions: the total effect is not "
            "clearly above zero. So every bid is 0."
        )
    if effects.fit.vague_delay and not effects.uses_contrast:
        doubts.append(
            "The effect is too weak to show its delay, so its interval allows for a slow effect "
            "too. Holding out whole users would narrow it, and so would a known delay."
        )
    if auctions["beyond_horizon"] > 0.5 * auctions["total"]:
        doubts.append(
            f"Most auctions ({auctions['beyond_horizon']:,}) come after round {logs.horizon} and "
            "are not used. A longer --horizon or --round-length would use them."
        )
    if conversions["unknown_user"] > 0.5 * conversions["total"]:
        doubts.append(
            f"Most conversions ({conversions['unknown_user']:,}) are by users who are not in the "
            "auction log. If the logs write ids differently, the effect is understated."
        )
    if (last := np.flatnonzero(logs.has_auction.any(axis=0))[-1] + 1) < logs.horizon:
        doubts.append(
            f"No user has an auction after round {last}. Check --horizon and --round-length."
        )
    return doubts


def about_market(seen: LogMarket, top: float, max_bid: float | None) -> list[str]:
    """`top` is the highest of the new bids."""
    if seen.estimate is None:
        return [
            *seen.warnings,
            "The log has neither bids nor prices, so the bids assume evenly spread prices and "
            "nothing caps them. Check them, or give real prices with --prices.",
        ]
    explored = seen.estimate.max_bid
    if top < explored * (1 - 1e-6) or (max_bid is not None and max_bid <= explored):
        return seen.warnings
    if top > explored * (1 + 1e-6):
        doubt = (
            f"Bids go up to {top:.3g}, but the log explores prices only up to {explored:.4g}, "
            "where the table by round is capped. Higher prices are extrapolated: watch the spend "
            "at first, or give real prices with --prices."
        )
    else:
        doubt = (
            f"Some bids are capped at {explored:.4g}, the highest level that the log explores. "
            "Higher bids may pay: try some, or give real prices with --prices."
        )
    return [*seen.warnings, doubt]


def obstacle_to_gain(logs: Logs, passed: bool, seen: LogMarket, first_price: bool) -> str | None:
    if not seen.is_measured or (first_price and logs.bid is None):
        return "the log does not show what other bids would have cost"
    if not passed:
        return "the effects fail a placebo or disagree with the hold-outs"
    if min(len(logs.time), logs.num_users) < _MIN_FOR_GAIN:
        return f"that takes at least {_MIN_FOR_GAIN} users and as many conversions"
    return None


def about_gain(gain: Gain) -> list[str]:
    doubts = []
    if gain.low <= 0:
        doubts.append("The new bids are not clearly better than the logged ones.")
    if gain.unseen_share > 0.05:
        doubts.append(
            f"{gain.unseen_share:.0%} of the new bids' wins come at times since the last ad that "
            "the log cannot measure, so the gain partly rests on borrowed effects."
        )
    return doubts
