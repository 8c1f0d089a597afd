"""Large runs, each in a fresh process, so that the peak memory is the whole process's."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import ib_jax as ib
from benchmarks import common
from benchmarks.timing import alone, timed


def measure(job: str, name: str, count: int) -> list[float]:
    """Seconds for the job, and for simulating as many episodes in turns with it (or 0)."""
    model, key, mesh = common.model(name), jax.random.key(0), common.mesh()
    policy = ib.plan(model).policy

    def simulate() -> ib.Episodes:
        return ib.simulate(key, model, policy, count, mesh)

    if job == "stream":
        ib.stream(key, model, policy, min(count, 5 * 10**6), mesh)
        seconds, total = timed(lambda: ib.stream(key, model, policy, count, mesh))
        assert abs(total.utility - ib.evaluate(model, policy)) < 4 * total.utility_se
        return [seconds, 0]
    if job == "fit":
        episodes = simulate()
        return [[timed(lambda: ib.fit(episodes))[0] for _ in range(2)][1], 0]
    learner = ib.learners.LikelihoodUcb(model.campaign, count)
    run: Callable[[], Any] = (
        simulate if job == "simulate" else lambda: ib.learn(key, model, learner, count, mesh)
    )
    return np.median([[timed(run)[0], timed(simulate)[0]] for _ in range(6)][1:], axis=0).tolist()


def large_runs() -> None:
    rows = []
    for job, name, count in [
        ("simulate", "fatigue-50", 2**20),
        ("stream", "fatigue-50", 10**7),
        ("stream", "fatigue-50", 10**8),
        ("stream", "fatigue-500", 10**6),
        ("fit", "fatigue-50", 10**6),
        ("learn", "fatigue-50", 10**6),
    ]:
        (seconds, simulating), memory = alone(__name__, "measure", job, name, count)
        against = f"{seconds / simulating:.1f}" if job == "learn" else ""
        rows.append(
            (f"`{job}`", f"`{name}`", f"{count:,}", f"{seconds:.2f}", against, f"{memory:,.0f}")
        )
    header = "Call", "Model", "Episodes", "Seconds", "Time over `simulate`'s", "Process peak, MiB"
    common.publish("performance.md", "large_runs", common.table(header, rows))


PARTS = (large_runs,)
