"""Each log in order of user and time, with every auction and every conversion once."""

from typing import TypeVar

import numpy as np

from ib_jax.logs.ledger import Ledger
from ib_jax.logs.rows import AuctionRows, ConversionRows, repeats, select
from ib_jax.tables.durations import DAY, HOUR

Rows = TypeVar("Rows", AuctionRows, ConversionRows)


def distinct_auctions(rows: AuctionRows, ledger: Ledger) -> AuctionRows:
    """Auctions are the same if they agree in time, result, bid, price and hold-out."""
    rows = _in_order(rows)
    same = repeats(rows.user, rows.time)
    if not same.any():
        return rows
    # Ties are broken by content, so that the order of the rows never matters.
    tied = np.flatnonzero(same | np.roll(same, -1))
    details = [c for c in (rows.won, rows.bid, rows.price, rows.held_out) if c is not None]
    keys = [column[tied] for column in (*details, rows.time, rows.user)]
    ties = np.lexsort(keys if rows.segment is None else [-rows.segment[tied], *keys])
    order = np.arange(len(same))
    order[tied], same[tied] = tied[ties], repeats(*(key[ties] for key in keys))
    ledger.auctions["duplicate"] += int(np.count_nonzero(same))
    return select(rows, order[~same])


def distinct_conversions(rows: ConversionRows, tick: int, ledger: Ledger) -> ConversionRows:
    """Conversions are the same if they share an id, or lack one and share a time."""
    rows = _in_order(rows)
    user, time, identity, value = rows
    # With dates alone, two purchases on one day look the same.
    is_timed = tick < DAY
    order, same = np.arange(len(user)), repeats(user, time) & is_timed
    if identity is not None:
        order = np.lexsort((user, identity))
        same_id, same_pair = repeats(identity[order]), repeats(identity[order], user[order])
        # What several users share names a kind of conversion, or stands in for a missing id.
        is_id = ~np.isin(identity[order], np.append(identity[order][same_id & ~same_pair], -1))
        same = same_pair & (is_id | (repeats(time[order]) & is_timed))
    ledger.conversions["duplicate"] += int(np.count_nonzero(same))
    if value is not None:
        rows = rows._replace(value=_totals(value, order, same, ledger))
    return select(rows, np.sort(order[~same]))


def least_step(time: np.ndarray) -> int:
    """What 30 or more times are rounded to, or 0."""
    steps = np.diff(np.unique(time[:: len(time) // 10**5 + 1]))
    if len(time) < 30 or not len(steps):
        return 0
    step = int(np.gcd.reduce(steps))
    # Local days differ in length by up to an hour.
    return max(step, DAY) if step >= HOUR // 2 and steps.min() >= DAY - HOUR else step


def _totals(value: np.ndarray, order: np.ndarray, same: np.ndarray, ledger: Ledger) -> np.ndarray:
    """For each row, the sum of the different values of its conversion: they are its items."""
    group = np.cumsum(~same) - 1
    items = value[order][np.lexsort((value[order], group))]
    counted = ~repeats(group, items) & ~np.isnan(items)
    count = np.bincount(group, counted)
    if several := np.count_nonzero(count > 1):
        ledger.notes.append(f"{several:,} conversions have rows of different values, which add up.")
    if missing := np.count_nonzero(count == 0):
        ledger.warnings.append(f"{missing:,} of {len(count):,} conversions have no order value.")
    totals = np.empty_like(value)
    totals[order] = np.where(count, np.bincount(group, np.where(counted, items, 0)), np.nan)[group]
    return totals


def _in_order(rows: Rows) -> Rows:
    if not len(rows.time):
        return rows
    low = int(rows.time.min())
    span = int(rows.time.max()) - low + 1
    if span * (int(rows.user.max()) + 1) >= 2**62:
        return select(rows, np.lexsort((rows.time, rows.user)))
    key = rows.user * np.int64(span) + (rows.time - low)  # One key sorts much faster than two.
    if (key[1:] >= key[:-1]).all():
        return rows
    # Sorting values is far faster than sorting indices, and leaves the latter little to do.
    order = np.sort(rows.user.astype(np.int64) << 32 | np.arange(len(key))) & (2**32 - 1)
    return select(rows, order[np.argsort(key[order], kind="stable")])
