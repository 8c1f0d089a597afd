"""Calling compiled programs on every core of the host."""

import collections
import functools
import math
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.experimental
import numpy as np
import threadpoolctl

from ib_jax._core import checks

_ALIGNMENT = 64  # XLA takes over a NumPy array without a copy if it is so aligned.


@functools.cache
def cores() -> int:
    """The cores that this process may use, as `taskset` or a batch system sets them."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(cores(), thread_name_prefix="ib_jax")


@functools.cache
def _libraries(_: bool) -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[Any]:
    """After even a tiny solve, OpenBLAS's idle threads spin on the cores that kernels need."""
    return _libraries("scipy.linalg" in sys.modules).limit(limits=1, user_api="blas")


def in_order(call: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
    """`call(item)` as NumPy arrays, with only a few calls under way or waiting to be read.

    `call` must not trace anything: JAX's settings belong to the thread that made them.
    """
    x64 = checks.float_type() == np.float64
    set_x64 = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64

    def work(item: Any) -> Any:
        with set_x64(bool(x64)):
            return jax.tree.map(np.asarray, call(item))

    if len(items) == 1:
        yield work(items[0])
        return
    waiting: collections.deque[Future[Any]] = collections.deque()
    try:
        with one_blas_thread():
            for item in items:
                waiting.append(_pool().submit(work, item))
                if len(waiting) > 2 * cores():
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
    finally:
        for future in waiting:
            future.cancel()


def stack(parts: Iterable[tuple[int, Any]], size: int) -> Any:
    """The first rows of each (rows, pytree) as one pytree of JAX arrays, `size` rows long.

    They lie in NumPy's memory, which has huge pages: XLA's own takes far longer to touch.
    """
    whole, done = None, 0
    for rows, part in parts:
        if whole is None:
            whole = jax.tree.map(lambda x: _aligned((size, *x.shape[1:]), x.dtype), part)
        for target, source in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
            target[done : done + rows] = source[:rows]
        done += rows
    return jax.device_put(whole)


def _aligned(shape: tuple[int, ...], dtype: np.dtype[Any]) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size].view(dtype).reshape(shape)
