"""A plain call on a CPU: runs of blocks go through one compiled program on every core."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ib_jax._core import devices, limits, threads, xla
from ib_jax._core.devices import wide
from ib_jax._core.schedule.stacks import Blocks, with_shared, without_shared
from ib_jax._core.schedule.sums import zeros


def on_threads(*arguments: Any) -> bool:
    """Whether this is a plain call on a CPU, where an array is also a NumPy array for free.

    JAX looks for NaNs only in the thread that asked it to, so that setting turns threads off.
    """
    debugging = jax.debug_nans.value or jax.debug_infs.value
    meshes = (x.mesh for x in arguments if isinstance(x, Blocks))
    return (
        not wide()
        and not debugging
        and devices.backend() == "cpu"
        and all(mesh is None for mesh in meshes)
        and not xla.staged(arguments)
    )


def run_on_threads(
    run: Any, kernel: Any, blocks: Blocks, shared: Any, longest: int
) -> Iterator[tuple[int, Any]]:
    """Each run's length and result, in order.

    The program sees a window of the blocks, whose size does not depend on how many there are.
    """
    first, stride, count = map(int, blocks._span())
    if blocks.stored is None:
        stored = np.arange(max(count, longest), dtype=np.int32) * stride + first
        first, stride = 0, 1
    else:
        stored = jax.tree.map(np.asarray, blocks.stored)
    # The program runs on the first device, wherever an argument was made.
    shared = jax.tree.map(lambda x: np.asarray(x) if _elsewhere(x) else x, shared)
    own, size = without_shared(stored), Blocks.of(stored).size
    window = min(longest, 1 << size.bit_length() - 1)
    runs = -(-max(count, 1) // (window * limits.cores())) * limits.cores()
    length = max(-(-count // runs), 1)

    def arguments(done: int) -> tuple[Any, ...]:
        start, more = first + done * stride, min(length, count - done)
        if stride == 1:
            edge = min(start, size - window)
            rows, start = jax.tree.map(lambda x: x[edge : edge + window], own), start - edge
        else:  # The program reads only the rows that are filled.
            rows = jax.tree.map(lambda x: _first_rows(x[start::stride][:more], window), own)
            start = 0
        return with_shared(rows, stored), np.int32(start), np.int32(more), shared

    leaves, tree = jax.tree.flatten(arguments(0))
    settings = tuple(jax.config.values.values())
    executable = _executable(run, kernel, tree, tuple(map(jax.typeof, leaves)), settings)
    starts = range(0, max(count, 1), length)
    results = threads.in_order(lambda done: executable(*arguments(done)), starts)
    return zip((min(length, count - done) for done in starts), results, strict=True)


def _first_rows(rows: np.ndarray, size: int) -> np.ndarray:
    whole = threads.aligned((size, *rows.shape[1:]), rows.dtype)
    whole[: len(rows)] = rows
    return whole


def _elsewhere(x: Any) -> bool:
    return isinstance(x, Array) and x.committed and not jnp.issubdtype(x.dtype, jax.dtypes.extended)


@functools.lru_cache(128)
def _executable(run: Any, kernel: Any, tree: Any, types: tuple[Any, ...], settings: Any) -> Any:
    """Compiled by the caller's thread, which alone has JAX's current `settings`."""
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in types]
    return run.lower(kernel, *jax.tree.unflatten(tree, shapes)).compile()


@functools.partial(jax.jit, static_argnums=0, compiler_options=xla.OPTIONS)
def map_run(kernel: Any, window: Any, first: Array, count: Array, shared: Any) -> Any:
    blocks, one = Blocks.of(window), jax.jit(lambda block: kernel(block, *shared))

    def fill(i: Array, rows: Any) -> Any:
        return jax.tree.map(
            lambda rows, x: xla.set_row(rows, i, x), rows, one(blocks._at(first + i))
        )

    blank = zeros(jax.eval_shape(one, blocks._at(first)), blocks.size)
    return lax.fori_loop(np.int32(0), count, fill, blank)
