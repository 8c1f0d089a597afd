"""The simulator, Algorithm 1 and one likelihood pass in Numba."""

import numba
import numpy as np
from numpy import ndarray

from benchmarks.baselines.problem import WIDTH, Output, Problem


def simulate(problem: Problem, episodes: int, seed: int) -> Output:
    output = Output.empty(episodes, len(problem.beta))
    _simulate(*problem, *output, seed)
    return output


@numba.njit(parallel=True, fastmath=True)
def _simulate(
    policy: ndarray,
    beta: ndarray,
    median: ndarray,
    sigma: ndarray,
    rate: ndarray,
    won: ndarray,
    hob: ndarray,
    time: ndarray,
    utility: ndarray,
    owner: ndarray,
    source: ndarray,
    count: ndarray,
    seed: int,
) -> None:
    for block in numba.prange(len(count)):
        np.random.seed(seed + block)
        slot = 0
        for lane in range(WIDTH):
            e, gap, net = block * WIDTH + lane, 0, 0.0
            for h in range(len(beta)):
                price = median[h] * np.exp(sigma[h] * np.float32(np.random.standard_normal()))
                hob[e, h], won[e, h] = price, policy[h, gap] >= price
                if not won[e, h]:
                    gap += 1
                    continue
                net -= price
                for _ in range(np.random.poisson(beta[h, gap])):
                    if slot < time.shape[1]:
                        owner[block, slot], source[block, slot] = lane, h + 1
                        time[block, slot] = h + 1 + np.random.standard_exponential() / rate[h]
                    slot, net = slot + 1, net + 1
                gap = 0
            utility[e] = net
        count[block] = slot


@numba.njit(parallel=True)
def _transposed(won: ndarray) -> ndarray:
    by_round = np.empty(won.shape[::-1], np.uint8)
    for e in numba.prange(len(won)):
        for h in range(won.shape[1]):
            by_round[h, e] = won[e, h]
    return by_round


@numba.njit(fastmath=True, error_model="numpy")
def algorithm_1(won: ndarray, episode: ndarray, time: ndarray) -> ndarray:
    """Keeps the episodes sorted by history, and drops each one as soon as it is alone."""
    n, horizon = won.shape
    counts = np.zeros((horizon, n, 2), np.uint8)
    for i in range(len(time)):
        if time[i] < horizon + 1:
            half = int(2 * time[i] - 2)
            counts[half >> 1, episode[i], half & 1] += 1
    by_round = _transposed(won)
    alive, group = np.arange(n).astype(np.int32), np.zeros(n, np.int32)
    gap, sums = np.zeros(1, np.int32), np.zeros((horizon, horizon, 3))
    for h in range(horizon):
        table = np.zeros((2 * len(gap), 3), np.int32)
        for i in range(len(alive)):
            e = alive[i]
            group[i] = key = 2 * group[i] + by_round[h, e]
            table[key, 0] += 1
            table[key, 1] += counts[h, e, 0]
            table[key, 2] += counts[h, e, 1]
        name, next_gap, groups = (
            np.full(len(table), -1, np.int32),
            np.empty(len(table), np.int32),
            0,
        )
        for g in range(len(gap)):
            lost, win = table[2 * g], table[2 * g + 1]
            if lost[0] and win[0]:
                weight = float(lost[0]) * win[0] / (lost[0] + win[0])
                sums[h, gap[g], 0] += weight
                for k in (1, 2):
                    sums[h, gap[g], k] += weight * (win[k] / win[0] - lost[k] / lost[0])
            for outcome in range(2):
                if table[2 * g + outcome, 0] > 1:
                    name[2 * g + outcome], next_gap[groups] = groups, 0 if outcome else gap[g] + 1
                    groups += 1
        kept = 0
        for i in range(len(alive)):
            alive[kept], group[kept] = alive[i], name[group[i]]
            kept += group[kept] >= 0
        alive, gap = alive[:kept], next_gap[:groups]
    return sums


@numba.njit(parallel=True, fastmath=True)
def likelihood_pass(
    won: ndarray, starts: ndarray, time: ndarray, beta: ndarray, rate: ndarray
) -> tuple[float, ndarray, ndarray]:
    """The log-likelihood and its gradients. Episode e's conversions begin at starts[e]."""
    n, horizon = won.shape
    parts = numba.get_num_threads()
    value, d_beta, d_rate = (
        np.zeros(parts),
        np.zeros((parts, horizon, horizon)),
        np.zeros((parts, horizon)),
    )
    for part in numba.prange(parts):
        rounds, gaps = np.empty(horizon + 1, np.int32), np.empty(horizon + 1, np.int32)
        density, total = np.empty(horizon, np.float32), 0.0
        for e in range(n * part // parts, n * (part + 1) // parts):
            wins, gap = 0, 0
            for h in range(horizon):
                rounds[wins], gaps[wins] = h, gap
                wins, gap = wins + won[e, h], (gap + 1) * (1 - won[e, h])
            for k in range(wins):
                total -= beta[rounds[k], gaps[k]]
                d_beta[part, rounds[k], gaps[k]] -= 1
            for i in range(starts[e], starts[e + 1]):
                earlier, intensity = 0, np.float32(0)
                while earlier < wins and rounds[earlier] + 1 <= time[i]:
                    h = rounds[earlier]
                    density[earlier] = rate[h] * np.exp(-rate[h] * (time[i] - np.float32(h + 1)))
                    intensity += beta[h, gaps[earlier]] * density[earlier]
                    earlier += 1
                total += np.log(intensity)
                for k in range(earlier):
                    h, pull = rounds[k], density[k] / intensity
                    d_beta[part, h, gaps[k]] += pull
                    d_rate[part, h] += beta[h, gaps[k]] * pull * (1 / rate[h] - (time[i] - h - 1))
        value[part] = total
    return value.sum(), d_beta.sum(axis=0), d_rate.sum(axis=0)
