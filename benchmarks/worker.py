"""A second Python process, for work that needs other settings, another release or its own memory.

Only the standard library is imported here, so that the settings come before NumPy and JAX.
"""

import multiprocessing
import os
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _prepare(path: str | None, core: int | None, environment: dict[str, str]) -> None:
    if core is not None and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [sorted(os.sched_getaffinity(0))[core]])
    os.environ.update(environment)
    if path is not None:
        sys.path.insert(0, path)


class Worker(ProcessPoolExecutor):
    """One lasting process, which imports from `path` first, and may keep to one `core`."""

    def __init__(
        self, path: str | None = None, core: int | None = None, **environment: str
    ) -> None:
        super().__init__(
            1, multiprocessing.get_context("spawn"), _prepare, (path, core, environment)
        )

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return self.submit(function, *arguments).result()
