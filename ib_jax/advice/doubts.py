"""When a log cannot support advice, and what should temper trust in the advice that it does."""

import numpy as np

from ib_jax.advice.contrast import Contrast
from ib_jax.advice.effects import Effects, Method
from ib_jax.advice.gain import Z_95, Gain
from ib_jax.advice.market import LogMarket
from ib_jax.logs.logs import Logs, describe_rows
from ib_jax.model import Model
from ib_jax.tables.durations import describe_duration

MIN_CONVERSIONS = 20

_MIN_FOR_GAIN = 100
_UNCONFOUNDED = "winning an auction is unrelated to how likely the user was to convert anyway"


def assumption(method: Method) -> str:
    """What the estimate rests on."""
    if method.estimator == "likelihood":
        return (
            f"No random hold-outs were used, so this assumes that {_UNCONFOUNDED}. If rivals bid "
            "more for likely buyers the effect is understated, and if you do it is overstated. "
            "Hold out rounds at random to remove the assumption."
        )
    if method.estimator == "holdout":
        text = (
            "Rounds that were held out serve as the instrument, so this assumes only that they "
            "were chosen at random. It holds even if prices are higher for users who convert "
            "anyway."
        )
    else:
        text = {"user_holdout": "Whole users", "time_holdout": "Spells of time"}.get(
            method.estimator, "Some auctions"
        )
        text += (
            " were held out, so the total effect assumes only that they were chosen at random. "
            f"Its split over rounds and gaps also assumes that {_UNCONFOUNDED}."
            if method.uses_contrast
            else " were held out. The model agrees with them and is more precise, so the effect "
            f"is the model's, which assumes that {_UNCONFOUNDED}."
        )
    return text + method.uses_contrast * (
        " The effect is the plain contrast, which counts only conversions in the time watched."
    )


def check_support(logs: Logs) -> None:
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


def about_effects(logs: Logs, effects: Effects, prompt: Contrast | None) -> list[str]:
    estimate, doubts = effects.estimate, []
    auctions, conversions = logs.rows["auctions"], logs.rows["conversions"]
    is_clear = estimate.effect > Z_95 * estimate.effect_se
    if not is_clear and prompt and prompt.effect > 3 * prompt.se:
        doubts.append(
            "The hold-outs show that the ads cause conversions within a round, but not how many "
            "in all, so bids are lowered. Holding out whole users measures the total best."
        )
    elif not is_clear:
        doubts.append(
            "The log does not show that these ads cause conversions: the total effect is not "
            "clearly above zero. Bids are lowered to match."
        )
        if effects.method.estimator == "holdout":
            doubts.append(
                "The hold-outs may be too few. --estimator likelihood is more precise, but assumes "
                "that winning is unrelated to converting anyway."
            )
    if auctions["same_round"] > 0.02 * auctions["used"]:
        doubts.append(
            f"{auctions['same_round']:,} auctions share a round with an earlier one, but the plan "
            f"bids once a round. A won round held {logs.impressions_per_win:.2f} impressions on "
            "average, and bids are divided by that. A shorter --round-length fits this log better."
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
    reachable = logs.horizon * (logs.horizon + 1) // 2
    if unknown := reachable - int(np.count_nonzero(estimate.identified)):
        share = np.average(
            ~np.asarray(estimate.identified), weights=np.asarray(estimate.wins, float)
        )
        left_out = "" if effects.method.uses_contrast else ", which the total effect leaves out"
        doubts.append(
            f"The log cannot measure {unknown:,} of the {reachable:,} cells. They hold {share:.1%} "
            f"of its wins{left_out}. Their bids borrow the effect at similar gaps."
        )
    return doubts


def about_market(
    seen: LogMarket, model: Model, policy: np.ndarray, max_bid: float | None
) -> list[str]:
    if seen.estimate is None:
        return [
            *seen.warnings,
            "The log has neither bids nor prices, so the bids assume evenly spread prices and "
            "nothing caps them. Check them, or give real prices with --prices.",
        ]
    capped = np.count_nonzero(policy >= np.asarray(model.max_bid))
    if not capped or (max_bid is not None and max_bid <= seen.estimate.max_bid):
        return seen.warnings
    return [
        *seen.warnings,
        f"In {capped:,} of the cells the bid is capped at {seen.estimate.max_bid:.4g}, the highest "
        "level that the log explores. Higher bids may pay: try some, or give real prices with "
        "--prices.",
    ]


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
            f"{gain.unseen_share:.0%} of the new bids' wins fall in cells that the log cannot "
            "measure, so the gain partly rests on borrowed effects."
        )
    return doubts
