"""An advertiser's logs, put into rounds."""

import dataclasses
import datetime
import functools

import numpy as np

from ib_jax._core.checks import float_type
from ib_jax._core.packing import with_calendar
from ib_jax.episodes import Episodes
from ib_jax.logs.rows import AuctionRows, ConversionRows

_WEEK = 7 * 86_400


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Logs:
    """What `ib.read_logs` makes of two logs: N users of H rounds, as NumPy arrays.

    Attributes:
        won: [N, H], whether any auction of the round was won.
        has_auction: [N, H].
        held_out: [N, H], whether every auction of the round was, or None with no hold-outs.
        auction_time: [N, H], in rounds: the time of the round's first win, or first auction.
        first_won: [N, H], whether the round's first auction was won.
        bid: [N, H], for the first auction, NaN where missing. None where the log has none.
        price: The same for prices.
        episode: [E], each conversion's user.
        time: [E], each conversion's time in rounds.
        observed_until: [N], each user's end of observation in rounds.
        auction_rate: [H], the share of users with an auction in each round.
        impressions_per_win: The mean number of impressions in a round that has one.
        round_length: The length of a round.
        rows: For each log, how many rows met each fate. The other counts add up to "total".
        notes: How the logs were read.
        warnings: What in them may make an estimate wrong.
    """

    won: np.ndarray
    has_auction: np.ndarray
    held_out: np.ndarray | None
    auction_time: np.ndarray
    first_won: np.ndarray
    bid: np.ndarray | None
    price: np.ndarray | None
    episode: np.ndarray
    time: np.ndarray
    observed_until: np.ndarray
    auction_rate: np.ndarray
    impressions_per_win: float
    round_length: datetime.timedelta
    rows: dict[str, dict[str, int]]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    # The same users in real time. Rows are distinct and in order of user and time, and their times
    # are float64 seconds since the user's start. Auctions of one round are all here.
    _auctions: AuctionRows
    _conversions: ConversionRows
    _start: np.ndarray  # [N], seconds since 1970 at which round 1 starts.
    _end: np.ndarray  # [N], the same for the end of observation, which may be inf.
    _segments: tuple[str, ...]  # The text of each code in `_auctions.segment`; () without `by`.
    # Seconds to which conversions' times, but not auctions', are rounded. Such a conversion may be
    # dated up to this long before its user's start.
    _tick: float = 0.0
    _value_column: str | None = None  # The source of `_conversions.value`.

    @property
    def num_users(self) -> int:
        return self.won.shape[0]

    @property
    def horizon(self) -> int:
        return self.won.shape[1]

    @functools.cached_property
    def episodes(self) -> Episodes:
        """The users as episodes, for any estimator. Bids and prices stay here: some are missing."""
        until, time = self.observed_until.copy(), self.time.astype(float_type())
        is_shared = (until == until[0]).all()
        # An inferred end is a microsecond after a conversion, and must stay after it when rounded.
        np.maximum.at(until, self.episode, np.nextafter(time, np.inf).astype(float))
        episodes = Episodes.from_events(
            self.won,
            self.episode,
            self.time,
            held_out=self.held_out,
            observed_until=until.max() if is_shared else until,
            auction_time=self.auction_time,
            has_auction=None if self.has_auction.all() else self.has_auction,
        )
        # Weeks begin as they did in 1970, so that every part of a log has the same weekdays.
        start, pace = self._start / _WEEK, self.round_length.total_seconds() / _WEEK
        start -= np.floor(start.min())
        whole = np.max(start + pace * (np.minimum(until, time.max(initial=1) + 1) - 1)) * 1.001
        calendar = np.column_stack(np.broadcast_arrays(start, pace, whole))
        return episodes.replace(_blocks=with_calendar(episodes._blocks, calendar, len(start)))

    def __repr__(self) -> str:
        return (
            f"Logs(num_users={self.num_users}, horizon={self.horizon}, "
            f"conversions={len(self.time)})"
        )


def cells(won: np.ndarray) -> np.ndarray:
    """[N, H], each round's flat index in an [H, H] table: its round and its gap."""
    horizon = won.shape[1]
    index = np.empty(won.shape, np.int32)
    gap = np.zeros(len(won), np.int32)
    for h in range(horizon):
        index[:, h] = h * horizon + gap
        gap = np.where(won[:, h], 0, gap + 1)
    return index


def tally(index: np.ndarray, horizon: int, weights: np.ndarray | None = None) -> np.ndarray:
    """[H, H], the count or the total weight at each flat index."""
    return np.bincount(index, weights, horizon**2).reshape(horizon, horizon)


def describe_rows(counts: dict[str, int]) -> str:
    """One log's row counts as a phrase."""
    counts = counts | {"used": counts["used"] + counts.get("same_round", 0), "same_round": 0}
    fates = [
        f"{n:,} {fate.replace('_', ' ')}" for fate, n in counts.items() if n and fate != "total"
    ]
    return f"{counts['total']:,} rows" + (f": {', '.join(fates)}" if fates else "")
