"""The simulator and Algorithm 1 in vectorised NumPy."""

import numpy as np
from numpy import ndarray

from benchmarks.baselines.problem import Problem


def simulate(problem: Problem, episodes: int, seed: int) -> tuple[ndarray, ...]:
    rng, horizon = np.random.default_rng(seed), len(problem.beta)
    won, hob = np.empty((horizon, episodes), bool), np.empty((horizon, episodes), np.float32)
    gap, utility = np.zeros(episodes, np.intp), np.zeros(episodes, np.float32)
    owners, times = [], []
    for h in range(horizon):
        rng.standard_normal(dtype=np.float32, out=hob[h])
        hob[h] = problem.median[h] * np.exp(problem.sigma[h] * hob[h])
        winners = np.flatnonzero(np.greater_equal(problem.policy[h][gap], hob[h], out=won[h]))
        counts = rng.poisson(problem.beta[h][gap[winners]])
        utility[winners] += counts - hob[h][winners]
        owners.append(np.repeat(winners, counts))
        times.append(
            h + 1 + rng.standard_exponential(len(owners[-1]), np.float32) / problem.rate[h]
        )
        gap += 1
        gap[winners] = 0
    return won, hob, utility, np.concatenate(owners), np.concatenate(times)


def algorithm_1(won: ndarray, episode: ndarray, time: ndarray) -> ndarray:
    """[H, H, 3]: weight, weight * X and weight * Y. Episodes are dropped once they are alone."""
    n, horizon = won.shape
    half = np.minimum(2 * time - 2, 2 * horizon).astype(np.uint8 if horizon < 128 else np.uint16)
    by_half = episode[np.argsort(half, kind="stable")]
    bounds = np.concatenate([[0], np.cumsum(np.bincount(half, minlength=2 * horizon))])
    by_round, sums = np.ascontiguousarray(won.T), np.zeros((horizon, horizon, 3))
    alive, group, gap = np.arange(n), np.zeros(n, np.intp), np.zeros(1, np.intp)
    for h in range(horizon):
        size = 2 * len(gap)
        key = 2 * group + by_round[h][alive]
        key_of = np.full(n, size)
        key_of[alive] = key
        members = np.bincount(key, minlength=size)
        lost, win = members[0::2], members[1::2]
        total = np.maximum(lost + win, 1)
        sums[h, :, 0] = np.bincount(gap, lost * win / total, horizon)
        for k in (0, 1):
            owners = by_half[bounds[2 * h + k] : bounds[2 * h + k + 1]]
            count = np.bincount(key_of[owners], minlength=size + 1)
            contrast = (count[1:size:2] * lost - count[0:size:2] * win) / total
            sums[h, :, k + 1] = np.bincount(gap, contrast, horizon)
        shared = members > 1
        kept = np.flatnonzero(shared[key])
        alive, group = alive[kept], (np.cumsum(shared) - 1)[key[kept]]
        survivors = np.flatnonzero(shared)
        gap = np.where(survivors & 1, 0, gap[survivors >> 1] + 1)
        if not len(alive):
            break
    return sums
