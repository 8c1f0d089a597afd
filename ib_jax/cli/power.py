"""`ib-jax power`."""

import argparse
import math
from typing import Any

from ib_jax import plots
from ib_jax.cli import common
from ib_jax.intensity import kinds_tables
from ib_jax.planning.evaluate import evaluate, outcomes
from ib_jax.studies.power import Power, check_target, holding_out, power

_SHARES = (0.0, 0.1, 0.2, 0.5)
_START = 100_000  # The size from which the search for the needed one starts.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_model(parser)
    common.add_policy(parser)
    parser.add_argument(
        "--episodes",
        action="extend",
        nargs="+",
        type=common.whole_number,
        metavar="N",
        help="the numbers of users to compare (default: powers of ten around those needed)",
    )
    parser.add_argument(
        "--holdout",
        action="extend",
        nargs="+",
        type=float,
        metavar="P",
        help="the shares of auctions to sit out, 0 for none (default 0 0.1 0.2 0.5)",
    )
    parser.add_argument(
        "--power", type=float, default=0.8, metavar="P", help="the power wanted (default 0.8)"
    )
    common.add_seed(parser)
    common.add_plot(parser, "power against users", "power.png")


def run(args: argparse.Namespace) -> tuple[dict[str, Any], str]:
    common.check_files(args, ("model", "prices"), ("plot",))
    key, model, target = common.key_from(args), common.model_from(args), args.power
    check_target(target)
    policy = common.policy_from(args, model)
    expected = outcomes(model, policy)
    if expected.wins == 0:
        raise ValueError(
            f"--policy: {args.policy} wins no auction in this model, so there is nothing to "
            "measure. Give a bid that does, as --policy BID."
        )
    # Only hold-outs can measure a negative effect.
    shares = sorted(
        set(args.holdout or _SHARES[any(x.min() < 0 for _, x in kinds_tables(model)) :])
    )
    utility = float(expected.utility)
    costs = [utility - float(evaluate(holding_out(model, share), policy)) for share in shares]

    report, needed, table = common.progress("running pilots", "steps"), [], []
    for share in shares:
        needed.append(power(key, model, policy, _START, share).episodes_for(target))
        report(len(needed), 2 * len(shares))
    sizes = sorted(set(args.episodes or _sizes_around(needed)))
    for share in shares:
        table.append([power(key, model, policy, size, share) for size in sizes])
        report(len(shares) + len(table), 2 * len(shares))

    labels = [f"{100 * share:g}%" if share else "none" for share in shares]
    if args.plot is not None:
        curves = plots.power_curves(dict(zip(labels, table, strict=True)), target)
        plots.save_figure(curves, args.plot)
    designs = [
        {
            "holdout": share,
            "estimator": "fit_holdout" if share else "fit",
            "effect": row[0].effect,
            "utility_cost": cost,
            "episodes_needed": _finite(count),
            "effect_se": [_finite(result.effect_se) for result in row],
            "power": [result.power for result in row],
        }
        for share, cost, count, row in zip(shares, costs, needed, table, strict=True)
    ]
    document = {"episodes": sizes, "target_power": target, "utility": utility, "designs": designs}
    return document, _summary(document, labels, table)


def _finite(number: float) -> float | None:
    return number if math.isfinite(number) else None


def _sizes_around(needed: list[float]) -> list[int]:
    logs = [math.log10(count) for count in needed if math.isfinite(count)] or [4, 6]
    first = max(math.floor(min(logs)), 2)
    return [10**k for k in range(first, max(math.ceil(max(logs)), first + 2) + 1)]


def _summary(document: dict[str, Any], labels: list[str], table: list[list[Power]]) -> str:
    needs = [
        (
            label,
            f"{design['effect']:.3g}",
            f"{design['utility_cost']:.3g}",
            common.percent(common.share(design["utility_cost"], document["utility"])),
            "no number"
            if (n := design["episodes_needed"]) is None
            else f"{float(f'{n:.2g}'):,.0f}",
        )
        for label, design in zip(labels, document["designs"], strict=True)
    ]
    cells = [
        (f"{row[0].num_episodes:,}", *(f"{one.power:.0%} ({one.effect_se:.2g})" for one in row))
        for row in zip(*table, strict=True)
    ]
    wanted = f"users for {100 * document['target_power']:g}% power"
    return (
        f"Per user, the policy earns {document['utility']:.4g}. The effect is the conversions that "
        "its ads cause,\nand the cost is the utility lost by holding out that share of auctions.\n"
        + common.columns(("held out", "effect", "cost", "of utility", wanted), needs)
        + "\n\nPower, the chance that the 95% interval leaves out 0 (and the standard error):\n"
        + common.columns(("users", *labels), cells, 0)
        + "\n\nWith none held out, the estimate is right only if rivals do not bid more for users "
        "who convert anyway." * ("none" in labels)
    )
