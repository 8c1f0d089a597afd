"""The columns of an auction log and a conversion log, as arrays of rows. Needs Polars."""

import datetime
import re
import unicodedata
from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl

from ib_jax._core import checks
from ib_jax.logs import ids
from ib_jax.logs.layouts import ROLES, Options, auction_tables, conversion_tables, is_criteo
from ib_jax.logs.ledger import Ledger
from ib_jax.logs.rows import NEVER, AuctionRows, ConversionRows
from ib_jax.tables import cells
from ib_jax.tables.decimals import MISSING
from ib_jax.tables.durations import DAY, SECOND
from ib_jax.tables.messages import quoted
from ib_jax.tables.read import Table, read_tables
from ib_jax.tables.time_columns import DATE
from ib_jax.tables.times import Clock

_MONEY = ("bid", "price")
_YEAR = 365 * DAY


def read_rows(
    auctions: Any, conversions: Any, options: Options, ledger: Ledger
) -> tuple[AuctionRows, ConversionRows, int | None, tuple[str, ...]]:
    """The rows of both logs, the end of observation if given, and the segments' names if any."""
    for role in options.columns:
        checks.choice("columns", role, ROLES)
    Clock([], options.time_format, options.timezone)  # Bad options are refused before reading.
    bought = auction_tables(auctions, options, ledger)
    if conversions is None and is_criteo(bought[0].names):
        conversions = auctions
    if conversions is None:
        sold = conversion_tables({"user": [], "time": []}, options._replace(columns={}), ledger)
    else:
        sold = conversion_tables(conversions, options, ledger)

    columns = [table.frame["time"] for table in (*bought, *sold)]
    clock = Clock(columns, options.time_format, options.timezone, options.decimal)
    times = [_join([clock.read(table, "time") for table in log]) for log in (bought, sold)]
    _check_times(bought, sold, times, clock, ledger)
    bidder, buyer = _user_ids(bought, sold, ledger)
    users = ids.number_users(bidder, buyer, ledger)
    rows, segments = _auction_rows(bought, users[0], times[0], options.decimal, ledger), ()
    if options.by is not None:
        segment, names = ids.codes(ids.read_ids(bought, "segment").fill_null(""))
        rows, segments = rows._replace(segment=segment), tuple(names)
        _check_spellings(segments, ledger)
    return (
        rows,
        _conversion_rows(sold, users[1], times[1], options.decimal),
        None if options.end is None else _read_end(options.end, clock),
        segments,
    )


def _join(parts: list[np.ndarray]) -> np.ndarray:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _check_spellings(segments: tuple[str, ...], ledger: Ledger) -> None:
    """They stay apart, since a bidder will look them up as they are written."""
    seen: dict[str, str] = {}
    for name in segments:
        plain = unicodedata.normalize("NFKC", name).casefold().strip().rstrip(".")
        if (other := seen.setdefault(plain, name)) != name:
            ledger.warnings.append(
                f"The segments {quoted(other)} and {quoted(name)} count as two. If they are one, "
                "spell them alike."
            )
            return


def _check_times(
    bought: list[Table], sold: list[Table], times: list[np.ndarray], clock: Clock, ledger: Ledger
) -> None:
    ledger.notes += [
        f"Times in {source} were read as {how}." for source, how in clock.readings.items()
    ]
    ledger.warnings += dict.fromkeys(clock.doubts)
    if len(clock.zoned) > 1 and clock.timezone is None:
        ledger.warnings.append(
            "Some times carry a zone and others do not. Those without were taken as UTC: if they "
            "are local times, pass --timezone."
        )
    if (
        bought[0].names == sold[0].names
        and len(times[0]) > 1
        and np.array_equal(times[0], times[1])
    ):
        raise ValueError(
            f"{sold[0].source}: has the same rows as the auction log. Give the conversions alone, "
            "or name their times with --column conversion_time=NAME."
        )
    # A stand-in such as 0 would start its user decades early, with nothing bought in between.
    usual, row = np.median(times[0][:: len(times[0]) // 1001 + 1]), int(times[0].argmin())
    if usual > 30 * _YEAR and times[0][row] < usual - 20 * _YEAR:
        for table in bought:
            if row < len(table):
                table.refuse("time", row, "a time near the others. Correct or remove the row.")
            row -= len(table)
    if usual > 30 * _YEAR and (years := np.ptp(times[0]) // _YEAR) >= 3:
        ledger.warnings.append(
            f"The auctions span over {years} years. If they should not, the dates were misread: "
            "give their strftime pattern with --time-format."
        )
    if any(re.match(DATE, str(table.frame["time"][0])) for table in bought):
        ledger.warnings.append(
            "Auction times are dates alone, and count as midnight. Conversions earlier that day "
            "then seem to follow the ad, and delays seem longer. Export the time of day too."
        )


def _user_ids(bought: list[Table], sold: list[Table], ledger: Ledger) -> list[pl.Series]:
    users = [ids.read_ids(log, "user") for log in (bought, sold)]
    if not all("campaign" in table for table in (*bought, *sold)):
        return users
    ledger.notes.append(
        "This is the Criteo attribution layout: each pair of user and campaign is one episode."
    )
    pairs = zip(users, (bought, sold), strict=True)
    return [user + "/" + ids.read_ids(log, "campaign") for user, log in pairs]


def _auction_rows(
    tables: list[Table], user: np.ndarray, time: np.ndarray, decimal: str | None, ledger: Ledger
) -> AuctionRows:
    def column(role: str, read: Callable[[Table, str], np.ndarray], absent: Any) -> Any:
        lacking = [table for table in tables if role not in table]
        if len(lacking) == len(tables):
            return None
        if lacking:
            problem = f"{lacking[0].source}: has no column for {role}, unlike the rest of the log"
            if absent is None:
                raise ValueError(f"{problem}. Add it, or leave the file out.")
            ledger.warnings.append(f"{problem}. Its cells count as empty.")
        return _join([read(t, role) if role in t else np.full(len(t), absent) for t in tables])

    def money(table: Table, role: str) -> np.ndarray:
        return cells.amounts(table, role, decimal, _MONEY).astype(checks.float_type())

    def held_out(table: Table, role: str) -> np.ndarray:
        held = cells.flags(table, role, no=MISSING)
        if (both := held & _won(table)).any():
            raise ValueError(
                f"{table.place(int(both.argmax()))}: is both won and held out. A held-out auction "
                "shows no ad: set won to 0, even if the bid would have won."
            )
        return held

    def span(table: Table, role: str) -> np.ndarray:
        seconds = cells.numbers(table, role, decimal, _MONEY)
        valid = (seconds >= 0) & ((seconds < 1e10) | (role == "watched_after"))
        if not valid.all():
            table.refuse(role, int(valid.argmin()), "a number of seconds. Correct the row.")
        return np.minimum(np.rint(seconds * SECOND), NEVER).astype(np.int64)

    return AuctionRows(
        user,
        time,
        _join([_won(table) for table in tables]),
        column("bid", money, np.float32("nan")),
        column("price", money, np.float32("nan")),
        column("held_out", held_out, False),
        column("watched_before", span, None),
        column("watched_after", span, None),
    )


def _won(table: Table) -> np.ndarray:
    if "won" not in table:
        return np.ones(len(table), bool)
    return cells.flags(table, "won", ("won", "win"), ("lost", "loss"))


def _conversion_rows(
    tables: list[Table], user: np.ndarray, time: np.ndarray, decimal: str | None
) -> ConversionRows:
    identity = value = None
    if any("id" in table for table in tables):
        written = ids.read_ids(tables, "id")
        is_none = written.is_in(["0", "NA"]) | written.equals(ids.read_ids(tables, "user"))
        written = written.set(is_none.fill_null(False), None)
        identity = ids.codes(ids.canonical(written, "conversion id"))[0]
    if "value" in tables[0]:
        value = _join([cells.amounts(table, "value", decimal) for table in tables])
    return ConversionRows(user, time, identity, value)


def _read_end(end: Any, clock: Clock) -> int:
    written = end.isoformat() if isinstance(end, datetime.date) else str(end)
    try:
        (table,) = read_tables({"time": [written]}, "end", (), lambda *_: {"time": 0})
        return int(clock.read(table, "time")[0])
    except (ValueError, IndexError):
        raise ValueError(
            f"end: got {end!r}, expected a time such as 2024-03-14T00:00:00Z, or as in the logs."
        ) from None
