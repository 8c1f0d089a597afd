"""The strongest baselines, as jobs that do the work of their namesakes in jobs.py."""

import contextlib
import functools
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks import jobs
from benchmarks.baselines import with_c
from benchmarks.baselines.problem import Problem
from benchmarks.baselines.with_numba import fit as numba_fit
from benchmarks.baselines.with_numba import likelihood as numba_likelihood
from benchmarks.baselines.with_numba import matching, simulation
from benchmarks.baselines.with_numba import study as numba_study
from benchmarks.baselines.with_numba.data import Data
from benchmarks.timing import Figure, Job
from benchmarks.worker import Worker, cores


@functools.cache
def _data() -> Data:
    """The package's episodes, packed outside the timing, as its own are."""
    episodes = jobs.episodes()
    return Data.of(np.asarray(episodes.won), *episodes.events())


def simulate() -> dict[str, Job]:
    problem = Problem.of(*jobs.request())
    ways = {
        "Numba, an episode at a time": (simulation.simulate, "by_episode"),
        "Numba, in SIMD blocks": (simulation.simulate, "by_block"),
        "C with OpenMP, an episode at a time": (with_c.simulate, "by_episode"),
        "C with OpenMP, in SIMD blocks": (with_c.simulate, "by_block"),
    }
    return {
        name: Job(functools.partial(*way, problem, jobs.EPISODES, 0), jobs.simulated_figures)
        for name, way in ways.items()
    }


def matched_figures(sums: np.ndarray) -> dict[str, Figure]:
    with np.errstate(all="ignore"):
        return {"beta": Figure(sums[..., 1] ** 2 / sums[..., 0] / (sums[..., 1] - sums[..., 2]))}


def algorithm_1() -> dict[str, Job]:
    run = functools.partial(matching.algorithm_1, _data())
    return {"Numba, without standard errors": Job(run, matched_figures)}


def likelihood() -> dict[str, Job]:
    def digest(result: Any) -> dict[str, Figure]:
        names = "log-likelihood", "gradient in beta", "gradient in the rates"
        return {name: Figure(value) for name, value in zip(names, result, strict=True)}

    def score(pairs: numba_likelihood.Pairs) -> Any:
        return numba_likelihood.score(pairs, problem.beta, problem.rate)

    problem, data = Problem.of(*jobs.request()), _data()
    listed = numba_likelihood.pairs(data)
    return {
        "Numba, from the episodes": Job(lambda: score(numba_likelihood.pairs(data)), digest),
        "Numba, with each conversion's wins listed beforehand": Job(lambda: score(listed), digest),
    }


def fit() -> dict[str, Job]:
    run = functools.partial(numba_fit.fit, _data())
    return {"Numba with SciPy's L-BFGS": Job(run, jobs.fit_figures)}


@contextlib.contextmanager
def study() -> Iterator[dict[str, Job]]:
    """A process for each core, since SciPy's share of a small fit holds the interpreter's lock."""
    problem = Problem.of(*jobs.request("fatigue-10"))

    def run() -> list[np.ndarray]:
        seeds = np.array_split(np.arange(jobs.RUNS), len(workers))
        shares = [
            worker.submit(numba_study.runs, problem, jobs.RUN_EPISODES, own)
            for worker, own in zip(workers, seeds, strict=True)
        ]
        runs = [run for share in shares for run in share.result()]
        return [np.array(column) for column in zip(*runs, strict=True)]

    def clock() -> float:
        return time.process_time() + sum(worker.call(time.process_time) for worker in workers)

    with contextlib.ExitStack() as stack:
        alone = {"NUMBA_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        workers = [stack.enter_context(Worker(**alone)) for _ in range(cores())]
        yield {"Numba with SciPy's L-BFGS": Job(run, jobs.study_figures, clock=clock)}
