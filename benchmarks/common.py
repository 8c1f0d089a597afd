"""What the suites share: models, devices, and the tables that they keep current in the docs."""

import functools
import itertools
import os
import platform
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

import ib_jax as ib
from benchmarks.worker import Worker, cores
from ib_jax.files.atomic import atomic_path

DOCS = Path(__file__).parents[1] / "docs"


class MissingReferenceError(Exception):
    """A suite needs files that the project does not ship."""


def reference(name: str) -> Path:
    if not os.environ.get("IB_JAX_REFERENCE"):
        raise MissingReferenceError(f"it needs {name}, and IB_JAX_REFERENCE is unset")
    return Path(os.environ["IB_JAX_REFERENCE"], name)


def model(name: str) -> ib.Model:
    """A benchmark model. The built-in rough models are other draws, so these come from files."""
    if name.startswith(("rough", "ipinyou", "sparse")):
        return ib.load_model(reference(f"models/{name}.json"))
    return ib.example_model(name)


def shrink() -> float:
    return float(os.environ.get("IB_JAX_BENCH_SHRINK", 1))


def size(full: int, multiple: int = 1) -> int:
    """`full`, or less in a trial run."""
    return max(int(full / shrink()) // multiple, 1) * multiple


def mesh() -> Mesh | None:
    """Every device, if there are several. One CPU device already has every core."""
    return Mesh(jax.devices(), "devices") if jax.device_count() > 1 else None


@functools.cache
def _processes() -> list[Worker]:
    return [Worker(core=core) for core in range(cores())]


def on_every_core(function: Callable[..., Any], cases: Sequence[tuple[Any, ...]]) -> list[Any]:
    """`function(*case)` for each. Small fits gain more from a process each than from threads."""
    workers = itertools.cycle(_processes())
    runs = [worker.submit(function, *case) for worker, case in zip(workers, cases, strict=False)]
    return [run.result() for run in runs]


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    cpu = found[1] if found else platform.processor()
    vectors = " with AVX-512" if info.exists() and "avx512f" in info.read_text() else ""
    where = "CPU" if jax.default_backend() == "cpu" else jax.devices()[0].device_kind
    return f"{cpu}{vectors}, {cores()} cores; JAX {jax.__version__} on the {where}"


def spread(values: Any, form: str) -> str:
    """The mean, with the least and the greatest."""
    return f"{np.mean(values):{form}} ({np.min(values):{form}} to {np.max(values):{form}})"


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def publish(page: str, name: str, text: str) -> None:
    """Print `text`, and put it between the page's markers <!-- name --> and <!-- /name -->."""
    print(f"\n{text}\n", flush=True)
    before, start, rest = (DOCS / page).read_text().partition(f"<!-- {name} -->\n")
    _, end, after = rest.partition(f"<!-- /{name} -->")
    if shrink() != 1:
        print("Not written to the docs: this is a trial run.")
    elif not (start and end):
        print(f"Not written: docs/{page} lacks <!-- {name} --> and <!-- /{name} -->.")
    else:
        with atomic_path(DOCS / page) as temporary:
            temporary.write_text(f"{before}{start}{text}\n{end}{after}")
