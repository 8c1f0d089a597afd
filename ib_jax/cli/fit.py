"""`ib-jax fit`: from an auction log and a conversion log to effects and bids."""

import argparse
import os
import sys
import textwrap
from typing import Any

from ib_jax import delays
from ib_jax.advice.advise import Advice, advise, check_options
from ib_jax.advice.bid_table import write_bid_table
from ib_jax.advice.document import (
    Table,
    before_and_after,
    findings,
    sample_bids,
    segment_table,
    to_document,
    workings,
)
from ib_jax.advice.market import pays_its_bid
from ib_jax.advice.report import write_report
from ib_jax.advice.verdict import ESTIMATORS
from ib_jax.auctions import RULES, FirstPrice, SecondPrice
from ib_jax.cli.common import check_files, columns
from ib_jax.cli.market_flags import add_price_arguments, market_from_arguments
from ib_jax.files.models import save_model
from ib_jax.logs.read import read_logs

_SHOWN_SEGMENTS = 3
_LONG_READ = 2**26  # Bytes.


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
        type=_value,
        metavar="V",
        help="a conversion's worth in the units of the prices, or a column of order values",
    )
    add("--by", metavar="COLUMN", help="a column of the auction log that names segments")
    add("--budget", type=float, metavar="SPEND", help="a cap on the mean spend per user")

    add = parser.add_argument_group("files to write").add_argument
    add("--model", metavar="FILE", help="the fitted model, for the other commands")
    add("--bid-rules", metavar="FILE", help="the bid for every auction, as CSV")
    add("--bids", metavar="FILE", help="their summary by round and gap, as CSV")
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
        help=f"{', '.join(delays.FAMILIES)} (default: the likelier of exponential and histogram)",
    )
    add("--no-organic", action="store_true", help="nobody converts without an ad")
    add("--rule", choices=list(RULES), help="default: second_price, unless wins cost what was bid")
    add("--reserve", type=float, default=0.0, metavar="PRICE", help="the auction's reserve price")
    add("--max-bid", type=float, metavar="BID", help="a cap on bids, below the log's own")
    add_price_arguments(parser)


def run(args: argparse.Namespace) -> tuple[dict[str, Any], str]:
    check_options(args.value, args.budget, args.max_bid, args.estimator, args.delay)
    SecondPrice(args.reserve)
    written = "model", "bid_rules", "bids", "report"
    outputs = check_files(args, ("auctions", "conversions", "prices"), written)
    named = dict(map(_column, args.column))
    if isinstance(args.value, str):
        named["conversion_value"] = args.value
    market = market_from_arguments(args)
    size = sum(os.path.getsize(path) for path in args.auctions if os.path.isfile(path))
    if sys.stderr.isatty() or size > _LONG_READ:  # Elsewhere, a bad log's one message stands alone.
        _progress("Reading the logs")
    logs = read_logs(
        args.auctions,
        args.conversions,
        round_length=args.round_length,
        horizon=args.horizon,
        columns=named,
        by=args.by,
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
        budget=args.budget,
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
    if args.bid_rules:
        advice._rule.write(args.bid_rules)
    if args.bids:
        write_bid_table(advice, args.bids)
    if args.report:
        write_report(advice, args.report)
    document = to_document(advice) | {"files": outputs}
    return document, _summary(advice, document)


def _progress(step: str) -> None:
    print(f"{step}...", file=sys.stderr, flush=True)


def _value(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _column(mapping: str) -> tuple[str, str]:
    role, _, name = mapping.partition("=")
    if not name:
        raise ValueError(f"--column: got {mapping!r}, expected ROLE=NAME, such as user=cookie.")
    return role.strip(), name


def _summary(advice: Advice, document: dict[str, Any]) -> str:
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

    def table(rows: Table) -> list[str]:
        return [columns(rows[0], rows[1:])] if rows else []

    def bids(segment: str | None) -> list[str]:
        among = "" if segment is None else f" in segment {segment!r}"
        title = f"Bids{among}, by the time since the last ad (--bid-rules writes all):"
        return [title, *table(sample_bids(advice, segment))]

    largest = sorted(document["segments"], key=lambda x: -x["users"])[:_SHOWN_SEGMENTS]
    blocks = [
        entries(findings(document)),
        [wrap(f"Ranges are 95% intervals. {document['assumption']}")],
        table(before_and_after(document)),
        table(segment_table(document)),
        *map(bids, [x["name"] for x in largest] or [None]),
        [*entries(workings(document)), *(wrap(note, "Note: ") for note in document["notes"])],
        [wrap(warning, "Warning: ") for warning in document["warnings"]],
        [
            f"Wrote the {name.replace('_', ' ')} to {path}"
            for name, path in document["files"].items()
        ],
    ]
    return "\n\n".join("\n".join(block) for block in blocks if block)
