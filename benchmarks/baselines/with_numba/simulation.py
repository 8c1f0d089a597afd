"""The two simulators of simulate.c, in Numba."""

import numba
import numpy as np
from numpy import float32, int32, ndarray, uint32, uint64

from benchmarks.baselines.problem import WIDTH, Output, Problem
from benchmarks.baselines.with_numba.kernels import cosine, exp, inline, log, parallel, serial

_GOLDEN, _HALF = uint64(0x9E3779B97F4A7C15), uint64(32)


def simulate(function: str, problem: Problem, episodes: int, seed: int) -> Output:
    """`function` is "by_episode" or "by_block"."""
    output = Output.empty(episodes, len(problem.beta))
    _blocks({"by_episode": _by_episode, "by_block": _by_block}[function], *problem, *output, seed)
    return output


@parallel
def _blocks(
    kernel: numba.core.dispatcher.Dispatcher,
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
        first = np.int64(block) * WIDTH
        count[block] = kernel(
            _mix(uint64(seed) + _mix(uint64(block))),
            (policy, beta, median, sigma, rate),
            won[first : first + WIDTH],
            hob[first : first + WIDTH],
            utility[first : first + WIDTH],
            (owner[block], source[block], time[block]),
        )


@inline
def _mix(z: uint64) -> uint64:
    """SplitMix64: Steele, Lea and Flood, 2014."""
    z = (z ^ (z >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> uint64(27))) * uint64(0x94D049BB133111EB)
    return z ^ (z >> uint64(31))


@inline
def _unit(bits: uint64) -> float32:
    return (float32(int32(uint32(bits) >> uint32(9))) + float32(0.5)) * float32(2**-23)


@serial
def _by_episode(
    state: uint64, problem: tuple, won: ndarray, hob: ndarray, utility: ndarray, events: tuple
) -> int:
    """The usual way: one episode after another, with the C library's functions."""
    policy, beta, median, sigma, rate = problem
    owner, source, time = events
    running, rounds, count = np.empty(len(beta), float32), np.empty(len(beta), uint32), 0
    for lane in range(len(won)):
        mean, spend, spare, wins, gap = float32(0), float32(0), float32(0), uint64(0), uint64(0)
        for h in range(len(beta)):
            z = spare
            if h % 2 == 0:  # Box and Muller: two normals from one draw.
                state += _GOLDEN
                bits = _mix(state)
                radius = np.sqrt(float32(-2) * np.log(_unit(bits)))
                angle = float32(2 * np.pi) * _unit(bits >> _HALF)
                z, spare = radius * np.cos(angle), radius * np.sin(angle)
            price = median[h] * np.exp(sigma[h] * z)
            win = uint64(policy[h, gap] >= price)
            hob[lane, h], won[lane, h] = price, win
            mean += float32(win) * beta[h, gap]
            spend += float32(win) * price
            running[wins], rounds[wins] = mean, h
            wins, gap = wins + win, (gap + uint64(1)) & (win - uint64(1))
        state += _GOLDEN
        conversions = _poisson(mean, np.exp(-mean), _unit(_mix(state)))
        for slot in range(count, min(count + conversions, len(time))):
            state += _GOLDEN
            bits = _mix(state)
            target, cause = _unit(bits) * mean, uint64(0)
            for j in range(np.int64(wins) - 1):
                cause += uint64(running[j] < target)
            h = rounds[cause]
            owner[slot], source[slot] = lane, h + 1
            time[slot] = float32(h + 1) - np.log(_unit(bits >> _HALF)) / rate[h]
        count += conversions
        utility[lane] = conversions - spend
    return count


@inline
def _poisson(mean: float32, mass: float32, u: float32) -> int:
    """By inversion of `u`; `mass` is the chance of none."""
    k = 0
    while u > mass and mass > float32(1e-30):
        u -= mass
        k += 1
        mass *= mean / float32(k)
    return k


@serial
def _by_block(
    state: uint64, problem: tuple, won: ndarray, hob: ndarray, utility: ndarray, events: tuple
) -> int:
    """A round at a time for the whole block, in loops that vectorise."""
    policy, beta, median, sigma, rate = problem
    owner, source, time = events
    horizon, lanes = len(beta), len(won)
    # The block's own share of the output, read as [H, lanes].
    wins, prices = won.reshape(horizon, lanes), hob.reshape(horizon, lanes)
    mean, spend, gap = np.zeros(WIDTH, float32), np.zeros(WIDTH, float32), np.zeros(WIDTH, uint32)
    running, price = np.empty((horizon, WIDTH), float32), np.empty(WIDTH, float32)
    bid, effect = np.empty(WIDTH, float32), np.empty(WIDTH, float32)
    for h in range(horizon):
        middle, width = median[h], sigma[h]
        for lane in range(WIDTH // 2):
            bits = _mix(state + _GOLDEN * uint64(lane + 1))
            radius, angle = width * np.sqrt(float32(-2) * log(_unit(bits))), _unit(bits >> _HALF)
            price[lane] = middle * exp(radius * cosine(angle))
            price[lane + WIDTH // 2] = middle * exp(radius * cosine(angle - float32(0.25)))
        state += _GOLDEN * uint64(WIDTH)
        for lane in range(lanes):
            bid[lane], effect[lane] = policy[h, gap[lane]], beta[h, gap[lane]]
        for lane in range(lanes):
            wins[h, lane], prices[h, lane] = bid[lane] >= price[lane], price[lane]
        for lane in range(lanes):
            win = bid[lane] >= price[lane]
            mean[lane] += effect[lane] * float32(win)
            spend[lane] += price[lane] * float32(win)
            running[h, lane], gap[lane] = mean[lane], (gap[lane] + 1) * (not win)
    count = 0
    for lane in range(lanes):
        state += _GOLDEN
        conversions = _poisson(mean[lane], exp(-mean[lane]), _unit(_mix(state)))
        for slot in range(count, min(count + conversions, len(time))):
            owner[slot] = lane
        count += conversions
        utility[lane] = conversions - spend[lane]
    kept = min(count, len(time))
    target, found, span = np.empty(kept, float32), np.zeros(kept, uint32), horizon
    for slot in range(kept):
        bits = _mix(state + _GOLDEN * uint64(slot + 1))
        target[slot], time[slot] = _unit(bits), -log(_unit(bits >> _HALF))
    for slot in range(kept):
        target[slot] *= mean[uint32(owner[slot])]
    while span > 1:
        half = span // 2
        for slot in range(kept):
            below = running[uint32(found[slot] + half - 1), uint32(owner[slot])] < target[slot]
            found[slot] += half * below
        span -= half
    for slot in range(kept):
        source[slot] = found[slot] + 1
        time[slot] = float32(found[slot] + 1) + time[slot] / rate[found[slot]]
    return count
