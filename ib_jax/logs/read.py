"""Reading an advertiser's auction log and conversion log."""

import dataclasses
import datetime
from collections.abc import Mapping
from typing import Any

from ib_jax._core.extras import require
from ib_jax.logs.ledger import Ledger
from ib_jax.logs.logs import Logs
from ib_jax.logs.rounds import Rounds, check_horizon, to_rounds
from ib_jax.tables.decimals import check_decimal
from ib_jax.tables.durations import Duration, parse_duration


def read_logs(
    auctions: Any,
    conversions: Any = None,
    *,
    round_length: Duration,
    horizon: int,
    columns: Mapping[str, str] | None = None,
    end: str | float | datetime.date | None = None,
    all_won: bool = False,
    exact_rounds: bool = False,
    time_format: str | None = None,
    timezone: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    by: str | None = None,
) -> Logs:
    """Two logs as users and rounds, with every row accounted for. Needs the `logs` extra.

    Each log is a file (CSV, TSV, JSON Lines, Parquet or xlsx, compressed or not), a folder, a
    pattern, a data frame, a dict of columns, or a list of these. Messages name options as
    `ib-jax fit` spells them: --time-format is `time_format`.

    Args:
        auctions: Has `user`, `time`, `won`, and optionally `bid`, `price` and `held_out`.
        conversions: Has `user` and `time`. A Criteo attribution log holds its own.
        round_length: Such as "1d", "6h", a timedelta, or a number of seconds.
        horizon: The number of rounds in an episode.
        columns: Other names for columns, such as {"user": "cookie", "conversion_time": "paid"}.
            A number counts columns from 1. Order values are read if "conversion_value" is named.
        end: When the recording of conversions stopped. By default the logs show it.
        all_won: Whether an auction log without `won` lists only impressions.
        exact_rounds: Start round 1 at the first auction, even if auctions keep to a schedule.
        time_format: "day-first", "month-first", "compact", "excel", the unit of numeric times
            ("ns", "us", "ms", "s", "minutes", "hours", "days"), or a strftime pattern.
        timezone: The zone of times that have none, such as "Europe/Paris". The default is UTC.
        decimal: "." or ",", for a file that does not show which.
        encoding: The code page, if it is not Unicode or Windows-1252.
        by: A column of the auction log that names segments. Its cells are read as text.
    """
    length, horizon = parse_duration(round_length, "round_length"), check_horizon(horizon)
    check_decimal(decimal)
    require("polars", "logs")
    from ib_jax.logs.columns import read_rows
    from ib_jax.logs.layouts import Options

    named = {role: str(name) for role, name in (columns or {}).items()}
    options = Options(named, all_won, end, time_format, timezone, decimal, encoding, by)
    ledger = Ledger()
    bought, sold, end_time, segments = read_rows(auctions, conversions, options, ledger)
    logs = to_rounds(
        bought, sold, Rounds(length, horizon, end_time, exact_rounds), segments, ledger
    )
    return dataclasses.replace(logs, _value_column=named.get("conversion_value"))
