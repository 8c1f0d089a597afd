"""The likelihood of exponential delays in Numba, with its gradient and its information.

`pairs` lists the wins before each conversion, once. Conversions with equally many share a tile, so
that a pass has no branch to mispredict and its exponentials vectorise.
"""

from typing import NamedTuple

import numba
import numpy as np
from numpy import float32, ndarray, uint64

from benchmarks.baselines.with_numba.data import Data
from benchmarks.baselines.with_numba.kernels import (
    count_bits,
    exp,
    inline,
    log,
    lowest_bit,
    parallel,
    serial,
)

_LANES, _ROW = 128, 64
# The information leaves out a win whose density is below this share of a conversion's intensity.
_NEGLIGIBLE = float32(1e-4)


class Pairs(NamedTuple):
    """A cell is 64 * round + gap, both from 0."""

    wins: ndarray  # [H, H]
    cell: ndarray  # [rows, lanes]
    first: ndarray  # [tiles], the tile's first row of `cell`
    depth: ndarray  # [tiles], its rows: the wins before each of its conversions
    filled: ndarray  # [tiles], its conversions
    time: ndarray  # [tiles, lanes], counted from round 1


def pairs(data: Data) -> Pairs:
    return Pairs(*_pairs(*data, numba.get_num_threads()))


def score(pairs: Pairs, beta: ndarray, rate: ndarray) -> tuple[float, ndarray, ndarray]:
    """The log-likelihood, and its gradients in beta and the rates."""
    horizon, (peak, rate) = len(rate), _tables(beta, rate)
    value, sums = _score(*pairs[1:], peak, rate, numba.get_num_threads())
    # Both terms must see the same rounded beta, or the value is too rough for a line search.
    beta = peak.reshape(horizon, _ROW)[:, :horizon].astype(np.float64) / rate[:, None]
    pull, lagged = sums.reshape(horizon, _ROW, 2)[:, :horizon].transpose(2, 0, 1)
    d_rate = (beta * (pull - rate[:, None] * lagged)).sum(axis=1)
    return value - np.vdot(pairs.wins, beta), rate[:, None] * pull - pairs.wins, d_rate


def information(pairs: Pairs, beta: ndarray, rate: ndarray) -> ndarray:
    """The scores' summed outer products, in the reachable cells and then the log rates."""
    upper = _information(*pairs[1:], *_tables(beta, rate), numba.get_num_threads()).sum(axis=0)
    return upper + upper.T


def _tables(beta: ndarray, rate: ndarray) -> tuple[ndarray, ndarray]:
    """Each cell's intensity at no lag, and the rates."""
    peak = np.zeros((len(rate), _ROW), float32)
    peak[:, : len(rate)] = beta * rate[:, None]
    return peak.ravel(), rate.astype(float32)


@inline
def _before(history: uint64, time: float32, horizon: int) -> int:
    return count_bits(history & ((uint64(1) << uint64(min(int(time), horizon))) - uint64(1)))


@parallel
def _pairs(horizon: int, history: ndarray, starts: ndarray, time: ndarray, threads: int) -> tuple:
    n, sizes = len(history), np.zeros((threads, 2 * _ROW), np.int64)
    for thread in numba.prange(threads):
        for e in range(n * thread // threads, n * (thread + 1) // threads):
            for i in range(uint64(starts[e]), uint64(starts[e + 1])):
                sizes[thread, _before(history[e], time[i], horizon)] += 1
    cursor, first, depth, filled = _tiles(sizes)
    cell, when = np.zeros((depth.sum(), _LANES), np.uint16), np.zeros((len(depth), _LANES), float32)
    wins = np.zeros((threads, horizon * _ROW), np.int64)
    for thread in numba.prange(threads):
        own = np.empty(horizon, np.uint16)
        for e in range(n * thread // threads, n * (thread + 1) // threads):
            left, previous = history[e], -1
            for k in range(count_bits(left)):
                h = lowest_bit(left)
                own[k], previous, left = _ROW * h + h - previous - 1, h, left & (left - uint64(1))
                wins[thread, own[k]] += 1
            for i in range(uint64(starts[e]), uint64(starts[e + 1])):
                earlier = uint64(_before(history[e], time[i], horizon))
                tile, lane = divmod(uint64(cursor[thread, earlier]), uint64(_LANES))
                cursor[thread, earlier] += 1
                when[tile, lane], row = time[i] - 1, uint64(first[tile])
                for j in range(earlier):
                    cell[row + j, lane] = own[j]
    by_cell = wins.sum(axis=0).reshape(horizon, _ROW)[:, :horizon].astype(np.float64)
    return by_cell, cell, first, depth, filled, when


@serial
def _tiles(sizes: ndarray) -> tuple[ndarray, ndarray, ndarray, ndarray]:
    """Each thread's first slot for each depth, and each tile's first row, depth and conversions."""
    tiles = ((sizes + _LANES - 1) // _LANES).sum()
    depth, filled = np.empty(tiles, np.int64), np.empty(tiles, np.int64)
    cursor, tile = np.empty_like(sizes), 0
    for thread, earlier in np.ndindex(sizes.shape):
        cursor[thread, earlier] = tile * _LANES
        for left in range(sizes[thread, earlier], 0, -_LANES):
            depth[tile], filled[tile] = earlier, min(left, _LANES)
            tile += 1
    return cursor, np.cumsum(depth) - depth, depth, filled


@serial
def _densities(
    cell: ndarray,
    time: ndarray,
    peak: ndarray,
    rate: ndarray,
    decay: ndarray,
    lag: ndarray,
    intensity: ndarray,
) -> None:
    """Fills one tile's `decay`, `lag` and `intensity`."""
    height, speed = np.empty(_LANES, float32), np.empty(_LANES, float32)
    intensity[:] = 1e-30
    for k in range(len(cell)):
        for lane in range(_LANES):
            height[lane], speed[lane] = peak[cell[k, lane]], rate[uint64(cell[k, lane] >> 6)]
        for lane in range(_LANES):
            lag[k, lane] = since = time[lane] - float32(np.int32(cell[k, lane] >> 6))
            decay[k, lane] = left = exp(-speed[lane] * since)
            intensity[lane] += height[lane] * left


@parallel
def _score(
    cell: ndarray,
    first: ndarray,
    depth: ndarray,
    filled: ndarray,
    time: ndarray,
    peak: ndarray,
    rate: ndarray,
    threads: int,
) -> tuple[float, ndarray]:
    """The sum of log intensities; and by cell, of decay / intensity and of that times the lag."""
    value, sums = np.zeros(threads), np.zeros((threads, len(peak)), np.complex128)
    for thread in numba.prange(threads):
        decay, lag = np.empty((_ROW, _LANES), float32), np.empty((_ROW, _LANES), float32)
        intensity, terms = np.empty(_LANES, float32), np.empty(_LANES, np.complex128)
        own, total = sums[thread], 0.0
        for tile in range(np.int64(thread), len(depth), threads):
            cells = cell[first[tile] : first[tile] + depth[tile]]
            _densities(cells, time[tile], peak, rate, decay, lag, intensity)
            total += _add_tile(own, cells, filled[tile], decay, lag, intensity, terms)
        value[thread] = total
    return value.sum(), sums.sum(axis=0).view(np.float64)


@serial
def _add_tile(
    sums: ndarray,
    cell: ndarray,
    filled: int,
    decay: ndarray,
    lag: ndarray,
    intensity: ndarray,
    terms: ndarray,
) -> float:
    """A complex number carries a cell's two sums, so that they lie side by side."""
    total, parts = 0.0, terms.view(np.float64)
    for lane in range(filled):
        total += log(intensity[lane])
        intensity[lane] = float32(1) / intensity[lane]
    for k in range(len(cell)):
        for lane in range(filled):
            parts[2 * lane] = pull = decay[k, lane] * intensity[lane]
            parts[2 * lane + 1] = pull * lag[k, lane]
        for lane in range(filled):
            sums[cell[k, lane]] += terms[lane]
    return total


@parallel
def _information(
    cell: ndarray,
    first: ndarray,
    depth: ndarray,
    filled: ndarray,
    time: ndarray,
    peak: ndarray,
    rate: ndarray,
    threads: int,
) -> ndarray:
    """Each thread's matrix, which its own transpose completes."""
    reachable = len(rate) * (len(rate) + 1) // 2
    matrices = np.zeros((threads, reachable + len(rate), reachable + len(rate)))
    for thread in numba.prange(threads):
        decay, lag = np.empty((_ROW, _LANES), float32), np.empty((_ROW, _LANES), float32)
        intensity, matrix = np.empty(_LANES, float32), matrices[thread]
        index, slope = np.empty((_ROW, 2), np.uint32), np.empty((_ROW, 2))
        for tile in range(np.int64(thread), len(depth), threads):
            cells = cell[first[tile] : first[tile] + depth[tile]]
            _densities(cells, time[tile], peak, rate, decay, lag, intensity)
            for lane in range(filled[tile]):
                kept, inverse = uint64(0), float32(1) / intensity[lane]
                for k in range(len(cells)):
                    c = cells[k, lane]
                    h, pull = uint64(c >> 6), decay[k, lane] * inverse
                    index[kept, 0] = np.int64(h * (h + uint64(1)) >> uint64(1)) + (c & 63)
                    index[kept, 1] = reachable + np.int64(h)
                    slope[kept, 0] = rate[h] * pull
                    slope[kept, 1] = peak[c] * pull * (float32(1) - rate[h] * lag[k, lane])
                    kept += uint64(rate[h] * pull > _NEGLIGIBLE)
                for k in range(kept):
                    a, b, x, y = index[k, 0], index[k, 1], slope[k, 0], slope[k, 1]
                    matrix[a, a] += x * x / 2
                    matrix[a, b] += x * y
                    matrix[b, b] += y * y / 2
                    for j in range(k):
                        matrix[a, index[j, 0]] += x * slope[j, 0]
                        matrix[a, index[j, 1]] += x * slope[j, 1]
                        matrix[index[j, 0], b] += y * slope[j, 0]
                        matrix[b, index[j, 1]] += y * slope[j, 1]
    return matrices
