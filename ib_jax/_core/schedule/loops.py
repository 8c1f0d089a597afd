"""The loops inside a kernel, in the form that suits each schedule."""

import contextvars
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ib_jax._core import xla
from ib_jax._core.devices import wide

T = TypeVar("T")

_UNROLL = 10
reversible = contextvars.ContextVar("reversible", default=False)
"""Whether the kernel being traced may be differentiated in reverse mode."""


def repeat(count: Array, limit: int, step: Callable[[Array, T], T], state: T) -> T:
    """A kernel's `step(i, state)` for i below `count`, which is at most `limit`.

    Blocks side by side go on while any must, so further steps must change nothing.
    """
    count = most(count)
    if not reversible.get():
        return lax.fori_loop(np.int32(0), count, step, state)

    def turn(state: T, i: Array) -> tuple[T, None]:
        return lax.cond(i < count, step, lambda _, state: state, i, state), None

    return lax.scan(turn, state, jnp.arange(limit, dtype=jnp.int32))[0]


def repeat_small(count: Any, limit: int, step: Callable[[Array, T], T], state: T) -> T:
    """`repeat` for steps too small to be worth a turn each. i stays below `padded(limit)`."""
    size = _unroll(limit)
    if size == 1:
        return repeat(count, limit, step, state)
    traced_once = jax.jit(step)

    def several(turn: Array, state: T) -> T:
        for offset in range(size):
            state = traced_once(turn * size + offset, state)
        return state

    return repeat(-(-count // size), -(-limit // size), several, state)


def padded(limit: int) -> int:
    return -(-limit // _unroll(limit)) * _unroll(limit)


def _unroll(limit: int) -> int:
    return min(limit, _UNROLL) if wide() and not reversible.get() else 1


def most(count: Array) -> Array:
    """The greatest `count` among the blocks side by side. A loop that shares it needs no masks."""
    return _most(count) if wide() else count


@jax.custom_batching.custom_vmap
def _most(count: Array) -> Array:
    return count


_most.def_vmap(lambda size, batched, count: (_most(count.max(axis=0)), False))


def apart(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`, which a CPU runs faster unfused."""
    return function(*arguments) if wide() else xla.unfused(function, *arguments)
