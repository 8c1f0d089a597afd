"""Large runs, each in a fresh process, so that the peak memory is the whole process's."""

import time
from collections.abc import Callable
from typing import Any

import jax

import ib_jax as ib
from benchmarks import common, jobs
from benchmarks.timing import peak, timed
from benchmarks.worker import Worker


def _call(job: str, name: str, count: int) -> Callable[[], Any]:
    (model, policy), key = jobs.request(name), jax.random.key(0)
    if job in ("simulate", "stream"):
        return lambda: getattr(ib, job)(key, model, policy, count)
    if job == "learn":
        learner = ib.learners.LikelihoodUcb(model.campaign, count)
        return lambda: ib.learn(key, model, learner, count)
    episodes = ib.simulate(key, model, policy, count)
    return lambda: getattr(ib, job)(episodes)


def _measure(job: str, name: str, count: int) -> tuple[float, float, float]:
    """Wall and processor seconds of a call after compiling, and the process's peak in MiB."""
    call = _call(job, name, count)
    timed(_call(job, name, min(count, 5 * 10**6)) if job == "stream" else call)
    runs: list[tuple[float, float]] = []
    while len(runs) < 5 and sum(seconds for seconds, _ in runs) < 3:
        result, before = None, time.process_time()  # One result at a time is held.
        seconds, result = timed(call)
        runs.append((seconds, time.process_time() - before))
    if job == "stream":
        assert result.num_episodes == count
        assert abs(result.utility - ib.evaluate(*jobs.request(name))) < 4 * result.utility_se
    return *sorted(runs)[len(runs) // 2], peak()


def _report(requests: list[tuple[str, str, int]]) -> None:
    rows, previous = [], {}
    for job, name, full in requests:
        count = common.size(full)
        with Worker() as worker:
            seconds, processor, memory = worker.call(_measure, job, name, count)
        growth = f"{seconds / previous[job, name]:.1f}" if (job, name) in previous else ""
        previous[job, name] = seconds
        times = f"{seconds:.2f}", f"{processor:.2f}", growth
        rows.append((f"`{job}`", f"`{name}`", f"{count:,}", *times, f"{memory:,.0f}"))
    times = "Wall, s", "Processor, s", "Wall over the row above's"
    header = "Call", "Model", "Episodes", *times, "Process peak, MiB"
    print(f"\n{common.table(header, rows)}\n", flush=True)


def large_runs() -> None:
    calls = "simulate", "pamm", "fit", "learn"
    _report([(job, "fatigue-50", n) for job in calls for n in (10**6, 10**7)])


def stream() -> None:
    sizes = [("fatigue-50", 10**8), ("fatigue-50", 10**9), ("fatigue-500", 10**6)]
    _report([("stream", *size) for size in sizes])


PARTS = large_runs, stream
