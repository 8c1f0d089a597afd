"""A log's events as the estimator takes them."""

import numpy as np

from ib_jax.advice.histories import Histories
from ib_jax.logs.logs import Logs


def histories_of(logs: Logs) -> Histories:
    rows, length = logs._auctions, logs.round_length.total_seconds()
    bought, until = logs._conversions.time / length, logs.observed_until - 1
    if tick := logs._tick / length:
        # Heaps at midnight fit no delay. Spread over the next day, none precedes its cause.
        bought = bought + tick * np.random.default_rng(0).uniform(1, 2, len(bought))
        until = until + 1.5 * tick
        np.maximum.at(until, logs._conversions.user, bought)
    # An endless watch has seen nothing after the last conversion.
    endless = 4 * max(logs.horizon, bought.max(initial=0))
    return Histories(
        user=rows.user,
        time=rows.time / length,
        won=rows.won,
        bid_on=np.ones_like(rows.won) if rows.held_out is None else ~rows.held_out,
        segment=np.zeros(len(rows.user), np.uint8) if rows.segment is None else rows.segment,
        buyer=logs._conversions.user,
        bought=bought,
        until=np.where(np.isfinite(until), until, endless),
        start=logs._start / length,
        horizon=logs.horizon,
        num_segments=max(len(logs._segments), 1),
        round_seconds=length,
    )


def some_users(h: Histories, auctions: int) -> np.ndarray:
    """[N], a random sample with about this many auctions, or all."""
    share = max(auctions / len(h.user), 1000 / h.num_users)
    return np.random.default_rng(0).random(h.num_users) < share
