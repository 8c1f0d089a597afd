"""The columns of an auction log and a conversion log, as arrays of rows. Needs Polars."""

import dataclasses
import datetime
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from ib_jax._core import checks
from ib_jax.logs.ledger import Ledger
from ib_jax.logs.rows import NEVER, AuctionRows, ConversionRows
from ib_jax.logs.write import LOG_FORMAT
from ib_jax.tables import cells
from ib_jax.tables.decimals import MISSING
from ib_jax.tables.durations import SECOND
from ib_jax.tables.layout import find_columns, plain_name
from ib_jax.tables.messages import listed
from ib_jax.tables.read import Table, read_table
from ib_jax.tables.times import Clock

_USER = ("user", "user_id", "uid", "ipinyou_id")
_TIME = ("time", "timestamp", "datetime", "event_time", "ts", "date")
_AUCTION_COLUMNS = {
    "user": _USER,
    "time": ("time", "auction_time", *_TIME),
    "won": ("won", "win", "is_won", "is_win"),
    "bid": ("bid", "bid_price", "bidding_price"),
    "price": ("price", "paying_price", "pay_price", "clearing_price", "win_price", "hob", "cost"),
    "held_out": ("held_out", "holdout", "is_holdout"),
    "watched_before": ("watched_before",),
    "watched_after": ("watched_after",),
    "format": ("ib_jax_format",),
}
_CONVERSION_COLUMNS = {
    "user": _USER,
    "time": ("time", "conversion_time", "conversion_timestamp", *_TIME),
    "id": ("conversion_id", "order_id", "transaction_id"),
}
_MONEY = ("bid", "price")
_CRITEO = {"uid", "campaign", "timestamp", "conversiontimestamp", "conversionid"}
_IPINYOU = {"ipinyouid", "payingprice"}
_ROLES = (
    *("user", "time", "won", "bid", "price", "held_out"),
    *("conversion_user", "conversion_time", "conversion_id"),
)


class Options(NamedTuple):
    """How to read the tables; `ib.read_logs` describes each field."""

    columns: Mapping[str, str]
    all_won: bool
    end: Any
    time_format: str | None
    timezone: str | None
    decimal: str | None
    encoding: str | None


def read_rows(
    auctions: Any, conversions: Any, options: Options, ledger: Ledger
) -> tuple[AuctionRows, ConversionRows, int | None]:
    """The rows of both logs, and the end of observation if one was given."""
    for role in options.columns:
        checks.choice("columns", role, _ROLES)
    Clock([], options.time_format, options.timezone)  # Bad options are refused before reading.
    bought = _auction_table(auctions, options, ledger)
    if conversions is None and not _has(bought.names, _CRITEO):
        conversions = {"user": [], "time": []}
    sold = _conversion_table(auctions if conversions is None else conversions, options, ledger)
    if not len(bought):
        raise ValueError(f"{bought.source}: has a header but no auctions. Check the export.")

    clock = Clock([bought, sold], options.time_format, options.timezone, options.decimal)
    times = clock.read(bought), clock.read(sold)
    ledger.notes += [
        f"Times in {source} were read as {how}." for source, how in clock.readings.items()
    ]
    if len(clock.zoned) > 1 and options.timezone is None:
        ledger.warnings.append(
            "Some times carry a zone and others do not. Those without were taken as UTC: if they "
            "are local times, pass --timezone."
        )
    users = _number_users(bought, sold, ledger)
    identity = _codes(cells.names(sold, "id"))[0] if "id" in sold else None
    return (
        _auction_rows(bought, users[0], times[0], options.decimal),
        ConversionRows(users[1], times[1], identity),
        None if options.end is None else _read_end(options.end, clock),
    )


def _has(names: list[str], wanted: set[str]) -> bool:
    return wanted <= set(map(plain_name, names))


def _known(*aliases: Mapping[str, tuple[str, ...]]) -> set[str]:
    return {plain_name(name) for table in aliases for names in table.values() for name in names}


def _require(found: dict[str, int], role: str, source: str, names: list[str], flag: str) -> None:
    if role not in found:
        raise ValueError(
            f"{source}: has no column for {role}; its columns are {listed(names)}. "
            f"Name it with --column {flag}=NAME"
            + (", or pass --all-won if it lists only impressions." if role == "won" else ".")
        )


def _auction_table(source: Any, options: Options, ledger: Ledger) -> Table:
    named = {role: (name,) for role, name in options.columns.items() if role in _AUCTION_COLUMNS}
    aliases = _AUCTION_COLUMNS | named

    def choose(name: str, names: list[str]) -> dict[str, int]:
        is_criteo = _has(names, _CRITEO)
        found = find_columns(
            names, aliases | ({"campaign": ("campaign",)} if is_criteo else {}), name
        )
        impressions_only = options.all_won or is_criteo or _has(names, _IPINYOU)
        for role in ("user", "time", *named, *([] if impressions_only else ["won"])):
            _require(found, role, name, names, role)
        return found

    table = read_table(source, "auctions", _known(aliases), choose, options.encoding)
    ledger.auctions["blank"] = table.blank_rows
    _note_columns(table, aliases, ledger)
    if "format" in table and len(table):
        newer = (table.frame["format"].cast(pl.Float64, strict=False) > LOG_FORMAT).arg_true()
        if newer.len():
            table.refuse("format", newer[0], f"{LOG_FORMAT}. Upgrade ib-jax to read this log.")
    return table


def _conversion_table(source: Any, options: Options, ledger: Ledger) -> Table:
    # A name given for the auction log is tried first here too, but need not be present.
    aliases = {
        role: (options.columns[role], *names) if role in options.columns else names
        for role, names in _CONVERSION_COLUMNS.items()
    }
    named = [role for role in aliases if f"conversion_{role}" in options.columns]
    aliases |= {role: (options.columns[f"conversion_{role}"],) for role in named}

    def choose(name: str, names: list[str]) -> dict[str, int]:
        criteo = {"time": ("conversion_timestamp",), "campaign": ("campaign",)}
        found = find_columns(names, aliases | (criteo if _has(names, _CRITEO) else {}), name)
        for role in ("user", "time", *named):
            _require(found, role, name, names, f"conversion_{role}")
        if "time" not in named and (_has(names, {"won"}) or _has(names, _IPINYOU)):
            raise ValueError(
                f"{name}: is an auction log, with no conversions in it: its columns are "
                f"{listed(names)}. Give the conversion log, or --column conversion_time=NAME."
            )
        return found

    table = read_table(source, "conversions", _known(aliases), choose, options.encoding)
    ledger.conversions["blank"] = table.blank_rows
    if "campaign" not in table:
        _note_columns(table, aliases, ledger)
        return table
    converted = cells.numbers(table, "time", options.decimal) >= 0
    ledger.conversions["not_a_conversion"] = int(np.count_nonzero(~converted))
    ledger.notes.append(
        "This is the Criteo attribution layout: each pair of user and campaign is one episode."
    )
    return dataclasses.replace(table, frame=table.frame.filter(converted))


def _note_columns(table: Table, aliases: Mapping[str, tuple[str, ...]], ledger: Ledger) -> None:
    found = find_columns(table.names, aliases, table.source)
    renamed = [
        f"{role} is {table.names[index]!r}"
        for role, index in found.items()
        if plain_name(table.names[index]) != plain_name(role) and role != "format"
    ]
    unused = [name for i, name in enumerate(table.names) if name and i not in found.values()]
    if renamed:
        ledger.notes.append(f"In {table.source}, {', '.join(renamed)}.")
    if unused:
        ledger.notes.append(f"Other columns in {table.source}: {listed(unused)}.")


def _auction_rows(
    table: Table, user: np.ndarray, time: np.ndarray, decimal: str | None
) -> AuctionRows:
    won = np.ones(len(table), bool)
    if "won" in table:
        won = cells.flags(table, "won", ("won", "win"), ("lost", "loss"))
    optional = {
        role: cells.amounts(table, role, decimal, _MONEY) for role in _MONEY if role in table
    }
    if "held_out" in table:
        optional["held_out"] = cells.flags(table, "held_out", no=MISSING)
        if (both := won & optional["held_out"]).any():
            raise ValueError(
                f"{table.place(int(both.argmax()))}: is both won and held out. A held-out auction "
                "shows no ad: set won to 0, even if the bid would have won."
            )
    for role in ("watched_before", "watched_after"):
        if role in table:
            seconds = cells.numbers(table, role, decimal, _MONEY)
            valid = (seconds >= 0) & ((seconds < 1e10) | (role == "watched_after"))
            if not valid.all():
                table.refuse(role, int(valid.argmin()), "a number of seconds. Correct the row.")
            optional[role] = np.minimum(np.rint(seconds * SECOND), NEVER).astype(np.int64)
    return AuctionRows(user, time, won, **optional)


def _number_users(bought: Table, sold: Table, ledger: Ledger) -> tuple[np.ndarray, np.ndarray]:
    """Each row's user, numbered in the order of their ids so that row order does not matter."""
    ids = [cells.names(table, "user") for table in (bought, sold)]
    if "campaign" in bought and "campaign" in sold:
        ids = [
            user + "/" + cells.names(table, "campaign")
            for user, table in zip(ids, (bought, sold), strict=True)
        ]
    user, known = _codes(ids[0])
    converter = _positions(ids[1], known)
    if (converter < 0).any():
        # A spreadsheet turns 007 into 7, and a data frame turns 7 into 7.0.
        bare_known, bare = (
            column.str.replace(r"^0*(\d+?)(\.0+)?$", "$1") for column in (known, ids[1])
        )
        one_is_bare = bare_known.equals(known) != bare.equals(ids[1])
        if one_is_bare and bare_known.n_unique() == known.len():
            loose = _positions(bare, bare_known)
            if np.count_nonzero(loose >= 0) > np.count_nonzero(converter >= 0):
                ledger.warnings.append(
                    "Only one log writes its user ids with leading zeros or a decimal point, so "
                    "ids were matched as numbers."
                )
                converter = loose
    return user, converter


def _codes(ids: pl.Series) -> tuple[np.ndarray, pl.Series]:
    """Each id's rank among the distinct ids (-1 for null), and those ids."""
    # Logs often list a user's rows together, and then only one row of each run needs hashing.
    is_start = ids.ne_missing(ids.shift(1)).scatter([0][: ids.len()], True)
    heads = ids.filter(is_start).to_frame("id")
    heads = heads.with_row_index("row").with_columns(first=pl.col("row").first().over("id"))
    distinct = heads.filter(pl.col("row") == pl.col("first")).drop_nulls()
    distinct = distinct.sort("id").sort(pl.col("id").str.len_bytes(), maintain_order=True)
    rank = np.full(heads.height, -1)
    rank[distinct["row"].to_numpy()] = np.arange(distinct.height)
    runs: np.ndarray = np.diff(np.flatnonzero(is_start.to_numpy()), append=ids.len())
    return np.repeat(rank[heads["first"].to_numpy()], runs), distinct["id"]


def _positions(ids: pl.Series, known: pl.Series) -> np.ndarray:
    numbered = known.to_frame("id").with_row_index("position")
    joined = ids.to_frame("id").join(numbered, on="id", how="left", maintain_order="left")
    return joined["position"].cast(pl.Int64).fill_null(-1).to_numpy()


def _read_end(end: Any, clock: Clock) -> int:
    written = end.isoformat() if isinstance(end, datetime.date) else str(end)
    try:
        table = read_table({"time": [written]}, "end", (), lambda *_: {"time": 0})
        return int(clock.read(table)[0])
    except (ValueError, IndexError):
        raise ValueError(
            f"end: got {end!r}, expected a time such as 2024-03-14T00:00:00Z, or as in the logs."
        ) from None
