"""Refusing a request that cannot fit, before the operating system kills it."""

import functools
import math

import jax
from jax.sharding import Mesh

from ib_jax._core import devices, limits


def _limit(mesh: Mesh | None) -> float:
    """The bytes that this process can hold on its devices of `mesh`, or on one device."""
    if devices.backend() == "cpu":
        return limits.host_bytes()
    cards = jax.local_devices()[:1] if mesh is None else mesh.local_devices
    # Each card gets an equal share, so the smallest fills first.
    return len(cards) * min(
        (card.memory_stats() or {}).get("bytes_limit", math.inf) for card in cards
    )


def check_fits(num_bytes: float, request: str, remedy: str, mesh: Mesh | None = None) -> None:
    limit = _limit(mesh)
    if num_bytes > 0.8 * limit:
        raise ValueError(
            f"{request} needs about {num_bytes / 2**30:,.1f} GiB of memory, and there are "
            f"{limit / 2**30:,.1f} GiB in all. {remedy}"
        )


@functools.cache
def scratch_limit() -> int:
    """The bytes that blocks side by side may fill on one device."""
    sharing = jax.local_device_count() if devices.backend() == "cpu" else 1
    return int(min(_limit(None) / sharing / 4, 3 * 2**30))
