"""How many calls run side by side, within the limit on scratch memory."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jax.extend import core

from ib_jax._core.devices import wide
from ib_jax._core.memory import scratch_limit
from ib_jax._core.schedule.stacks import Blocks
from ib_jax._core.traced import equations

T = TypeVar("T")

_ALIVE = 8  # Fusion removes most arrays. This many of the largest bound what is alive at once.


def side_by_side(function: Callable[..., Any], wanted: int, *arguments: Any) -> int:
    """How many of `wanted` calls like this one to run at once, in waves of equal width."""
    if not wide() or wanted == 1:
        return 1
    scratch = _scratch(jax.make_jaxpr(function)(*arguments))
    waves = math.ceil(wanted / max(scratch_limit() // max(scratch, 1), 1))
    return -(-wanted // waves)


def _scratch(program: core.ClosedJaxpr) -> int:
    """An estimate of the bytes that one call fills."""
    sizes, kept = [], 0
    for equation in equations(program):
        made = [_bytes(x.aval) for x in equation.outvars]
        sizes += made
        if equation.primitive.name == "scan":  # All that it keeps for reverse mode is alive.
            kept = max(kept, sum(made))
    return kept + sum(sorted(sizes)[-_ALIVE:])


def _bytes(array: Any) -> int:
    return array.size * array.dtype.itemsize if hasattr(array, "dtype") else 0


def _same_under_vmap(program: core.ClosedJaxpr) -> bool:
    """Whether `vmap` of this gives what a loop gives.

    It refuses most calls to the host, and the rbg generators draw a whole batch from its first key.
    """
    return not program.effects and not any(
        equation.params.get("vmap_method", "") is None
        or any("rbg" in str(getattr(x.aval, "dtype", "")) for x in equation.invars)
        for equation in equations(program)
    )


def map_rows(function: Callable[[Any], T], rows: Any, lanes: int | None = None) -> T:
    """`lax.map`, with at most `lanes` rows at a time. The default is the schedule's."""
    function, size = jax.jit(function), len(jax.tree.leaves(rows)[0])
    first = jax.tree.map(lambda leaf: leaf[0], rows)
    if size == 1:
        return jax.tree.map(lambda x: x[None], function(first))
    lanes = lanes or side_by_side(function, size, first)
    if lanes == 1 or not _same_under_vmap(jax.make_jaxpr(function)(first)):
        return lax.map(function, rows)
    if lanes >= size:
        return jax.vmap(function)(rows)
    # The last wave is filled up with copies: a narrower one would be compiled anew.
    places = np.minimum(np.arange(-(-size // lanes) * lanes, dtype=np.int32), size - 1)
    waves = lax.map(
        lambda place: jax.vmap(function)(Blocks.of(rows)._at(place)), places.reshape(-1, lanes)
    )
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:size], waves)
