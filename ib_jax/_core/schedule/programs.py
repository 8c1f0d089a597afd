"""Estimators of several passes, which Python drives on threads and XLA elsewhere."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from jax import lax

from ib_jax._core import threads, xla
from ib_jax._core.schedule.batches import in_turn
from ib_jax._core.schedule.threaded import on_threads

T = TypeVar("T")


def program(function: Callable[..., T]) -> Callable[..., T]:
    """A function of pytrees that strings together passes over blocks and compiled steps.

    A plain call on a CPU runs it in Python, so that each pass has every core. Otherwise it is
    compiled whole, and nothing returns to the host. Its loops are written with `loop`.
    """
    whole = compiled(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> T:
        return (function if on_threads(*arguments) else whole)(*arguments)

    return call


def compiled(function: Callable[..., T], donate: tuple[int, ...] = ()) -> Callable[..., T]:
    """A `program` that is always compiled whole."""
    return xla.tuned_jit(
        functools.wraps(function)(lambda *given: in_turn(function)(*given)), donate=donate
    )


def loop(going: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
    """`lax.while_loop`, for a `program`."""
    if xla.staged(state):
        return lax.while_loop(going, step, state)
    with threads.one_blas_thread():
        while going(state):
            state = step(state)
    return state


def when(needed: Any, step: Callable[[T], T], state: T) -> T:
    """`step(state)` if it is `needed`. Unlike `lax.cond`, `vmap` still skips it if none need it."""
    return loop(lambda turn: turn[0], lambda turn: (np.False_, step(turn[1])), (needed, state))[1]
