"""Calling compiled programs on every core of the host."""

import atexit
import collections
import contextlib
import functools
import math
import os
import queue
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent import futures
from typing import Any

import jax
import jax.experimental
import numpy as np
import threadpoolctl

from ib_jax._core import checks
from ib_jax._core.limits import cores

_ALIGNMENT = 64  # XLA takes over a NumPy array without a copy if it is so aligned.


class _Workers:
    """Threads that are started when none is idle, and that do not keep the process alive.

    A compiled program cannot be stopped. After Ctrl-C, Python's own pool would make both the next
    call and the exit wait for the abandoned ones.
    """

    def __init__(self) -> None:
        self._jobs: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self._idle = threading.Semaphore(0)
        self._done: set[threading.Event] = set()

    def start(self, job: Callable[[], None]) -> None:
        if not self._idle.acquire(blocking=False):
            threading.Thread(target=self._serve, name="ib_jax", daemon=True).start()
        self._jobs.put(job)

    def wait(self, seconds: float) -> None:
        """Until the jobs under way have ended, or for this long."""
        end = time.monotonic() + seconds
        for done in self._done.copy():
            done.wait(max(end - time.monotonic(), 0))

    def _serve(self) -> None:
        while True:
            job, done = self._jobs.get(), threading.Event()
            self._done.add(done)
            job()
            del job  # Freeing its arrays is a call into XLA too.
            self._done.discard(done)
            done.set()
            self._idle.release()


class _Blas:
    """BLAS's thread count is the whole process's, so the last caller to leave restores it."""

    def __init__(self) -> None:
        self._lock, self._callers = threading.Lock(), 0
        self._limits: dict[bool, Any] = {}

    def __enter__(self) -> None:
        with_scipy = "scipy.linalg" in sys.modules  # It loads a BLAS of its own.
        with self._lock:
            if with_scipy not in self._limits:
                self._limits[with_scipy] = _libraries(with_scipy).limit(limits=1, user_api="blas")
            self._callers += 1

    def __exit__(self, *_: Any) -> None:
        with self._lock:
            self._callers -= 1
            while self._limits and not self._callers:
                self._limits.popitem()[1].restore_original_limits()


_workers, _blas = _Workers(), _Blas()


def _start_afresh() -> None:
    """A forked child has none of its parent's threads."""
    global _workers, _blas
    _workers, _blas = _Workers(), _Blas()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_afresh)


@atexit.register
def _let_short_calls_end() -> None:
    """A call that returns while Python is shutting down can abort the process."""
    _workers.wait(1)


@functools.cache
def _libraries(_: bool) -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()


def one_blas_thread() -> contextlib.AbstractContextManager[None]:
    """After even a tiny solve, OpenBLAS's idle threads spin on the cores that kernels need."""
    return _blas


def in_order(call: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
    """`call(item)` as NumPy arrays, with only a few calls under way or waiting to be read.

    `call` must not trace anything: JAX's settings belong to the thread that made them.
    """
    if len(items) == 1:
        yield jax.tree.map(np.asarray, call(items[0]))
        return
    x64 = bool(checks.float_type() == np.float64)
    set_x64 = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64
    tasks: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def work() -> None:
        with set_x64(x64):
            for future, item in iter(tasks.get, None):
                if future.set_running_or_notify_cancel():
                    try:
                        future.set_result(jax.tree.map(np.asarray, call(item)))
                    except BaseException as error:  # The caller's thread raises it.
                        future.set_exception(error)

    waiting: collections.deque[futures.Future[Any]] = collections.deque()

    def oldest() -> Any:
        result = waiting[0].result()
        waiting.popleft()
        return result

    count = min(cores(), len(items))
    try:
        for _ in range(count):
            _workers.start(work)
        with one_blas_thread():
            for item in items:
                waiting.append(futures.Future())
                tasks.put((waiting[-1], item))
                if len(waiting) > 2 * count:
                    yield oldest()
            while waiting:
                yield oldest()
    finally:
        for future in waiting:
            future.cancel()
        for _ in range(count):
            tasks.put(None)


def stack(parts: Iterable[tuple[int, Any]], size: int) -> Any:
    """The first rows of each (rows, pytree) as one pytree of JAX arrays, `size` rows long.

    They lie in NumPy's memory, which has huge pages: XLA's own takes far longer to touch.
    """
    whole, done = None, 0
    for rows, part in parts:
        if whole is None:
            whole = jax.tree.map(lambda x: aligned((size, *x.shape[1:]), x.dtype), part)
        for target, source in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
            target[done : done + rows] = source[:rows]
        done += rows
    return jax.device_put(whole)


def aligned(shape: tuple[int, ...], dtype: np.dtype[Any]) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size].view(dtype).reshape(shape)
