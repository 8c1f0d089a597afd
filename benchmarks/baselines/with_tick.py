"""Conversions from tick's inhomogeneous Poisson process, one process object an episode."""

import numpy as np
from tick.base import TimeFunction
from tick.hawkes import SimuInhomogeneousPoisson

from benchmarks.baselines import with_numpy
from benchmarks.baselines.problem import Problem


def simulate(problem: Problem, episodes: int, seed: int) -> tuple[np.ndarray, ...]:
    """tick has no auctions, so NumPy plays those. It takes the intensity on a grid."""
    won, hob, *_ = with_numpy.simulate(problem, episodes, seed)
    horizon, step = len(won), 1 / 16
    grid = np.arange(0, horizon + 20, step)
    lag = np.maximum(grid[None] - np.arange(1, horizon + 1)[:, None] + [[[0]], [[step]]], 0)
    density = -np.diff(np.exp(-problem.rate[None, :, None] * lag), axis=0)[0] / step
    gap, effect = np.zeros(episodes, int), np.zeros(won.shape)
    for h in range(horizon):
        effect[h], gap = won[h] * problem.beta[h][gap], np.where(won[h], 0, gap + 1)
    times = []
    for e, intensity in enumerate(effect.T @ density):
        function = TimeFunction((grid, intensity), inter_mode=TimeFunction.InterConstRight, dt=step)
        process = SimuInhomogeneousPoisson(
            [function], end_time=grid[-1], seed=seed + e + 1, verbose=False
        )
        process.simulate()
        times.append(process.timestamps[0])
    counts = np.array([len(time) for time in times])
    utility = counts - (won * hob).sum(axis=0)
    return won, hob, utility, np.repeat(np.arange(episodes), counts), np.concatenate(times)
