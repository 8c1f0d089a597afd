"""Refusing a request that cannot fit, before the operating system kills it."""

import contextlib
import functools
import math
import os
from pathlib import Path

import jax

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@functools.cache
def _limit() -> float:
    """The bytes that this process's devices can hold."""
    if jax.default_backend() != "cpu":
        stats = [device.memory_stats() or {} for device in jax.local_devices()]
        return sum(entry.get("bytes_limit", math.inf) for entry in stats)
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf.
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def check_fits(num_bytes: float, request: str, remedy: str) -> None:
    if num_bytes > 0.8 * _limit():
        raise ValueError(
            f"{request} needs about {num_bytes / 2**30:,.1f} GiB of memory, and there are "
            f"{_limit() / 2**30:,.1f} GiB in all. {remedy}"
        )


@functools.cache
def scratch_limit() -> int:
    """The bytes that blocks side by side may fill on one device."""
    return int(min(_limit() / jax.local_device_count() / 4, 3 * 2**30))
