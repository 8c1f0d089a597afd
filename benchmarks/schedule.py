"""What can be known of the accelerator's schedule without one, and the cost of `vmap` on a CPU."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax

import ib_jax as ib
from benchmarks import common, jobs
from benchmarks.timing import Figure, Job, Remote, race
from benchmarks.worker import Worker

_MAPPED, _REPLICATED = common.size(16, 2), 64
_JOBS = {
    "`simulate`": (jobs.simulate, False),
    "Gradient of `log_likelihood`": (jobs.likelihood,),
    '`pamm`, `match="history"`': (jobs.pamm, "history"),
    '`pamm`, `match="state"`': (jobs.pamm, "state"),
    "`fit`": (jobs.fit,),
    "`learn` with `LikelihoodUcb`": (jobs.learn,),
}


def _count(function: Callable[[Any], Any], argument: Any) -> tuple[int, float]:
    """A call's sequential steps, and the scratch memory of its program in MiB."""
    from tests.steps import count_steps

    memory = jax.jit(function).lower(argument).compile().memory_analysis()
    return count_steps(function, argument), memory.temp_size_in_bytes / 2**20


def _count_job(make: Callable[..., Job], *arguments: Any) -> tuple[int, float]:
    call = make(*arguments).run
    return _count(call.func, *call.args)


def _count_runs(runs: int) -> int:
    run = jobs.study_run()
    return _count(lambda key: ib.replicate(key, run, runs), jax.random.key(0))[0]


def steps() -> None:
    rows = []
    with Worker(IB_JAX_TUNE_FOR="cpu") as cpu, Worker(IB_JAX_TUNE_FOR="gpu") as gpu:
        for name, job in _JOBS.items():
            count, scratch = gpu.call(_count_job, *job)
            narrow, wide = race({"cpu": Remote(cpu, *job), "gpu": Remote(gpu, *job)}).values()
            ratio = wide.processor / narrow.processor
            rows.append((name, f"{count:,}", f"{ratio:.1f}", f"{scratch:,.0f}"))
            print(*rows[-1], sep=" | ", flush=True)
    header = "Call", "Steps", "Processor time over the CPU schedule's", "Scratch, MiB"
    common.publish("performance.md", "steps", common.table(header, rows))


def replicate() -> None:
    with Worker(IB_JAX_TUNE_FOR="gpu") as gpu:
        rows = [(runs, f"{gpu.call(_count_runs, runs):,}") for runs in (1, _REPLICATED)]
    header = "Runs of `simulate` and `fit` under `replicate`", "Steps"
    common.publish("performance.md", "replicate_steps", common.table(header, rows))


def vmap() -> None:
    (model, policy), count = jobs.request("fatigue-10"), jobs.RUN_EPISODES
    keys = jax.random.split(jax.random.key(0), _MAPPED)
    learner = ib.learners.LikelihoodUcb(model.campaign, count)

    def simulate(key: Array) -> ib.Episodes:
        return ib.simulate(key, model, policy, count)

    def learn(key: Array) -> Any:
        return ib.learn(key, model, learner, count)

    def utility(episodes: ib.Episodes) -> Figure:
        return Figure(jax.vmap(lambda one: one.utility.mean())(episodes), 1e-3)

    def value(result: Any) -> Figure:
        return Figure(np.array([ib.evaluate(model, table) for table in result.policy]), 2e-3)

    calls = {
        "simulate": (simulate, keys, utility),
        "fit": (ib.fit, lax.map(simulate, keys), lambda e: Figure(e.effect, 0.1 * e.effect_se)),
        "learn": (learn, keys, value),
    }
    rows = []
    for name, (function, inputs, figure) in calls.items():
        ways = {"lax.map": functools.partial(lax.map, function), "vmap": jax.vmap(function)}
        contenders = {
            way: Job(functools.partial(jax.jit(run), inputs), lambda r, f=figure: {"runs": f(r)})
            for way, run in ways.items()
        }
        looped, mapped = race(contenders).values()
        times = [f"{t.seconds * 1e3:,.0f} ({t.processor * 1e3:,.0f})" for t in (looped, mapped)]
        rows.append((f"`{name}`", *times, f"{mapped.seconds / looped.seconds:.2f}"))
    times = [f"`{way}`, wall (processor) ms" for way in ways]
    header = f"{_MAPPED} runs of {count:,} episodes", *times, "`vmap` over `lax.map`"
    common.publish("performance.md", "vmap", common.table(header, rows))


PARTS = steps, replicate, vmap
