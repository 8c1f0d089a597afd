"""`ib-jax plan`."""

import argparse
from typing import Any

import numpy as np

from ib_jax import plots
from ib_jax.cli import common
from ib_jax.files.models import plain, rows
from ib_jax.model import Model
from ib_jax.planning.evaluate import outcomes
from ib_jax.planning.plan import plan

_SHOWN_ROUNDS, _SHOWN_GAPS, _SHOWN_KINDS = 12, 9, 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_model(parser)
    parser.add_argument(
        "--bids",
        type=lambda text: common.whole_number(text, 2),
        metavar="K",
        help="choose among K evenly spaced bids from 0 to max_bid (default: any bid)",
    )
    common.add_plot(parser, "the bid table", "bids.png")


def run(args: argparse.Namespace) -> tuple[dict[str, Any], str]:
    common.check_files(args, ("model", "prices"), ("plot",))
    model = common.model_from(args)
    grid = None if args.bids is None else np.linspace(0, float(np.max(model.max_bid)), args.bids)
    best = plan(model, grid)
    if args.plot is not None:
        plots.save_figure(plots.bid_table(best.policy), args.plot)
    document, summary = describe(model, best.policy, plain(best.value))
    return document, f"{summary}\n\n{_bid_tables(model, np.asarray(best.policy))}"


def describe(model: Model, policy: Any, value: float) -> tuple[dict[str, Any], str]:
    """What the plan earns, beside the simple policies."""
    expected, others = outcomes(model, policy), common.simple_policies(model)
    totals = {name: plain(getattr(expected, name)) for name in ("spend", "wins", "conversions")}
    table = [
        (name, f"{utility:.5g}", common.percent(common.share(value - utility, value)))
        for name, utility in {"the plan": value, **others}.items()
    ]
    summary = (
        f"Per user, over {model.horizon} rounds, the plan wins {totals['wins']:.3g} impressions, "
        f"spends {totals['spend']:.4g} and causes {totals['conversions']:.3g} conversions.\n"
        + common.columns(("policy", "utility", "loses"), table)
    )
    return {"value": value, "policy": rows(policy), **totals, "simple_policies": others}, summary


def _bid_tables(model: Model, policy: np.ndarray) -> str:
    if model.audience is None:
        return _bid_table(policy)
    features, kinds = np.asarray(model.audience.features), plots.typical_kinds(policy, _SHOWN_KINDS)
    parts = [
        f"Kind {m}, with features {', '.join(f'{x:.3g}' for x in features[m])}. "
        + _bid_table(policy[m])
        for m in kinds
    ]
    if len(kinds) < len(policy):
        parts.append(
            f"Of {len(policy):,} kinds, these bid the least, the median and the most. "
            "--json has them all."
        )
    return "\n\n".join(parts)


def _bid_table(policy: np.ndarray) -> str:
    rounds = np.unique(np.linspace(0, len(policy) - 1, _SHOWN_ROUNDS).round().astype(int))
    gaps = range(min(len(policy) - 1, _SHOWN_GAPS))
    body = [
        (h + 1, f"{policy[h, h]:.3g}", *(f"{policy[h, k]:.3g}" if k < h else "" for k in gaps))
        for h in rounds
    ]
    partial = len(policy) > _SHOWN_GAPS + 1
    title = "Bids by rounds since the last impression" + " (--json has every cell)" * partial
    return f"{title}:\n" + common.columns(
        ("round", "none yet", *(str(k + 1) for k in gaps)), body, 0
    )
