"""Advice as plain data and plain sentences, for JSON, the terminal and the report."""

import math
from typing import Any

import numpy as np

from ib_jax.advice.advise import Advice
from ib_jax.advice.contrast import Contrast
from ib_jax.advice.effects import Z_95
from ib_jax.advice.gain import Outcome
from ib_jax.auctions import FirstPrice
from ib_jax.files.models import plain, rows
from ib_jax.logs.logs import describe_rows

FORMAT = 1

Table = list[list[str]]
"""Rows of text, of which the first is the header. Each starts with its own label."""

_UNITS = {"day": 86_400, "hour": 3600, "minute": 60, "second": 1}
_MARKS = [
    1,
    10,
    60,
    600,
    3600,
    6 * 3600,
    *(86_400 * days for days in (1, 2, 4, 7, 14, 28, 91, 364)),
]


def to_document(advice: Advice) -> dict[str, Any]:
    """Strict JSON: an infinite standard error is null. Tables are rows as in a model file."""
    logs, model, estimate = advice.logs, advice.model, advice.estimate
    effects, verdict = advice._effects, advice._verdict
    before, after = map(_outcome, advice._outcomes) if advice._outcomes else (None, None)
    return {
        "format": FORMAT,
        "beta": rows(estimate.beta),
        "beta_se": [[_finite(se) for se in row] for row in rows(estimate.beta_se)],
        "policy": rows(advice.policy),
        "identified": _triangle(np.asarray(estimate.identified)),
        "wins": _triangle(np.asarray(estimate.wins).astype(int)),
        "steadied_beta": rows(model.beta),
        "effect": plain(estimate.effect),
        "effect_se": _finite(plain(estimate.effect_se)),
        "effect_from": "experiment" if effects.uses_contrast else "model",
        "model_effect": _figures(verdict.modelled),
        "experiment": _figures(verdict.experiment),
        "experiment_within_round": _figures(verdict.prompt),
        "placebo": _figures(verdict.placebo),
        "checks_passed": verdict.passed,
        "cautions": verdict.cautions,
        "gain": None if advice.gain is None else advice.gain._asdict(),
        "before": before,
        "after": after,
        "value": advice._values.mean,
        "budget": advice._budget,
        "segments": _segments(advice),
        "credit": {
            "conversions": len(logs.time),
            "last_touch": int(advice.last_touch.sum()),
            "incremental": float(advice.incremental.sum()),
            "incremental_se": _finite(advice.incremental_se),
        },
        "estimator": verdict.estimator,
        "assumption": advice.assumption,
        "delay": effects.fit.family,
        "median_delay_seconds": median_delay(advice),
        "organic_rate": plain(model.organic_rate),
        "auction": "first_price" if isinstance(model.auction, FirstPrice) else "second_price",
        "market": advice._market_method,
        "max_bid": plain(model.max_bid),
        "auction_rate": logs.auction_rate.tolist(),
        "has_holdouts": logs._auctions.held_out is not None,
        "users": logs.num_users,
        "horizon": logs.horizon,
        "round_seconds": logs.round_length.total_seconds(),
        "rows": logs.rows,
        "notes": list(logs.notes),
        "warnings": list(advice.warnings),
    }


def findings(document: dict[str, Any]) -> dict[str, str]:
    """The headline results, by name."""
    credit, gain, placebo = document["credit"], document["gain"], document["placebo"]
    length = duration(document["round_seconds"])

    def per_user(figures: dict[str, Any]) -> str:
        return _interval(figures["effect"], figures["effect_se"], ".3g")

    lead = {"Caution": " ".join(document["cautions"])} if document["cautions"] else {}
    lead["Effect"] = f"{per_user(document)} extra conversions per user"
    if experiment := document["experiment"]:
        lead["Effect"] += f", from the {document['effect_from']}"
        lead["Experiment"] = f"{per_user(experiment)} by plain contrast with the hold-outs"
        if prompt := document["experiment_within_round"]:
            lead["Experiment"] += f"; within {length} of the ad, {per_user(prompt)}"
        if document["effect_from"] == "experiment":
            lead["Model"] = per_user(document["model_effect"])
    lead["Placebo"] = (
        f"{per_user(placebo)}, which should be near 0"
        if placebo
        else "not possible, as the log has too few lost auctions like the won ones"
    ) + ("" if document["checks_passed"] else ". A check FAILED: see the warnings")
    if (median := document["median_delay_seconds"]) is not None:
        lead["Delay"] = f"half of an ad's conversions come within {duration(median)}"
    return lead | {
        "Incremental credit": _interval(credit["incremental"], credit["incremental_se"], ",.0f")
        + f" of {credit['conversions']:,} conversions",
        "Last-touch credit": f"{credit['last_touch']:,} of {credit['conversions']:,} conversions",
        "Gain from new bids": "not estimated"
        if gain is None
        else "{} ({} to {}) more profit per user".format(
            *(money(gain[key]) for key in ("estimate", "low", "high"))
        ),
    }


def before_and_after(document: dict[str, Any]) -> Table:
    """The logged bidding beside the new, or nothing where the log cannot price them."""
    if document["before"] is None:
        return []
    users = document["users"]

    def column(x: dict[str, Any]) -> dict[str, str]:
        cost, ratio = x["cost_per_conversion"], x["return_on_spend"]
        return {
            "Impressions": f"{x['impressions'] * users:,.0f}",
            "Spend": money(x["spend"] * users),
            "Spend per user": money(x["spend"]),
            "Incremental conversions": _interval(
                x["conversions"] * users, x["conversions_se"] * users, ",.0f"
            ),
            "Cost per incremental conversion": "n/a" if cost is None else money(cost),
            "Incremental return on spend": "n/a" if ratio is None else f"{ratio:.2f}",
            "Profit": money((x["value"] - x["spend"]) * users),
        }

    before, after = column(document["before"]), column(document["after"])
    logged = "Logged bids" + ", no hold-outs" * document["has_holdouts"]
    return [
        [f"For these {users:,} users", logged, "New bids"],
        *([k, before[k], after[k]] for k in before),
    ]


def segment_table(document: dict[str, Any]) -> Table:
    rows = [
        [
            x["name"] or "(empty)",
            f"{x['users']:,}",
            _interval(x["effect"], x["effect_se"], ".3g"),
            money(x["value"]),
            money(x["first_bid"]),
        ]
        for x in document["segments"]
    ]
    header = ["Segment", "Users", "Extra conversions per user", "Order value", "First bid"]
    return [header, *rows] if rows else []


def sample_bids(advice: Advice, segment: str | None) -> Table:
    """Bids at a few ages, in rows, and a few times since the last ad."""
    rule, length = advice._rule, advice.logs.round_length.total_seconds()
    horizon = advice.logs.horizon
    marks = [x for x in _MARKS if length / 200 <= x < length * horizon][:8]
    rounds = np.unique(np.linspace(0, horizon - 1, 5).round()) if horizon > 1 else [0, 0.5]
    ages = [length * h for h in rounds]

    def row(age: float) -> list[str]:
        bids = rule.bid(age, [np.inf, *(x for x in marks if x <= age + length / 4)], segment)
        cells = [f"{bid:.{decimals(rule.bids)}f}" for bid in bids]
        return [duration(age) if age else "new", *cells, *[""] * (len(marks) + 1 - len(cells))]

    return [["User's age", "No ad yet", *map(duration, marks)], *map(row, ages)]


def median_delay(advice: Advice) -> float | None:
    """In seconds. With no effect there is no delay."""
    effects = advice._effects
    if not effects.is_clear():
        return None
    share = np.average(effects.fit.arrived, axis=0, weights=effects.wins.sum(axis=1))
    return (
        float(np.interp(0.5, share, effects.fit.edges)) * advice.logs.round_length.total_seconds()
    )


def workings(document: dict[str, Any]) -> dict[str, str]:
    """What was read and how it was fitted, by name."""
    length, budget = document["round_seconds"], document["budget"]
    daily, span = document["organic_rate"] * 86_400 / length, length * document["horizon"]
    words = {key: document[key].replace("_", " ") for key in ("estimator", "delay", "auction")}
    market = {
        "kaplan_meier": "from the log (Kaplan-Meier)",
        "win_rates": "from the win rate at each bid",
        "assumed": "assumed",
        "given": "as given",
    }[document["market"]]
    return {
        "Users": f"{document['users']:,}, each bid on for {duration(span, 4)}",
        "Auction log": describe_rows(document["rows"]["auctions"]),
        "Conversion log": describe_rows(document["rows"]["conversions"]),
        "Fit": f"{words['estimator']} estimator, {words['delay']} delay, "
        f"{daily:.3g} organic conversions per user and day",
        "Market": f"{words['auction']}, prices {market} up to {money(document['max_bid'])}",
        "Value": f"{money(document['value'])} for each conversion"
        + ("" if budget is None else f", with a budget of {money(budget)} per user"),
    }


def money(amount: float) -> str:
    """Three figures, or all the whole ones."""
    return f"{amount:,.0f}" if abs(amount) >= 100 else f"{amount:#.3g}" if amount else "0"


def decimals(amounts: np.ndarray) -> int:
    """As many as give the greatest amount three figures."""
    return int(np.clip(2 - np.floor(np.log10(amounts.max() or 1)), 0, 12))


def duration(seconds: float, figures: int = 2) -> str:
    """Such as "6 hours"."""
    unit = next((name for name, size in _UNITS.items() if seconds >= 0.995 * size), "second")
    count = seconds / _UNITS[unit]
    text = f"{count:.0f}" if count >= 10 ** (figures - 1) else f"{count:.{figures}g}"
    return f"{text} {unit}{'s' * (text != '1')}"


def _outcome(x: Outcome) -> dict[str, float | None]:
    is_shown = x.conversions > Z_95 * x.conversions_se
    return x._asdict() | {
        "cost_per_conversion": x.spend / x.conversions if is_shown else None,
        "return_on_spend": x.value / x.spend if x.spend else None,
    }


def _segments(advice: Advice) -> list[dict[str, Any]]:
    """A user counts in every segment in which they have an auction."""
    rows, names = advice.logs._auctions, advice.logs._segments
    if rows.segment is None:
        return []
    is_in = np.zeros((len(names), advice.logs.num_users), bool)
    is_in[rows.segment, rows.user] = True
    columns = (
        names,
        is_in.sum(axis=1).tolist(),
        advice._effects.by_segment(),
        advice._values.by_segment,
    )
    return [
        {
            "name": name,
            "users": users,
            "effect": caused.effect / users,
            "effect_se": caused.se / users,
            "value": float(value),
            "first_bid": float(advice.bid(0, np.inf, name)),
        }
        for name, users, caused, value in zip(*columns, strict=True)
        if users
    ]


def _interval(value: float, se: float | None, style: str) -> str:
    if se is None:
        return "unknown"
    return f"{value:{style}} ({value - Z_95 * se:{style}} to {value + Z_95 * se:{style}})"


def _figures(found: Contrast | None) -> dict[str, float | None] | None:
    return None if found is None else {"effect": found.effect, "effect_se": _finite(found.se)}


def _finite(number: float) -> float | None:
    return number if math.isfinite(number) else None


def _triangle(table: np.ndarray) -> list[list[Any]]:
    return [row[:h] for h, row in enumerate(table.tolist(), 1)]
