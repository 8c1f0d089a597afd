"""`ib-jax fit`: from an auction log and a conversion log to effects and bids."""

import argparse
import sys
import textwrap
from typing import Any

from ib_jax import delays
from ib_jax.advice.advise import advise, check_options
from ib_jax.advice.bid_table import write_bid_table
from ib_jax.advice.document import findings, money, to_document, workings
from ib_jax.advice.effects import ESTIMATORS
from ib_jax.advice.market import pays_its_bid
from ib_jax.advice.report import write_report
from ib_jax.auctions import RULES, FirstPrice, SecondPrice
from ib_jax.cli.common import check_files
from ib_jax.cli.market_flags import add_price_arguments, market_from_arguments
from ib_jax.files.models import save_model
from ib_jax.logs.read import read_logs

_SHOWN_ROUNDS = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    files: dict[str, Any] = {"action": "extend", "nargs": "+", "metavar": "FILE"}
    add(
        "--auctions",
        required=True,
        help="files, folders or patterns with user, time, won, and optionally bid, price, held_out",
        **files,
    )
    add("--conversions", help="the same with user, time (a Criteo log holds its own)", **files)
    add("--round-length", required=True, metavar="LENGTH", help="such as 1d, 6h or 30m")
    add("--horizon", required=True, type=int, metavar="H", help="the rounds in an episode")
    add(
        "--value",
        required=True,
        type=float,
        metavar="V",
        help="a conversion's worth, in the units of the prices",
    )

    add = parser.add_argument_group("files to write").add_argument
    add("--model", metavar="FILE", help="the fitted model, for the other commands")
    add("--bids", metavar="FILE", help="the bid table, as CSV")
    add("--report", metavar="FILE", help="a self-contained HTML report")

    add = parser.add_argument_group("reading the logs").add_argument
    add(
        "--column",
        action="append",
        default=[],
        metavar="ROLE=NAME",
        help="a column's name or number, such as user=cookie or conversion_time=paid_at",
    )
    add("--end", metavar="TIME", help="when recording of conversions stopped (default: inferred)")
    add("--all-won", action="store_true", help="the auction log lists only impressions")
    add("--exact-rounds", action="store_true", help="never start round 1 before the first auction")
    add(
        "--time-format",
        metavar="FORMAT",
        help="day-first, month-first, compact, excel, the unit of numeric times (ns, us, ms, s, "
        "minutes, hours, days), or a strftime pattern",
    )
    add("--timezone", metavar="ZONE", help="the zone of times that have none (default: UTC)")

    add = parser.add_argument_group("fitting and planning").add_argument
    add("--estimator", choices=ESTIMATORS, default="auto", help="auto uses any hold-outs")
    add(
        "--delay",
        choices=["auto", *delays.FAMILIES],
        default="auto",
        metavar="FAMILY",
        help=f"{', '.join(delays.FAMILIES)} (default: exponential, or a histogram if that misfits)",
    )
    add("--no-organic", action="store_true", help="nobody converts without an ad")
    add("--rule", choices=list(RULES), help="default: second_price, unless wins cost what was bid")
    add("--reserve", type=float, default=0.0, metavar="PRICE", help="the auction's reserve price")
    add("--max-bid", type=float, metavar="BID", help="a cap on bids, below the log's own")
    add_price_arguments(parser)


def run(args: argparse.Namespace) -> tuple[dict[str, Any], str]:
    check_options(args.value, args.max_bid, args.estimator, args.delay)
    SecondPrice(args.reserve)
    outputs = check_files(args, ("auctions", "conversions", "prices"), ("model", "bids", "report"))
    market = market_from_arguments(args)
    if sys.stderr.isatty():  # Elsewhere, a bad log leaves its one message alone.
        _progress("Reading the logs")
    logs = read_logs(
        args.auctions,
        args.conversions,
        round_length=args.round_length,
        horizon=args.horizon,
        columns=dict(map(_column, args.column)),
        end=args.end,
        all_won=args.all_won,
        exact_rounds=args.exact_rounds,
        time_format=args.time_format,
        timezone=args.timezone,
        decimal=args.decimal,
        encoding=args.encoding,
    )
    rule = RULES[args.rule] if args.rule else FirstPrice if pays_its_bid(logs) else SecondPrice
    advice = advise(
        logs,
        args.value,
        auction=rule(args.reserve),
        market=market,
        max_bid=args.max_bid,
        estimator=args.estimator,
        delay=args.delay,
        organic=not args.no_organic,
        progress=_progress,
    )
    if args.model:
        save_model(advice.model, args.model)
    if args.bids:
        write_bid_table(advice, args.bids)
    if args.report:
        write_report(advice, args.report)
    document = to_document(advice) | {"files": outputs}
    return document, _summary(document)


def _progress(step: str) -> None:
    print(f"{step}...", file=sys.stderr, flush=True)


def _column(mapping: str) -> tuple[str, str]:
    role, _, name = mapping.partition("=")
    if not name:
        raise ValueError(f"--column: got {mapping!r}, expected ROLE=NAME, such as user=cookie.")
    return role.strip(), name


def _summary(document: dict[str, Any]) -> str:
    def wrap(text: str, first: str = "") -> str:
        return textwrap.fill(
            text,
            100,
            initial_indent=first,
            subsequent_indent=" " * len(first),
            break_on_hyphens=False,
        )

    def entries(pairs: dict[str, str]) -> list[str]:
        return [wrap(text, f"{name:<20}") for name, text in pairs.items()]

    policy = document["policy"][:_SHOWN_ROUNDS]
    more = f" (the first {len(policy)} rounds; --bids writes all)" * (
        document["horizon"] > len(policy)
    )
    blocks = [
        entries(findings(document)),
        [wrap(f"Ranges are 95% intervals. {document['assumption']}")],
        [
            f"Bids by round and by rounds since the last impression{more}.",
            "The last bid in each row is for a user who has seen no ad yet.",
            "round" + "".join(f" {gap:>8}" for gap in range(1, len(policy) + 1)),
            *(
                f"{h:>5}" + "".join(f" {money(bid):>8}" for bid in row)
                for h, row in enumerate(policy, 1)
            ),
        ],
        [*entries(workings(document)), *(wrap(note, "Note: ") for note in document["notes"])],
        [wrap(warning, "Warning: ") for warning in document["warnings"]],
        [f"Wrote the {name} to {path}" for name, path in document["files"].items()],
    ]
    return "\n\n".join("\n".join(block) for block in blocks if block)
