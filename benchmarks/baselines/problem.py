"""A second-price, lognormal, exponential model as plain arrays, and room for its episodes."""

from typing import Any, NamedTuple

import numpy as np

import ib_jax as ib

WIDTH = 1024


class Problem(NamedTuple):
    policy: np.ndarray
    beta: np.ndarray
    median: np.ndarray
    sigma: np.ndarray
    rate: np.ndarray

    @classmethod
    def of(cls, model: Any, policy: Any) -> "Problem":
        per_round = model.market.median, model.market.sigma, model.delay.rate
        arrays = policy, model.beta, *(np.broadcast_to(x, model.horizon) for x in per_round)
        return cls(*(np.array(x, np.float32) for x in arrays))


class Output(NamedTuple):
    """Block b's conversions are the first count[b] entries of row b of time, owner and source."""

    won: np.ndarray
    hob: np.ndarray
    time: np.ndarray
    utility: np.ndarray
    owner: np.ndarray
    source: np.ndarray
    count: np.ndarray

    @classmethod
    def empty(cls, episodes: int, horizon: int, slots: int = 8 * WIDTH) -> "Output":
        blocks = -(-episodes // WIDTH)
        rounds, events = (episodes, horizon), (blocks, slots)
        return cls(
            np.empty(rounds, bool),
            np.empty(rounds, np.float32),
            np.empty(events, np.float32),
            np.empty(episodes, np.float32),
            np.empty(events, np.int16),
            np.empty(events, np.int16),
            np.empty(blocks, np.int64),
        )


def means(result: Any) -> tuple[np.ndarray, int]:
    """Mean wins, summed prices, conversions, summed times and utility; and how many episodes."""
    if isinstance(result, ib.Episodes):
        won, hob, utility, time = result.won, result.hob, result.utility, result.events()[1]
    elif isinstance(result, Output):
        assert result.count.max() <= result.time.shape[1], "a baseline's buffer overflowed"
        won, hob, utility = result.won, result.hob, result.utility
        time = result.time[np.arange(result.time.shape[1]) < result.count[:, None]]
    else:
        won, hob, utility, _, time = result
    totals = [np.sum(np.asarray(x), dtype=np.float64) for x in (won, hob, time > 0, time, utility)]
    return np.array(totals) / len(utility), len(utility)
