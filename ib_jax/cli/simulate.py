"""`ib-jax simulate`."""

import argparse
import math
from typing import Any

from ib_jax._core import checks
from ib_jax.cli import common, runtime
from ib_jax.delays import Exponential
from ib_jax.files.archives import save_episodes
from ib_jax.files.models import plain
from ib_jax.logs.write import check_log_paths, write_logs
from ib_jax.planning.evaluate import evaluate
from ib_jax.simulation.demand import Demand
from ib_jax.simulation.simulate import simulate
from ib_jax.simulation.user_types import UserTypes
from ib_jax.studies.streaming import stream, summarize


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_model(parser)
    common.add_run(parser, 100_000)
    common.add_policy(parser)
    parser.add_argument(
        "--holdout", type=float, metavar="P", help="sit out each auction with this probability"
    )
    parser.add_argument(
        "--user-type",
        action="append",
        nargs=3,
        type=float,
        metavar=("SHARE", "ORGANIC", "PRICE"),
        help="a hidden kind of user: its share, and its factors on the organic rate and on prices; "
        "repeat for each kind",
    )
    demand = parser.add_argument_group("organic demand that varies, with one-day rounds")
    factors: dict[str, Any] = {"nargs": "+", "type": float, "metavar": "FACTOR"}
    demand.add_argument(
        "--by-age", **factors, help="on the organic rate in each round; the last holds from then on"
    )
    demand.add_argument(
        "--by-day", **factors, help="on the organic rate on each calendar day; they repeat"
    )
    demand.add_argument(
        "--arrival-days", type=float, metavar="DAYS", help="users arrive evenly over this long"
    )
    demand.add_argument(
        "--per-auction",
        nargs=2,
        type=float,
        metavar=("MEAN", "LAG"),
        help="conversions that follow each auction, won or lost, and their mean lag in rounds",
    )
    files = parser.add_argument_group(
        "files to write (without them, any number of episodes fits in memory)"
    )
    files.add_argument(
        "--auctions",
        metavar="FILE",
        help="the auction log that 'ib-jax fit' reads, with one-day rounds",
    )
    files.add_argument(
        "--conversions",
        metavar="FILE",
        help="the conversion log; each is .csv, .tsv, .csv.gz or .parquet",
    )
    files.add_argument("--save", metavar="FILE", help="the episodes, for ib.load_episodes")


def run(args: argparse.Namespace) -> tuple[dict[str, Any], str]:
    if (args.auctions is None) != (args.conversions is None):
        raise ValueError("--auctions and --conversions go together: give both files.")
    if args.auctions is not None:
        check_log_paths(args.auctions, args.conversions)
    outputs = common.check_files(args, ("model", "prices"), ("auctions", "conversions", "save"))
    model = common.model_from(args)
    policy = common.policy_from(args, model)
    types = args.user_type and UserTypes(*zip(*args.user_type, strict=True))
    options = {"holdout": args.holdout, "user_types": types, "demand": _demand(args)}
    request = common.key_from(args), model, policy, args.episodes, runtime.all_devices()
    files = list(outputs.values())
    report = common.progress("simulating")
    if files:
        episodes = simulate(*request, **options)
        if args.auctions is not None:
            write_logs(episodes, model.auction, args.auctions, args.conversions)
        if args.save is not None:
            save_episodes(episodes, args.save)
        total = summarize(episodes)
    else:
        total = stream(*request, **options, progress=report)

    exact = None if args.holdout or types else plain(evaluate(model, policy))
    assert total.utility_se is not None
    document = {
        "episodes": total.num_episodes,
        "wins": int(total.wins.sum()),
        "conversions": total.conversions,
        "utility": total.utility,
        "utility_se": total.utility_se if math.isfinite(total.utility_se) else None,
        "expected_utility": exact,
        "files": files,
    }
    lines = [
        f"{total.num_episodes:,} episodes: {document['wins']:,} impressions, "
        f"{total.conversions:,} conversions.",
        f"Utility per episode: {total.utility:.5g}, standard error {total.utility_se:.2g}"
        + ("." if exact is None else f"; its exact expectation is {exact:.5g}."),
        *(f"Wrote {path}." for path in files),
    ]
    return document, "\n".join(lines)


def _demand(args: argparse.Namespace) -> Demand | None:
    fields = {name: getattr(args, name) for name in ("by_age", "by_day", "arrival_days")}
    if args.per_auction is not None:
        mean, lag = args.per_auction
        lag = checks.finite("--per-auction's LAG", lag, above=0)
        fields |= {"per_auction": mean, "delay": Exponential(1 / lag)}
    given = {name: value for name, value in fields.items() if value is not None}
    return Demand(**given) if given else None
