"""Algorithm 1 in Numba, without standard errors.

Episodes that differ in their first rounds never match again, so each opening is a job of its own,
small enough for the cache. The first rounds are then matched on the openings' totals.
"""

import numba
import numpy as np
from numpy import ndarray, uint32, uint64

from benchmarks.baselines.with_numba.data import Data
from benchmarks.baselines.with_numba.kernels import parallel, serial

_OPENING = 11


def algorithm_1(data: Data) -> ndarray:
    """[H, H, 3]: weight, weight * X and weight * Y."""
    return _algorithm_1(*data, min(_OPENING, data.horizon), numba.get_num_threads())


@parallel
def _algorithm_1(
    horizon: int, history: ndarray, starts: ndarray, time: ndarray, depth: int, threads: int
) -> ndarray:
    openings, n = 1 << depth, len(history)
    mask = uint64(openings - 1)
    # A counting sort of the episodes by opening, and of their conversions with them.
    sizes = np.zeros((threads, openings, 2), np.int64)
    for thread in numba.prange(threads):
        for e in range(n * thread // threads, n * (thread + 1) // threads):
            sizes[thread, history[e] & mask, 0] += 1
            sizes[thread, history[e] & mask, 1] += starts[e + 1] - starts[e]
    cursor, bounds = _offsets(sizes)
    ordered = np.empty(n, uint64)
    owner, half = np.empty(len(time), uint32), np.empty(len(time), np.uint8)
    for thread in numba.prange(threads):
        for e in range(n * thread // threads, n * (thread + 1) // threads):
            opening = history[e] & mask
            row, slot = uint64(cursor[thread, opening, 0]), uint64(cursor[thread, opening, 1])
            ordered[row] = history[e]
            for i in range(uint64(starts[e]), uint64(starts[e + 1])):
                owner[slot], half[slot] = row, min(int(time[i] + time[i]) - 2, 2 * horizon)
                slot += uint64(1)
            cursor[thread, opening, 0], cursor[thread, opening, 1] = row + uint64(1), slot

    members = bounds[1:, 0] - bounds[:-1, 0]
    by_size, sums = np.argsort(-members), np.zeros((threads, horizon, horizon, 3))
    totals = np.zeros((2 * horizon + 1, openings), uint32)
    for thread in numba.prange(threads):
        for b in by_size[thread::threads]:
            first = bounds[b, 0]
            counts = np.zeros((2 * horizon + 1, members[b]), np.uint8)
            total = np.zeros(2 * horizon + 1, uint32)
            for i in range(uint64(bounds[b, 1]), uint64(bounds[b + 1, 1])):
                counts[half[i], uint64(owner[i] - first)] += 1
                total[half[i]] += 1
            totals[:, b] = total
            gap = 0
            for h in range(depth):
                gap = 0 if b >> h & 1 else gap + 1
            own = ordered[first : first + members[b]]
            _match(sums[thread], own, None, counts, depth, horizon, gap)
    _match(sums[0], np.arange(openings).astype(uint64), members, totals, 0, depth, 0)
    return sums.sum(axis=0)


@serial
def _offsets(sizes: ndarray) -> tuple[ndarray, ndarray]:
    """Where each thread writes each opening, and where each opening begins."""
    cursor, bounds = np.empty_like(sizes), np.zeros((sizes.shape[1] + 1, 2), np.int64)
    for k in range(2):
        for b in range(sizes.shape[1]):
            bounds[b + 1, k] = bounds[b, k]
            for thread in range(len(sizes)):
                cursor[thread, b, k] = bounds[b + 1, k]
                bounds[b + 1, k] += sizes[thread, b, k]
    return cursor, bounds


@serial
def _match(
    sums: ndarray,
    history: ndarray,
    members: ndarray | None,
    counts: ndarray,
    first: int,
    last: int,
    first_gap: int,
) -> None:
    """Adds rounds `first` to `last` of rows that agree before them. A row leaves once it is alone.

    Row i stands for `members[i]` episodes, or one, with `counts[k, i]` conversions in half-round k.
    """
    n = len(history)
    alive, group = np.arange(n).astype(uint32), np.zeros(n, uint32)
    table, name = np.empty((2 * n + 2, 3), np.int32), np.empty(2 * n + 2, np.int32)
    gap, next_gap = np.full(n + 1, first_gap, np.uint8), np.empty(n + 1, np.uint8)
    groups = 1
    for h in range(first, last):
        table.ravel()[: 6 * groups] = 0
        for i in range(n):
            e = alive[i]
            group[i] = key = uint32(2 * group[i] + uint32(history[e] >> uint64(h) & uint64(1)))
            table[key, 0] += 1 if members is None else members[e]
            table[key, 1] += counts[2 * h, e]
            table[key, 2] += counts[2 * h + 1, e]
        shared = uint32(0)
        for g in range(groups):
            lost, win = float(table[2 * g, 0]), float(table[2 * g + 1, 0])
            share = 1 / max(lost + win, 1.0)
            sums[h, gap[g], 0] += lost * win * share
            for k in range(1, 3):
                sums[h, gap[g], k] += (table[2 * g + 1, k] * lost - table[2 * g, k] * win) * share
            for outcome in range(2):
                stays = table[2 * g + outcome, 0] > 1
                name[2 * g + outcome] = (shared + 1) * stays - 1
                next_gap[shared] = 0 if outcome else gap[g] + 1
                shared = uint32(shared + stays)
        kept = uint64(0)
        for i in range(n):
            renamed = name[group[i]]
            alive[kept], group[kept] = alive[i], renamed
            kept += uint64(renamed >= 0)
        n, groups, gap, next_gap = np.int64(kept), np.int64(shared), next_gap, gap
        if n == 0:
            break
