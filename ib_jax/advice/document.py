"""Advice as plain data and plain sentences, for JSON, the terminal and the report."""

import math
from typing import Any

import numpy as np

from ib_jax.advice.advise import Advice
from ib_jax.advice.contrast import Contrast
from ib_jax.advice.gain import Z_95
from ib_jax.auctions import FirstPrice
from ib_jax.files.models import plain, rows
from ib_jax.logs.logs import describe_rows
from ib_jax.tables.durations import SECOND, describe_duration

FORMAT = 1


def to_document(advice: Advice) -> dict[str, Any]:
    """Strict JSON: an infinite standard error is null. Tables are rows as in a model file."""
    logs, model, estimate, method = (
        advice.logs,
        advice.model,
        advice.estimate,
        advice._effects.method,
    )
    verdict = advice._verdict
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
        "effect_from": "experiment" if method.uses_contrast else "model",
        "model_effect": _figures(verdict.modelled),
        "experiment": _figures(verdict.experiment),
        "experiment_within_round": _figures(verdict.prompt),
        "placebo": _figures(verdict.placebo),
        "checks_passed": verdict.passed,
        "cautions": verdict.cautions,
        "gain": None if advice.gain is None else advice.gain._asdict(),
        "credit": {
            "conversions": len(logs.time),
            "last_touch": int(advice.last_touch.sum()),
            "incremental": float(advice.incremental.sum()),
            "incremental_se": _finite(advice.incremental_se),
        },
        "estimator": method.estimator,
        "assumption": advice.assumption,
        "delay": method.delay,
        "organic_rate": plain(model.organic_rate),
        "auction": "first_price" if isinstance(model.auction, FirstPrice) else "second_price",
        "market": advice._market_method,
        "max_bid": plain(model.max_bid),
        "auction_rate": logs.auction_rate.tolist(),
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

    def per_user(figures: dict[str, Any]) -> str:
        return _interval(figures["effect"], figures["effect_se"], ".3g")

    lead = {"Caution": " ".join(document["cautions"])} if document["cautions"] else {}
    lead["Effect"] = f"{per_user(document)} conversions per user"
    if experiment := document["experiment"]:
        lead["Effect"] += f", from the {document['effect_from']}"
        lead["Experiment"] = f"{per_user(experiment)} by plain contrast with the hold-outs"
        if prompt := document["experiment_within_round"]:
            lead["Experiment"] += f"; within a round of the ad, {per_user(prompt)}"
        if document["effect_from"] == "experiment":
            lead["Model"] = per_user(document["model_effect"])
    lead["Placebo"] = (
        f"{per_user(placebo)}, which should be near 0"
        if placebo
        else "not possible, as the log has too few lost auctions like the won ones"
    ) + ("" if document["checks_passed"] else ". A check FAILED: see the warnings")
    return lead | {
        "Incremental credit": _interval(credit["incremental"], credit["incremental_se"], ",.0f")
        + f" of {credit['conversions']:,} conversions",
        "Last-touch credit": f"{credit['last_touch']:,} of {credit['conversions']:,} conversions",
        "Gain from new bids": "not estimated"
        if gain is None
        else "{} ({} to {}) per user".format(
            *(money(gain[key]) for key in ("estimate", "low", "high"))
        ),
    }


def workings(document: dict[str, Any]) -> dict[str, str]:
    """What was read and how it was fitted, by name."""
    length = describe_duration(document["round_seconds"] * SECOND)
    words = {key: document[key].replace("_", " ") for key in ("estimator", "delay", "auction")}
    market = {
        "kaplan_meier": "from the log (Kaplan-Meier)",
        "win_rates": "from the win rate at each bid",
        "assumed": "assumed",
        "given": "as given",
    }[document["market"]]
    return {
        "Episodes": f"{document['users']:,} users, {document['horizon']} rounds of {length}",
        "Auction log": describe_rows(document["rows"]["auctions"]),
        "Conversion log": describe_rows(document["rows"]["conversions"]),
        "Fit": f"{words['estimator']} estimator, {words['delay']} delay, "
        f"{document['organic_rate']:.3g} organic conversions per user and round",
        "Market": f"{words['auction']}, prices {market}, bids up to {money(document['max_bid'])}",
    }


def money(amount: float) -> str:
    """Three figures, or all the whole ones."""
    return f"{amount:,.0f}" if abs(amount) >= 100 else f"{amount:.3g}"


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
