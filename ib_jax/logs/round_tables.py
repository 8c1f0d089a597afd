"""Rows that have been given a user and an age, as [N, H] tables."""

import datetime

import numpy as np

from ib_jax.logs.ledger import Ledger
from ib_jax.logs.logs import Logs
from ib_jax.logs.round_start import round_index
from ib_jax.logs.rows import NEVER, AuctionRows, ConversionRows, repeats
from ib_jax.tables.durations import SECOND


def lay_out(
    auctions: AuctionRows,
    conversions: ConversionRows,
    start: np.ndarray,
    watched: np.ndarray,
    last_auction: int,
    length: int,
    horizon: int,
    segments: tuple[str, ...],
    ledger: Ledger,
) -> Logs:
    """Lays out distinct rows that are in order of user and age. `start` is each user's age 0."""
    index = round_index(auctions.time, length)
    age = auctions.time / length
    np.maximum(age, index, out=age)  # One that came a hair early starts its round.
    slot = index + auctions.user * np.int64(horizon)
    del index
    is_first = ~repeats(slot)
    first = slice(None) if is_first.all() else np.flatnonzero(is_first)
    wins = np.flatnonzero(auctions.won)
    first_wins = wins[~repeats(slot[wins])]

    def spread(column: np.ndarray, fill: float) -> np.ndarray:
        table = np.full((len(start), horizon), fill, column.dtype)
        table.ravel()[slot[first]] = column[first]
        return table

    has_auction, first_won = spread(is_first, False), spread(auctions.won, False)
    won, auction_time = first_won.copy(), spread(age, 0)
    won.ravel()[slot[first_wins]] = True
    auction_time.ravel()[slot[first_wins]] = age[first_wins]
    auction_time += 1
    del age
    bid, price = (
        None if column is None or np.isnan(column).all() else column
        for column in (auctions.bid, auctions.price)
    )
    held_out = None
    held = auctions.held_out if auctions.held_out is not None and auctions.held_out.any() else None
    if held is not None:
        held_out = spread(held, False)
        held_out.ravel()[slot[~held]] = False

    ledger.auctions["used"] = int(np.count_nonzero(is_first))
    ledger.auctions["same_round"] = len(slot) - ledger.auctions["used"]
    ledger.conversions["used"] = len(conversions.time)
    return Logs(
        won=won,
        has_auction=has_auction,
        held_out=held_out,
        auction_time=auction_time,
        first_won=first_won,
        bid=None if bid is None else spread(bid, np.nan),
        price=None if price is None else spread(price, np.nan),
        episode=conversions.user,
        time=1 + np.maximum(conversions.time, 0) / length,
        # At least one float32 step after 1, for a user whose first auction ends the log.
        observed_until=np.where(watched < NEVER, 1 + np.maximum(watched / length, 1e-6), np.inf),
        auction_rate=_auction_rate(has_auction, round_index(last_auction - start, length)),
        impressions_per_win=max(1.0, len(wins) / max(1, len(first_wins))),
        round_length=datetime.timedelta(microseconds=length),
        rows=ledger.counts(),
        notes=tuple(ledger.notes),
        warnings=(*ledger.warnings, *ledger.unused()),
        _auctions=auctions._replace(
            time=auctions.time / SECOND, bid=bid, price=price, held_out=held
        ),
        _conversions=conversions._replace(time=conversions.time / SECOND, id=None),
        _start=start / SECOND,
        _end=np.where(watched < NEVER, (start + watched) / SECOND, np.inf),
        _segments=segments,
    )


def _auction_rate(has_auction: np.ndarray, last_round: np.ndarray) -> np.ndarray:
    """[H], among the users whose round the log covers; `last_round` is where it ends for each."""
    rate = np.zeros(has_auction.shape[1])
    for h, column in enumerate(has_auction.T):
        covered = last_round > h
        if np.count_nonzero(covered) < 30:
            covered = last_round >= h
        rate[h] = np.count_nonzero(column & covered) / max(1, int(covered.sum()))
    return rate
