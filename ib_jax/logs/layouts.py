"""Which column of a log is which, and whether it is the log that it was given as. Needs Polars."""

import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import polars as pl

from ib_jax.logs.agreement import ONE_UNIT
from ib_jax.logs.ledger import Ledger
from ib_jax.logs.write import LOG_FORMAT
from ib_jax.tables.decimals import MISSING
from ib_jax.tables.layout import find_columns, known_names, plain_name
from ib_jax.tables.messages import listed, quoted
from ib_jax.tables.read import Table, read_tables
from ib_jax.tables.time_columns import with_best_time
from ib_jax.tables.times import Clock

Aliases = Mapping[str, tuple[str, ...]]

ROLES = (
    *("user", "time", "won", "bid", "price", "held_out"),
    *("conversion_user", "conversion_time", "conversion_id", "conversion_value"),
)

_DATE = ("date", "event_date", "day", "dt")
_TIME = ("time", "timestamp", "datetime", "event_time", "ts", "event_timestamp", *_DATE)
_BOTH = {
    "user": ("user", "user_id", "uid", "ipinyou_id"),
    "event": ("event", "event_type", "event_name", "log_type"),
    "currency": ("currency",),
}
_AUCTION_COLUMNS = _BOTH | {
    "time": ("time", "auction_time", *_TIME),
    "won": ("won", "win", "is_won", "is_win"),
    "bid": ("bid", "bid_price", "bidding_price"),
    "price": ("price", "paying_price", "pay_price", "clearing_price", "win_price", "hob", "cost"),
    "held_out": ("held_out", "holdout", "is_holdout"),
    "watched_before": ("watched_before",),
    "watched_after": ("watched_after",),
    "format": ("ib_jax_format",),
}
_CONVERSION_COLUMNS = _BOTH | {
    "time": ("time", "conversion_time", "conversion_timestamp", *_TIME),
    "id": ("conversion_id", "order_id", "transaction_id"),
}
_CRITEO = {"uid", "campaign", "timestamp", "conversiontimestamp", "conversionid"}
_IPINYOU = {"ipinyouid", "payingprice"}
# As published, with no header. The leaderboard's files have two more columns.
_IPINYOU_NAMES = {
    1: "Timestamp",
    2: "LogType",
    3: "iPinYouID",
    19: "BiddingPrice",
    20: "PayingPrice",
}
_IPINYOU_EVENTS = {"1": "impression", "2": "click", "3": "conversion"}
_EVENTS = {
    "auctions": "impression|imp|auction|bid|win|won",
    "conversions": "conversion|conv|purchase|sale|order|transaction",
}


class Options(NamedTuple):
    """How to read the tables; `ib.read_logs` describes each field."""

    columns: Mapping[str, str]
    all_won: bool
    end: Any
    time_format: str | None
    timezone: str | None
    decimal: str | None
    encoding: str | None
    by: str | None


def is_criteo(names: list[str]) -> bool:
    """Whether a table is a Criteo attribution log, which holds its own conversions."""
    return _has(names, _CRITEO)


def auction_tables(source: Any, options: Options, ledger: Ledger) -> list[Table]:
    """The auction log, as one table for each layout among its files."""
    named = {role: (name,) for role, name in options.columns.items() if role in _AUCTION_COLUMNS}
    named |= {} if options.by is None else {"segment": (options.by,)}

    def choose(name: str, names: list[str]) -> dict[str, int]:
        campaign = {"campaign": ("campaign",)} if is_criteo(names) else {}
        found = find_columns(names, _AUCTION_COLUMNS | named | campaign, name)
        impressions_only = options.all_won or is_criteo(names) or _has(names, _IPINYOU)
        for role in ("user", "time", *named, *([] if impressions_only else ["won"])):
            _require(found, role, name, names, role)
        return found

    tables = _read(source, "auctions", _AUCTION_COLUMNS | named, choose, options, ledger)
    ledger.auctions["blank"] = sum(table.blank_rows for table in tables)
    for table in tables:
        if "format" in table:
            newer = (table.frame["format"].cast(pl.Float64, strict=False) > LOG_FORMAT).arg_true()
            if newer.len():
                table.refuse("format", newer[0], f"{LOG_FORMAT}. Upgrade ib-jax to read this log.")
    if not any(map(len, tables)):
        raise ValueError(f"{tables[0].source}: has a header but no auctions. Check the export.")
    return list(filter(len, tables))


def conversion_tables(source: Any, options: Options, ledger: Ledger) -> list[Table]:
    """The same for the conversion log."""
    # A name given for the auction log is tried first here too, but need not be present.
    aliases = {
        role: (options.columns[role], *names) if role in options.columns else names
        for role, names in _CONVERSION_COLUMNS.items()
    }
    named = {
        role.removeprefix("conversion_"): (name,)
        for role, name in options.columns.items()
        if role.startswith("conversion_")
    }

    def choose(name: str, names: list[str]) -> dict[str, int]:
        criteo = {"time": ("conversion_timestamp",), "campaign": ("campaign",)}
        found = find_columns(names, aliases | named | (criteo if is_criteo(names) else {}), name)
        for role in ("user", "time", *named):
            _require(found, role, name, names, f"conversion_{role}")
        is_bought = _has(names, {"won"}) or (_has(names, _IPINYOU) and "event" not in found)
        if is_bought and "time" not in named:
            raise ValueError(
                f"{name}: is an auction log, with no conversions in it: its columns are "
                f"{listed(names)}. Give the conversion log, or --column conversion_time=NAME."
            )
        return found

    tables = _read(source, "conversions", aliases | named, choose, options, ledger)
    ledger.conversions["blank"] = sum(table.blank_rows for table in tables)
    for index, table in enumerate(tables):
        if is_criteo(table.names) or _has(table.names, {"won"}):  # Each row is an auction.
            time = table.trimmed(table.frame["time"]).str.to_lowercase()
            converted = (~time.is_in([*MISSING, "-1", "-1.0"])).fill_null(False)
            tables[index] = table.having(table.frame.filter(converted))
            others = ledger.conversions.get("not_a_conversion", 0)
            ledger.conversions["not_a_conversion"] = others + len(table) - len(tables[index])
    return list(filter(len, tables)) or tables[:1]


def _read(
    source: Any,
    label: str,
    aliases: Aliases,
    choose: Callable[[str, list[str]], dict[str, int]],
    options: Options,
    ledger: Ledger,
) -> list[Table]:
    """Reads a log, settles its column of times, and notes what was taken for what."""
    is_named = ("time" if label == "auctions" else "conversion_time") in options.columns

    def completed(names: list[str]) -> list[str]:
        if any(names) or len(names) not in (24, 26) or options.columns:
            return names
        return [_IPINYOU_NAMES.get(index, "") for index in range(len(names))]

    def choose_with_times(name: str, names: list[str]) -> dict[str, int]:
        names = completed(names)
        found = choose(name, names)
        is_date = plain_name(names[found["time"]]) in map(plain_name, _DATE)
        kin = set(map(plain_name, _DATE if is_named else _TIME))
        for index, other in enumerate(names):
            is_finer = is_date and not is_named and re.search("(?i)time|_(at|ts)$", other)
            if index not in found.values() and (is_finer or plain_name(other) in kin):
                found[f"time {index}"] = index
        return found

    tables = read_tables(source, label, known_names(aliases), choose_with_times, options.encoding)
    for index, table in enumerate(tables):
        names, found, times = completed(table.names), table.positions, ["time"]
        if others := [role for role in found if role.startswith("time ")]:
            columns = [table.frame[role] for role in ("time", *others)]
            clock = Clock(columns, options.time_format, options.timezone, options.decimal)
            tables[index], times = with_best_time(table, "time", others, clock)
        used = {role: [i] for role, i in found.items() if role not in others}
        _note_columns(table.source, names, used | {"time": [found[r] for r in times]}, ledger)
        _check_events(table, label, _has(names, _IPINYOU), ledger)
        ledger.warnings += table.doubts
        for name in (names[found[role]] for role in ("bid", "price", "value") if role in found):
            if re.search("(?i)cpm|micro|cents|mille|thousand|1,?000", name):
                ledger.warnings.append(f"The column {quoted(name)} was not converted. {ONE_UNIT}")
    return tables


def _has(names: list[str], wanted: set[str]) -> bool:
    return wanted <= set(map(plain_name, names))


def _require(found: dict[str, int], role: str, source: str, names: list[str], flag: str) -> None:
    if role in found:
        return
    has = f"its columns are {listed(names)}" if any(names) else "it has no header"
    remedy = f"Name it with --column {flag}={'NAME' if any(names) else 'NUMBER'}"
    remedy = {
        "segment": "Name one of them as the segments",
        "value": "Name one of them as the order values, or give --value a number",
    }.get(role, remedy)
    raise ValueError(
        f"{source}: has no column for {role}; {has}. {remedy}"
        + (", or pass --all-won if it lists only impressions." if role == "won" else ".")
    )


def _note_columns(
    source: str, names: list[str], used: dict[str, list[int]], ledger: Ledger
) -> None:
    renamed = [
        f"{role} is {' and '.join(repr(names[i]) if names[i] else f'column {i + 1}' for i in at)}"
        for role, at in used.items()
        if [plain_name(names[i]) for i in at] != [plain_name(role)] and role != "format"
    ]
    taken = {index for at in used.values() for index in at}
    unused = [name for index, name in enumerate(names) if name and index not in taken]
    if renamed:
        ledger.notes.append(f"In {source}, {', '.join(renamed)}.")
    if unused:
        ledger.notes.append(f"Other columns in {source}: {listed(unused)}.")


def _check_events(table: Table, label: str, is_ipinyou: bool, ledger: Ledger) -> None:
    """Every row of a log counts alike, so a log may not mix kinds of event or of money."""

    def kinds(role: str) -> list[str]:
        cells = table.frame[role].unique() if role in table else pl.Series(dtype=pl.String)
        return sorted(set(table.trimmed(cells).str.to_lowercase().drop_nulls()) - {""})

    events = [_IPINYOU_EVENTS.get(kind, kind) if is_ipinyou else kind for kind in kinds("event")]
    other = _EVENTS["conversions" if label == "auctions" else "auctions"]
    if any(re.fullmatch(f"(ad.?)?({other})s?", kind) for kind in events):
        raise ValueError(
            f"{table.source}: is given as the {label}, but holds the events {listed(events)}. "
            "Split it into a log of auctions and a log of conversions."
        )
    if len(events) > 1 and "won" not in table:
        ledger.warnings.append(
            f"{table.source} holds the events {listed(events)}, and all count as {label}. "
            "Remove the rows that are not."
        )
    if len(currencies := kinds("currency")) > 1 and any(
        role in table for role in ("bid", "price", "value")
    ):
        ledger.warnings.append(
            f"{table.source} mixes the currencies {listed(currencies)}, and amounts were not "
            "converted. Put them all in one unit."
        )
