"""How many calls run side by side, within the limit on scratch memory."""

import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jax.extend import core

from ib_jax._core.devices import wide
from ib_jax._core.memory import scratch_limit
from ib_jax._core.schedule.stacks import Blocks

T = TypeVar("T")


def side_by_side(function: Callable[..., Any], wanted: int, *arguments: Any) -> int:
    """How many of `wanted` calls like this one to run at once, in waves of equal width."""
    if not wide() or wanted == 1:
        return 1
    sizes = sorted(_array_sizes(jax.make_jaxpr(function)(*arguments).jaxpr), reverse=True)
    # Fusion removes most arrays. The few largest bound what is alive at once.
    waves = math.ceil(wanted / max(scratch_limit() // max(sum(sizes[:8]), 1), 1))
    return -(-wanted // waves)


def _array_sizes(jaxpr: core.Jaxpr) -> Iterator[int]:
    for equation in jaxpr.eqns:
        for inner in core.jaxprs_in_params(equation.params):
            yield from _array_sizes(inner)
        yield from (x.aval.size * x.aval.dtype.itemsize for x in equation.outvars)  # type: ignore[attr-defined]


def map_rows(function: Callable[[Any], T], rows: Any, lanes: int | None = None) -> T:
    """`lax.map`, with `lanes` rows at a time. The default is the schedule's."""
    function, size = jax.jit(function), len(jax.tree.leaves(rows)[0])
    if lanes is None:
        lanes = side_by_side(function, size, jax.tree.map(lambda leaf: leaf[0], rows))
    if size == 1:
        return jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda leaf: leaf[0], rows)))
    if lanes == 1:
        return lax.map(function, rows)
    if lanes >= size:
        return jax.vmap(function)(rows)
    # The last wave is filled up with copies: a narrower one would be compiled anew.
    places = np.minimum(np.arange(-(-size // lanes) * lanes, dtype=np.int32), size - 1)
    waves = lax.map(
        lambda place: jax.vmap(function)(Blocks.of(rows)._at(place)), places.reshape(-1, lanes)
    )
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:size], waves)


def in_turn(function: Callable[..., T]) -> Callable[..., T]:
    """On a CPU, `vmap` of this is a loop: side by side, its calls would not fit the cache."""
    return function if wide() else jax.custom_batching.sequential_vmap(function)
