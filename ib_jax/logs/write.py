"""Writing episodes as the two logs that `read_logs` and `ib-jax fit` read."""

import gzip
import os
from pathlib import Path
from typing import Any

import numpy as np

from ib_jax._core import checks
from ib_jax._core.extras import require
from ib_jax.auctions import Auction
from ib_jax.episodes import Episodes, check_episodes
from ib_jax.files.atomic import atomic_path, check_writable
from ib_jax.tables.durations import SECOND, Duration, parse_duration

LOG_FORMAT = 1

_START = np.datetime64("2024-01-01", "us")
_SEPARATORS = {".csv": ",", ".txt": ",", "": ",", ".tsv": "\t"}


def write_logs(
    episodes: Episodes,
    auction: Auction,
    auctions_path: str | os.PathLike[str],
    conversions_path: str | os.PathLike[str],
    *,
    round_length: Duration = "1d",
) -> None:
    """Writes the logs that a bidder would have kept. Needs the `logs` extra.

    Users start on 1 January 2024, or from then on if they arrive at different times. `price` is
    what `auction` charged, on wins only. A simulated audience's kinds are in `segment`. Each
    suffix picks a format: .csv or .tsv, with or without .gz, or .parquet.
    """
    check_episodes(episodes)
    checks.instance("auction", auction, Auction, "Pass model.auction.")
    length = parse_duration(round_length, "round_length")
    check_log_paths(auctions_path, conversions_path)
    # Neither file appears unless both were written.
    with atomic_path(auctions_path) as first, atomic_path(conversions_path) as second:
        _write(_auction_columns(episodes, auction, length), auctions_path, first)
        _write(_conversion_columns(episodes, length), conversions_path, second)


def check_log_paths(
    auctions_path: str | os.PathLike[str], conversions_path: str | os.PathLike[str]
) -> None:
    """Raises now whatever would stop `write_logs` from writing to these paths."""
    require("polars", "logs")
    if check_writable(auctions_path) == check_writable(conversions_path):
        raise ValueError(f"{auctions_path}: is given for both logs. Give two different files.")
    for path in (auctions_path, conversions_path):
        if _suffix(path) not in _SEPARATORS and not str(path).lower().endswith(".parquet"):
            raise ValueError(
                f"{path}: cannot write this format. End the name in .csv, .tsv, .csv.gz, .tsv.gz "
                "or .parquet."
            )


def _suffix(path: str | os.PathLike[str]) -> str:
    return Path(str(path).lower().removesuffix(".gz")).suffix


def _starts(episodes: Episodes, length: int) -> np.ndarray:
    """When each user's round 1 starts, to the second."""
    if (calendar := episodes._unpack(episodes._blocks.calendar)) is None:
        return np.full(len(episodes), _START)
    start, pace, _ = np.asarray(calendar, np.float64).T
    return _START + (start / pace * length // SECOND).astype(np.int64) * SECOND


def _age(time: Any, length: int) -> np.ndarray:
    """Microseconds since round 1 started, rounded down so that no time changes its round."""
    return np.floor((np.asarray(time, np.float64) - 1) * length).astype(np.int64)


def _auction_columns(episodes: Episodes, auction: Auction, length: int) -> dict[str, np.ndarray]:
    won, bid, hob = np.asarray(episodes.won), episodes.bid, episodes.hob
    has_auction, time = episodes.has_auction, episodes.auction_time
    present = np.ones_like(won) if has_auction is None else np.asarray(has_auction)
    age = _age(np.arange(1, won.shape[1] + 1) if time is None else time, length)
    age = np.broadcast_to(age, won.shape)
    user = np.nonzero(present)[0]

    stamp = _starts(episodes, length)[user] + age[present]
    columns = {"user": user, "time": stamp, "won": won[present].astype(np.int8)}
    if bid is not None:
        columns["bid"] = np.asarray(bid)[present]
    if bid is not None and hob is not None:
        columns["price"] = np.where(won, np.asarray(auction.payment(bid, hob)), np.nan)[present]
    if (held_out := episodes.held_out) is not None:
        columns["held_out"] = np.asarray(held_out)[present].astype(np.int8)
    if (kind := episodes._blocks.kind) is not None:
        columns["segment"] = np.asarray(episodes._unpack(kind[:, None]))[user, 0]

    first = age[np.arange(len(won)), present.argmax(axis=1)]
    if first.any():
        columns["watched_before"] = first[user] / SECOND
    until = np.ceil((np.asarray(episodes.observed_until, np.float64) - 1) * length)
    columns["watched_after"] = np.maximum(until - first, 0)[user] / SECOND
    return columns | {"ib_jax_format": np.full(len(user), LOG_FORMAT, np.int8)}


def _conversion_columns(episodes: Episodes, length: int) -> dict[str, np.ndarray]:
    user, time = episodes.events()
    age = _age(time, length)
    # Conversions that share a float32 time move a microsecond apart, or they would be duplicates.
    row = np.arange(len(age))
    is_new = (np.diff(age, prepend=-1) != 0) | (np.diff(user, prepend=-1) != 0)
    age += row - np.maximum.accumulate(row * is_new)
    return {"user": user, "time": _starts(episodes, length)[user] + age}


def _write(columns: dict[str, np.ndarray], name: str | os.PathLike[str], path: Path) -> None:
    pl = require("polars", "logs")
    frame = pl.DataFrame(columns, nan_to_null=True)
    if _suffix(name) == ".parquet":
        frame.with_columns(pl.col("time").dt.replace_time_zone("UTC")).write_parquet(path)
        return
    is_whole = not (columns["time"].astype(np.int64) % SECOND).any()
    stamp = "%Y-%m-%dT%H:%M:%SZ" if is_whole else "%Y-%m-%dT%H:%M:%S%.6fZ"
    options = {"separator": _SEPARATORS[_suffix(name)], "datetime_format": stamp}
    if not str(name).lower().endswith(".gz"):
        frame.write_csv(path, **options)
        return
    with path.open("wb") as file, gzip.GzipFile("", "wb", 4, file, mtime=0) as zipped:
        for row in range(0, max(1, frame.height), 2**20):
            zipped.write(
                frame.slice(row, 2**20).write_csv(include_header=not row, **options).encode()
            )
