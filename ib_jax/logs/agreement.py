"""Whether the logs agree with each other on periods, clocks and units of money."""

import numpy as np

from ib_jax.logs.ledger import Ledger
from ib_jax.logs.rows import NEVER, AuctionRows, ConversionRows, describe_time, least_by_user
from ib_jax.tables.durations import DAY, HOUR, describe_duration

ONE_UNIT = (
    "Check that all amounts are in the unit of the value: per impression and not per thousand, "
    "and not in cents or micros."
)

_STEP = HOUR // 4  # Every zone's offset is a multiple of it.
_WINDOW, _REACH = 8, 25 * 4  # In steps.


def check_clocks(
    auctions: AuctionRows, conversions: ConversionRows, num_users: int, ledger: Ledger
) -> None:
    """Conversions jump at a user's first impression. A jump at another lag is a clock's offset."""
    wins = np.flatnonzero(auctions.won)
    first_win = least_by_user(auctions.user[wins], auctions.time[wins], num_users)
    lag = (conversions.time - first_win[conversions.user])[first_win[conversions.user] < NEVER]
    if (at_once := np.count_nonzero(lag == 0)) > max(30, 0.5 * np.sum(first_win < NEVER)):
        ledger.warnings.append(
            f"{at_once:,} conversions come at the very instant of an impression. Check that the "
            "conversion log holds no other events, and the times of the conversions themselves."
        )
    zero = _REACH + _WINDOW
    bins = lag // _STEP + zero
    total = np.r_[
        0, np.bincount(bins[(bins >= 0) & (bins < 2 * zero)], minlength=2 * zero).cumsum()
    ]
    edges = np.arange(_WINDOW, 2 * zero - _WINDOW + 1)
    before, after = total[edges] - total[edges - _WINDOW], total[edges + _WINDOW] - total[edges]
    z = (after - before) / np.sqrt(after + before + 1)
    best = int(z.argmax())
    shift = (best - _REACH) * _STEP
    # A delay's own rise is gradual, and begins at 0.
    is_sudden = total[edges[best] + 2] - total[edges[best]] > 0.7 * after[best] * 2 / _WINDOW
    is_clear = z[best] > max(5, 2 * z[_REACH]) and after[best] > 2 * before[best]
    if abs(shift) >= 0.75 * HOUR and is_sudden and is_clear:
        ledger.warnings.append(
            f"Conversions jump about {describe_duration(abs(shift))} "
            f"{'before' if shift < 0 else 'after'} each user's first impression, and not at it. "
            "The logs' clocks may disagree, which would distort the effect: check the time zone "
            "of each, and see --timezone."
        )


def check_units(auctions: AuctionRows, ledger: Ledger) -> None:
    """Prices far below the bids, or far from each other, are usually in different units."""
    if auctions.price is None:
        return
    some = slice(None, None, len(auctions.won) // 10**5 + 1)
    paid = auctions.won[some] & (auctions.price[some] > 0)
    price = auctions.price[some][paid].astype(float)
    steps = np.sort(price)[len(price) // 50 :: len(price) // 50 + 1]
    if len(price) >= 100 and (jump := (steps[1:] / steps[:-1]).max()) > 30:
        ledger.warnings.append(f"Some prices are {jump:,.0f} times the next lower. {ONE_UNIT}")
    ratio = price[:0] if auctions.bid is None else auctions.bid[some][paid] / price
    if (ratio > 0).any() and (usual := np.median(ratio[ratio > 0])) > 50:
        ledger.warnings.append(f"Winning bids are about {usual:,.0f} times the price. {ONE_UNIT}")


def check_overlap(
    auctions: AuctionRows,
    conversions: ConversionRows,
    length: int,
    horizon: int,
    has_end: bool,
    ledger: Ledger,
) -> None:
    """Logs of different periods, or on different clocks, would pass for ads with no effect."""
    if not len(conversions.time):
        return
    low, high = auctions.time.min(), auctions.time.max()
    first, last = conversions.time.min(), conversions.time.max()
    periods = (
        f"auctions run from {describe_time(low)} to {describe_time(high)} and conversions from "
        f"{describe_time(first)} to {describe_time(last)}"
    )
    slack = max(365 * DAY, horizon * length)
    if first > high + slack or last < low - slack:
        raise ValueError(
            f"The logs do not overlap: {periods}. Check that they count time in the same way, "
            "or see --time-format."
        )
    if first - length > low or last + length < high:
        outside = (auctions.time < first - length) | (auctions.time > last + length)
        if outside.mean() * len(conversions.time) > 30 and not has_end:
            ledger.warnings.append(
                f"The conversion log may not cover the auction log: {periods}. If so, the effect "
                "is understated: export the same period, or pass --end."
            )
