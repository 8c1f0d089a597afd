"""Builds simulate.c with OpenMP, and calls it."""

import ctypes
import functools
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.baselines.problem import Output, Problem

FLAGS = ["-O3", "-march=native", "-ffast-math", "-fopenmp", "-fPIC"]


@functools.cache
def _library() -> ctypes.CDLL:
    with tempfile.TemporaryDirectory() as folder:
        source, built = Path(__file__).with_name("simulate.c"), Path(folder, "simulate")
        subprocess.run(["cc", *FLAGS, "-c", source, "-o", f"{built}.o"], check=True)
        # Linked without -ffast-math, which would change the whole process's floating-point mode.
        link = ["cc", "-shared", "-fopenmp", f"{built}.o", "-o", f"{built}.so", "-lm"]
        subprocess.run(link, check=True)
        return ctypes.CDLL(f"{built}.so")


def simulate(function: str, problem: Problem, episodes: int, seed: int) -> Output:
    output = Output.empty(episodes, len(problem.beta))
    sizes = [episodes, len(problem.beta), output.time.shape[1], seed]
    job = np.array(sizes + [array.ctypes.data for array in (*problem, *output)], np.int64)
    getattr(_library(), function)(ctypes.c_void_p(job.ctypes.data))
    return output
