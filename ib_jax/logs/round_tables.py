"""Rows that have been given a user and a round, as [N, H] tables."""

import datetime

import numpy as np
from numpy.typing import DTypeLike

from ib_jax._core import checks
from ib_jax.logs.ledger import Ledger
from ib_jax.logs.logs import Logs
from ib_jax.logs.round_start import round_index
from ib_jax.logs.rows import (
    NEVER,
    AuctionRows,
    ConversionRows,
    repeats,
    select,
)


def lay_out(
    auctions: AuctionRows,
    conversions: ConversionRows,
    watched: np.ndarray,
    logged: np.ndarray,
    length: int,
    horizon: int,
    ledger: Ledger,
) -> Logs:
    """Lays rows out by user and round. `logged` is each user's age when the auction log ends."""
    shape = len(watched), horizon
    index = round_index(auctions.time, length)
    slot = auctions.user * horizon + index
    time = auctions.time / length
    np.maximum(time, index, out=time)  # One that came a hair early starts its round.
    time += 1
    count = np.bincount(slot, minlength=shape[0] * shape[1])

    def spread(column: np.ndarray, fill: float, dtype: DTypeLike) -> np.ndarray:
        table = np.full(count.size, fill, dtype)
        table[slot] = column
        return table

    tables = {"won": spread(auctions.won, 0, bool), "auction_time": spread(time, 1, float)}
    if auctions.held_out is not None and auctions.held_out.any():
        tables["held_out"] = spread(auctions.held_out, 0, bool)
    for name, column in (("bid", auctions.bid), ("price", auctions.price)):
        if column is not None and not np.isnan(column).all():
            tables[name] = spread(column, np.nan, checks.float_type())
    tables["first_won"] = tables["won"].copy()
    impressions = int(np.count_nonzero(auctions.won))
    if count.max() > 1:
        shared = np.flatnonzero(count[slot] > 1)
        impressions -= _merge(select(auctions, shared), slot[shared], time[shared], tables, ledger)

    has_auction = (count > 0).reshape(shape)
    ledger.auctions["used"] = int(np.count_nonzero(has_auction))
    ledger.conversions["used"] = len(conversions.time)
    tables = {name: table.reshape(shape) for name, table in tables.items()}
    return Logs(
        won=tables["won"],
        has_auction=has_auction,
        held_out=tables.get("held_out"),
        auction_time=tables["auction_time"],
        first_won=tables["first_won"],
        bid=tables.get("bid"),
        price=tables.get("price"),
        episode=conversions.user,
        time=1 + conversions.time / length,
        # At least one float32 step after 1, for a user whose first auction ends the log.
        observed_until=np.where(watched < NEVER, 1 + np.maximum(watched / length, 1e-6), np.inf),
        auction_rate=_auction_rate(has_auction, round_index(logged, length)),
        impressions_per_win=max(1.0, impressions / max(1, int(tables["won"].sum()))),
        round_length=datetime.timedelta(microseconds=length),
        rows={
            name: {"total": sum(counts.values()), **counts}
            for name, counts in (("auctions", ledger.auctions), ("conversions", ledger.conversions))
        },
        notes=tuple(ledger.notes),
        warnings=tuple(ledger.warnings),
    )


def _merge(
    rows: AuctionRows,
    slot: np.ndarray,
    time: np.ndarray,
    tables: dict[str, np.ndarray],
    ledger: Ledger,
) -> int:
    """Settles the rounds that have several rows. Returns how many won rows were duplicates."""
    details = [c for c in (rows.won, rows.bid, rows.price, rows.held_out) if c is not None]
    key = slot + time % 1
    order = np.argsort(key)
    if repeats(key[order]).any():
        # Ties are broken by content, so that the order of the rows never matters.
        order = np.lexsort((*details, rows.time, slot))
    duplicate = repeats(*(column[order] for column in (slot, rows.time, *details)))
    duplicate_wins = int(np.count_nonzero(rows.won[order[duplicate]]))
    order = order[~duplicate]
    first = order[~repeats(slot[order])]
    ledger.auctions["duplicate"] += int(np.count_nonzero(duplicate))
    ledger.auctions["same_round"] += len(order) - len(first)

    columns = {"won": rows.won, "first_won": rows.won, "bid": rows.bid, "price": rows.price}
    for name, column in (columns | {"auction_time": time, "held_out": rows.held_out}).items():
        if name in tables and column is not None:
            tables[name][slot[first]] = column[first]
    wins = order[rows.won[order]]
    wins = wins[~repeats(slot[wins])]
    tables["won"][slot[wins]], tables["auction_time"][slot[wins]] = True, time[wins]

    if "held_out" in tables and rows.held_out is not None:
        tables["held_out"][slot[~rows.held_out]] = False
        mixed = np.unique(slot[rows.held_out & ~tables["held_out"][slot]]).size
        if mixed:
            ledger.warnings.append(
                f"{mixed:,} rounds have both held-out and other auctions, and count as not held "
                "out. That favours quiet rounds as hold-outs: hold out whole rounds instead."
            )
    return duplicate_wins


def _auction_rate(has_auction: np.ndarray, last_round: np.ndarray) -> np.ndarray:
    """[H], among the users whose round the log covers; `last_round` is where it ends for each."""
    rate = np.zeros(has_auction.shape[1])
    for h, column in enumerate(has_auction.T):
        covered = last_round > h
        if np.count_nonzero(covered) < 30:
            covered = last_round >= h
        rate[h] = np.count_nonzero(column & covered) / max(1, int(covered.sum()))
    return rate
