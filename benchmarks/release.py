"""Plain calls beside an earlier release and the strongest baselines, all in turns.

IB_JAX_RELEASE names the folder of the unpacked release. It runs in a process of its own, with a CPU
device for each core and a mesh. The ratios are printed, and never written to the docs.
"""

import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
from jax.sharding import Mesh

import ib_jax as ib
from benchmarks import common, jobs, peers
from benchmarks.timing import Job, Remote, Timing, race
from benchmarks.worker import Worker, cores

OURS, RELEASE = "ib_jax", "The release"
_HEADER = "Work", "Beside", "Its wall (processor)", "Ours", "Times its speed", "By processor time"
_rows: list[tuple[str, ...]] = []


def _root() -> Path:
    if not os.environ.get("IB_JAX_RELEASE"):
        raise common.MissingReferenceError("it needs a release, and IB_JAX_RELEASE is unset")
    root = Path(os.environ["IB_JAX_RELEASE"]).resolve()
    # Without this, the worker would find the installed package and race it against itself.
    if not (root / "ib_jax" / "__init__.py").exists():
        raise SystemExit(f"IB_JAX_RELEASE: {root} holds no ib_jax. Unpack a release there.")
    return root


@functools.cache
def _worker() -> Worker:
    return Worker(str(_root()), JAX_NUM_CPU_DEVICES=str(cores()))


def _with_mesh(root: Path, make: Callable[..., Job], *arguments: Any) -> Job:
    assert Path(ib.__file__).is_relative_to(root), f"the worker imported {ib.__file__}"
    return make(*arguments, mesh=Mesh(jax.devices(), "devices"))


def _both(make: Callable[..., Job], *arguments: Any) -> dict[str, Job | Remote]:
    release = Remote(_worker(), _with_mesh, _root(), make, *arguments)
    return {OURS: make(*arguments), RELEASE: release}


def _record(work: str, timings: dict[str, Timing]) -> None:
    def times(timing: Timing) -> str:
        scale, unit = (1e3, "ms") if ours.seconds > 0.005 else (1e6, "µs")
        return f"{timing.seconds * scale:,.0f} ({timing.processor * scale:,.0f}) {unit}"

    ours = timings.pop(OURS)
    for name, other in timings.items():
        ratios = other.seconds / ours.seconds, other.processor / ours.processor
        _rows.append((work, name, times(other), times(ours), *(f"{x:.2f}" for x in ratios)))
        print(" | ".join(_rows[-1]), flush=True)


def fit() -> None:
    _record("`fit`", race(_both(jobs.fit) | peers.fit()))


def likelihood() -> None:
    _record("Likelihood and gradient", race(_both(jobs.likelihood) | peers.likelihood()))


def learn() -> None:
    _record("`learn`", race(_both(jobs.learn)))


def algorithm_1() -> None:
    _record("Algorithm 1", race(_both(jobs.pamm, "history") | peers.algorithm_1()))


def simulation() -> None:
    _record("`simulate`", race(_both(jobs.simulate, False) | peers.simulate()))
    _record("`simulate`, then reading the prices", race(_both(jobs.simulate, True)))


def cold_start() -> None:
    """Each version runs its own README's example."""
    for what in ("demo", "README"):
        both = {OURS: jobs.cold_start(what), RELEASE: jobs.cold_start(what, _root())}
        _record(f"Cold start: {what}", race(both, cold=True))


def plan() -> None:
    _record("One `plan` call", race(_both(jobs.plan, "fatigue-50", None)))
    _record("One `plan` call, 1,000 bids", race(_both(jobs.plan, "fatigue-50", 1000)))


def study() -> None:
    with peers.study() as others:
        _record(f"{jobs.RUNS} runs of `simulate` and `fit`", race(_both(jobs.study) | others))


def finish() -> None:
    if _rows:
        print(f"\n{jobs.EPISODES:,} episodes. {common.hardware()}.\n")
        print(common.table(_HEADER, _rows))


PARTS = fit, likelihood, learn, algorithm_1, simulation, cold_start, plan, study
