"""Timing contenders in turns, and measuring a call's compile time and peak memory."""

import gc
import json
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np


class Timing(NamedTuple):
    seconds: float  # the median of the interleaved runs
    compile: float  # how much longer the first run took
    mebibytes: float  # the rise in resident memory during one run
    check: Any


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def race(
    contenders: Mapping[str, Callable[[], Any]],
    check: Callable[[str, Any], Any],
    runs: int = 9,
    rest: float = 0.05,
) -> dict[str, Timing]:
    """`check(name, result)` reduces each contender's output to what must agree.

    `rest` lets the last contender's OpenMP threads stop spinning. Without such threads, pass 0:
    a core that has just slept is slow for longer than a short kernel takes.
    """
    first, checks, memory = {}, {}, {}
    for name, function in contenders.items():
        first[name], result = timed(function)
        checks[name] = check(name, result)
        del result
        memory[name] = _rise(function)
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(runs):
        for name, function in contenders.items():
            time.sleep(rest)
            times[name].append(timed(function)[0])
    medians = {name: float(np.median(values)) for name, values in times.items()}
    return {
        name: Timing(s, max(first[name] - s, 0), memory[name], checks[name])
        for name, s in medians.items()
    }


def _status(field: str) -> float:
    line = next(
        line
        for line in Path("/proc/self/status").read_text().splitlines()
        if line.startswith(field)
    )
    return int(line.split()[1]) / 1024


def _rise(function: Callable[[], Any]) -> float:
    """Linux lets a process reset its high-water mark. Elsewhere this is NaN."""
    gc.collect()
    try:
        Path("/proc/self/clear_refs").write_text("5")
    except OSError:
        return float("nan")
    before = _status("VmRSS")
    timed(function)
    return _status("VmHWM") - before


def alone(module: str, function: str, *arguments: Any) -> tuple[Any, float]:
    """A function's result in a fresh process, and that whole process's peak memory in MiB."""
    command = [sys.executable, "-m", __name__, module, function, json.dumps(arguments)]
    return tuple(json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout))


if __name__ == "__main__":
    import importlib

    from benchmarks import common

    common.use_every_core()
    value = getattr(importlib.import_module(sys.argv[1]), sys.argv[2])(*json.loads(sys.argv[3]))
    if sys.platform == "linux":  # getrusage would report the parent's peak, if that is higher.
        print(json.dumps([value, _status("VmHWM")]))
    else:
        print(json.dumps([value, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20]))
