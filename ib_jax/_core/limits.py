"""The cores and memory that this process may use: a container or a batch system may give fewer."""

import contextlib
import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path

_GROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


@functools.cache
def cores() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [allowed or 1, _slurm("CPUS_PER_TASK"), _slurm("CPUS_ON_NODE")]
    for group in _groups("cpu"):
        for files in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            if numbers := _read(group, *files):
                quota, period = numbers
                limits.append(quota / period)
    return math.ceil(min(limits))


@functools.cache
def host_bytes() -> float:
    limits = [
        2**20 * _slurm("MEM_PER_NODE"),
        2**20 * _slurm("MEM_PER_CPU") * _slurm("CPUS_ON_NODE"),
    ]
    with contextlib.suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf.
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for group in _groups("memory"):
        limits += _read(group, "memory.max") + _read(group, "memory.limit_in_bytes")
    return min(limits)


def _slurm(name: str) -> float:
    """A number from Slurm's environment, where 0 means no limit."""
    text = os.environ.get(f"SLURM_{name}", "")
    return int(text) if text.isdecimal() and int(text) > 0 else math.inf


def _groups(controller: str) -> Iterator[Path]:
    """This process's Linux control groups, and those around them, whose limits bind it too."""
    try:
        lines = _MEMBERSHIP.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, name = line.split(":", 2)
        # Version 2 has one tree, and names no controllers. Version 1 has a tree for each.
        if not controllers or controller in controllers.split(","):
            group = Path(name.lstrip("/"))
            root = _GROUPS / controller if controllers else _GROUPS
            yield from (root / part for part in (group, *group.parents))


def _read(group: Path, *files: str) -> list[int]:
    """The numbers in these files. There are none if one is missing, or says "max" or -1."""
    try:
        words = [word for file in files for word in (group / file).read_text().split()]
    except OSError:
        return []
    return [int(word) for word in words] if all(word.isdecimal() for word in words) else []
