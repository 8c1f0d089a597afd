"""Episodes as the Numba estimators read them."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray, uint64

from benchmarks.baselines.problem import WIDTH, Output
from benchmarks.baselines.with_numba.kernels import serial


class Data(NamedTuple):
    horizon: int
    history: ndarray  # [N], with bit h set if round h + 1 was won
    starts: ndarray  # [N + 1], where each episode's conversions begin in `time`
    time: ndarray

    @classmethod
    def of(cls, won: ndarray, episode: ndarray, time: ndarray) -> "Data":
        """`episode` is in order."""
        if won.shape[1] > 63:
            raise ValueError(f"won: {won.shape[1]} rounds do not fit a word; use at most 63.")
        history = np.zeros((len(won), 8), np.uint8)
        history[:, : -(-won.shape[1] // 8)] = np.packbits(won, axis=1, bitorder="little")
        starts = np.searchsorted(episode, np.arange(len(won) + 1))
        return cls(won.shape[1], history.view("<u8")[:, 0].copy(), starts, time.astype(np.float32))

    @classmethod
    def by_block(cls, output: Output) -> "Data":
        """From the simulator of that name, whose blocks are [H, lanes]."""
        assert output.count.max() <= output.time.shape[1], "a baseline's buffer overflowed"
        return cls(output.won.shape[1], *_join(output.won, output.owner, output.time, output.count))


@serial
def _join(won: ndarray, owner: ndarray, time: ndarray, count: ndarray) -> tuple[ndarray, ...]:
    history, starts = np.zeros(len(won), uint64), np.zeros(len(won) + 1, np.int64)
    flat, i = np.empty(count.sum(), np.float32), 0
    for block in range(len(count)):
        words = history[block * WIDTH : (block + 1) * WIDTH]
        wins = won[block * WIDTH : (block + 1) * WIDTH].reshape(won.shape[1], len(words))
        for h in range(len(wins)):
            for lane in range(len(words)):
                words[lane] |= uint64(wins[h, lane]) << uint64(h)
        for slot in range(count[block]):
            starts[block * WIDTH + owner[block, slot] + 1] += 1
            flat[i] = time[block, slot]
            i += 1
    return history, np.cumsum(starts), flat
