"""Last-touch credit."""

import numpy as np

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
