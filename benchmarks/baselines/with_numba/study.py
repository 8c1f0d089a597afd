"""The Monte Carlo study that a user would write without the package."""

from numpy import ndarray

from benchmarks.baselines.problem import Problem
from benchmarks.baselines.with_numba.data import Data
from benchmarks.baselines.with_numba.fit import fit
from benchmarks.baselines.with_numba.simulation import simulate


def runs(problem: Problem, episodes: int, seeds: ndarray) -> list[tuple]:
    """For each seed: beta, its errors, the effect, its error, and whether the fit converged."""
    fits = (fit(Data.by_block(simulate("by_block", problem, episodes, seed))) for seed in seeds)
    return [(f.beta, f.beta_se, f.effect, f.effect_se, f.converged) for f in fits]
