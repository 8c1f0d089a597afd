"""Reading an advertiser's auction log and conversion log."""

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
) -> Logs:
    """Two logs as users and rounds, with every row accounted for. Needs the `logs` extra.

    Each log is a file (CSV or TSV, gzipped or not, Parquet or xlsx), a data frame, or a dict of
    columns. Messages name options as `ib-jax fit` spells them: --time-format is `time_format`.

    Args:
        auctions: Has `user`, `time`, `won`, and optionally `bid`, `price` and `held_out`.
        conversions: Has `user` and `time`. A Criteo attribution log holds its own.
        round_length: Such as "1d", "6h", a timedelta, or a number of seconds.
        horizon: The number of rounds in an episode.
        columns: Other names for columns, such as {"user": "cookie", "conversion_time": "paid"}.
        end: When the recording of conversions stopped. By default the logs show it.
        all_won: Whether an auction log without `won` lists only impressions.
        exact_rounds: Start round 1 at the first auction, even if auctions keep to a schedule.
        time_format: "day-first", "month-first", "compact", "excel", the unit of numeric times
            ("ns", "us", "ms", "s", "minutes", "hours", "days"), or a strftime pattern.
        timezone: The zone of times that have none, such as "Europe/Paris". The default is UTC.
        decimal: "." or ",", for a file that does not show which.
        encoding: The code page, if it is not Unicode or Windows-1252.
    """
    length, horizon = parse_duration(round_length, "round_length"), check_horizon(horizon)
    check_decimal(decimal)
    require("polars", "logs")
    from ib_jax.logs.columns import Options, read_rows

    options = Options(columns or {}, all_won, end, time_format, timezone, decimal, encoding)
    ledger = Ledger()
    auction_rows, conversion_rows, end_time = read_rows(auctions, conversions, options, ledger)
    rounds = Rounds(length, horizon, end_time, exact_rounds)
    return to_rounds(auction_rows, conversion_rows, rounds, ledger)
