"""Kernels of a number, such as the runs of a study, taken in order a wave at a time."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from ib_jax._core import devices, xla
from ib_jax._core.schedule.lanes import map_rows, side_by_side
from ib_jax._core.schedule.stacks import Blocks
from ib_jax._core.schedule.sums import RUN
from ib_jax._core.schedule.threaded import map_run, on_threads, run_on_threads

T = TypeVar("T")


def fold(
    digest: Callable[..., Any], absorb: Callable[..., T], blocks: Blocks, state: T, *shared: Any
) -> T:
    """`absorb(digests, state, *shared)` in order, for waves of `digest(block, *shared)`.

    It is for what does not add up, inside a `compiled` program. A digest of zeros must do nothing.
    Stored blocks must all be on this device.
    """
    example = blocks._at(jnp.int32(0))
    wave = side_by_side(digest, blocks.each, example, *shared) * devices.count(blocks.mesh)
    first, stride, count = blocks.replace(mesh=None)._span()

    def one(place: Array, blocks: Blocks, shared: Any) -> Any:
        made = digest(
            blocks._at(blocks.first + blocks.stride * jnp.minimum(place, blocks.count - 1)), *shared
        )
        return jax.tree.map(lambda x: jnp.where(place < blocks.count, x, jnp.zeros_like(x)), made)

    def step(turn: Array, state: T) -> T:
        given = blocks.replace(first=first, stride=stride, count=count), shared
        return absorb(_wave(one, wave, None, blocks.mesh, turn * wave, given), state, *shared)

    return lax.fori_loop(np.int32(0), jnp.asarray(-(-count // wave), jnp.int32), step, state)


def map_numbers(kernel: Callable[..., T], count: int, mesh: Mesh | None, *shared: Any) -> T:
    """`kernel(number, *shared)` for the numbers below `count`, in one program."""
    size = -(-count // devices.count(mesh)) * devices.count(mesh)
    return jax.tree.map(
        lambda x: x[:count], _compiled_wave(kernel, size, None, mesh, np.int32(0), shared)
    )


def each_number(
    kernel: Callable[..., T],
    numbers: range,
    mesh: Mesh | None,
    *shared: Any,
    lanes: int | None = None,
) -> Iterator[T]:
    """`kernel(number, *shared)` on the host, stacked a few at a time and in order.

    How many share a call depends on `numbers.stop` alone, so a resumed run rounds as a whole one.
    """
    blocks = Blocks(None, numbers.stop, mesh, numbers.start, len(numbers))
    longest = min(1 << (numbers.stop // 1024).bit_length(), RUN)
    if not numbers:
        return
    if on_threads(blocks, shared):
        parts = run_on_threads(map_run, kernel, blocks, shared, longest)
    else:
        lanes = lanes or side_by_side(kernel, blocks.each, np.int32(0), *shared)
        size = max(lanes, longest // lanes * lanes) * devices.count(mesh)
        waves = (
            _compiled_wave(kernel, size, lanes, mesh, np.int32(i), shared) for i in numbers[::size]
        )
        parts = zip((numbers.stop - first for first in numbers[::size]), waves, strict=True)
    for count, part in parts:
        yield jax.tree.map(lambda x, count=count: np.asarray(x)[:count], part)


def _wave(
    kernel: Callable[..., T],
    size: int,
    lanes: int | None,
    mesh: Mesh | None,
    first: Any,
    shared: Any,
) -> T:
    """The kernel of `size` numbers from `first`, which every device gets whole."""
    each = size // devices.count(mesh)

    def local(_: None, first: Array, shared: Any) -> T:
        numbers = first + devices.index(mesh) * each + jnp.arange(each, dtype=jnp.int32)
        rows = map_rows(lambda number: kernel(number, *shared), numbers, lanes)
        return rows if mesh is None else devices.joined(mesh, rows)

    return devices.on_each(mesh, local, None, first, shared)


_compiled_wave = xla.tuned_jit(_wave, static=(0, 1, 2, 3))
