"""Timing contenders in turns, and checking that their outputs agree."""

import contextlib
import functools
import gc
import math
import resource
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from benchmarks.worker import Worker

# Turns go on until there are nine, or until they have taken this long.
_TURNS, _SECONDS = 9, 12
# Lets the last contender's threads stop spinning.
_REST = 0.05


class Figure(NamedTuple):
    """Two figures agree if they differ by at most both slacks. An infinite slack skips an entry."""

    value: Any
    slack: Any = 0.0


class Job(NamedTuple):
    """`run` is timed, and `digest` reduces its result to the figures that must agree."""

    run: Callable[[], Any]
    digest: Callable[[Any], dict[str, Figure]]
    repeats: float = 1  # how many times over one run does the work
    clock: Callable[[], float] = time.process_time  # of every process that takes part

    def measure(self, digest: bool = False) -> "Timing":
        gc.collect()
        resident = _reset_peak()
        time.sleep(_REST)
        before = self.clock()
        seconds, result = timed(self.run)
        processor, rise = self.clock() - before, peak() - resident
        figures = jax.device_get(self.digest(result)) if digest else {}
        return Timing(seconds / self.repeats, processor / self.repeats, rise, seconds, figures)


class Timing(NamedTuple):
    seconds: float
    processor: float  # seconds, summed over the cores
    mebibytes: float  # the rise in resident memory
    compile: float  # of one run, all its seconds; of a race, how much longer the first run took
    figures: dict[str, Figure]


class Remote:
    """The job `make(*arguments)`, made and timed in a worker, which holds one job at a time."""

    def __init__(self, worker: Worker, make: Callable[..., Job], *arguments: Any) -> None:
        worker.call(_hold, make, *arguments)
        self.measure = functools.partial(worker.call, _measure_held)


_held: list[Job] = []


def _hold(make: Callable[..., Job], *arguments: Any) -> None:
    _held.clear()
    _held.append(make(*arguments))


def _measure_held(digest: bool = False) -> Timing:
    return _held[0].measure(digest)


class DisagreementError(Exception):
    """Two contenders did not compute the same thing, so their times cannot be compared."""


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def race(jobs: Mapping[str, Job | Remote], cold: bool = False) -> dict[str, Timing]:
    """Medians of runs in turns. Every job's figures must agree with the first job's.

    The first turn compiles and is left out, and at least two follow, unless the jobs are `cold`.
    """
    start = time.perf_counter()
    first = {name: job.measure(True) for name, job in jobs.items()}
    turns, start = ([first], start) if cold else ([], time.perf_counter())
    while len(turns) < 2 - cold or (len(turns) < _TURNS and time.perf_counter() - start < _SECONDS):
        turns.append({name: job.measure() for name, job in jobs.items()})
    timings = {}
    for name in jobs:
        *medians, whole = np.median([turn[name][:4] for turn in turns], axis=0).tolist()
        timings[name] = Timing(*medians, max(first[name].compile - whole, 0), first[name].figures)
    _check(timings)
    return timings


def _check(timings: dict[str, Timing]) -> None:
    (leader, ours), *others = timings.items()
    for name, theirs in others:
        for what, (value, slack) in theirs.figures.items():
            allowed = np.add(slack, ours.figures[what].slack)
            distance = np.abs(np.subtract(value, ours.figures[what].value, dtype=np.float64))
            distance, allowed = np.broadcast_arrays(distance, allowed)
            compared = ~np.isinf(allowed)
            wrong = compared & ~(distance <= allowed)
            if wrong.any() or not compared.any():
                seconds = {key: round(timing.seconds, 6) for key, timing in timings.items()}
                raise DisagreementError(
                    f"{what}: {name} differs from {leader} in {wrong.sum()} of {compared.sum()} "
                    f"entries, by {distance[wrong][:3]} where {allowed[wrong][:3]} is allowed. "
                    f"Their seconds were {seconds}."
                )


def peak() -> float:
    """This process's peak memory in MiB, since it began or since the last `Job.measure`."""
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    # getrusage would report the parent's peak, if that is higher.
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024


def _reset_peak() -> float:
    """Linux lets a process lower its peak to its present memory. Elsewhere this is NaN."""
    with contextlib.suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")
        return peak()
    return math.nan
