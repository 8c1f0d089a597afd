"""Last-touch credit, and the exposure by which incremental credit is counted."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ib_jax.delays import Delay, seen_by
from ib_jax.logs.logs import Logs, cells, tally


def last_touch(logs: Logs) -> np.ndarray:
    """[H, H], the conversions whose latest impression was in each cell."""
    rounds = np.arange(1, logs.horizon + 1, dtype=np.int16)
    latest = np.pad(np.maximum.accumulate(logs.won * rounds, axis=1), ((0, 0), (1, 0)))
    user = logs.episode
    touch = latest[user, np.minimum(logs.time, logs.horizon).astype(int)]
    # The win of the conversion's own round may have come after it.
    is_later = (touch > 0) & (logs.auction_time[user, touch - 1] > logs.time)
    touch = np.where(is_later, latest[user, touch - 1], touch)
    return tally(cells(logs.won)[user[touch > 0], touch[touch > 0] - 1], logs.horizon)


def exposure(logs: Logs, delay: Delay) -> np.ndarray:
    """[H, H], the wins in each cell, each counted by the share of its effect that was watched.

    Times beta, it is the conversions in the log that those wins caused.
    """
    watched = arrived(delay, logs.observed_until[:, None] - logs.auction_time)
    return tally(cells(logs.won)[logs.won], logs.horizon, watched[logs.won])


def arrived(delay: Delay, lag: np.ndarray) -> np.ndarray:
    """[..., H], the share of each round's effect that has arrived by `lag` [..., H]."""
    return np.asarray(_arrived(delay, lag))


@jax.jit
def _arrived(delay: Delay, lag: Array) -> Array:
    return seen_by(delay, lag, jnp.broadcast_to(jnp.arange(lag.shape[-1]), lag.shape))
