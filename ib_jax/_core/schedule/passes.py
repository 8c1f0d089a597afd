"""One pass of a kernel over the blocks."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ib_jax._core import devices, threads, xla
from ib_jax._core.devices import wide
from ib_jax._core.schedule.batches import in_turn
from ib_jax._core.schedule.lanes import map_rows, side_by_side
from ib_jax._core.schedule.loops import repeat, reversible
from ib_jax._core.schedule.stacks import Blocks, with_shared, without_shared
from ib_jax._core.schedule.sums import RUN, merge, merge_rows, zeros
from ib_jax._core.schedule.threaded import map_run, on_threads, run_on_threads

_MAPPED_RUN = 16  # Their output stays in cache until it is copied.


def add_up(
    kernel: Callable[..., Any], blocks: Blocks, *shared: Any, zero: Callable[..., Any] | None = None
) -> Any:
    """The sum of `kernel(block, *shared)`, a pytree of arrays, over the blocks.

    Large tables are better updated in place: given `zero(block, *shared)`, which makes them, the
    kernel is `kernel(tables, block, *shared)`. Pass functions that outlive the call, since a
    program is compiled for each.
    """
    if not on_threads(blocks, shared):
        return _add_up(_Sum(kernel, zero), blocks, shared)
    parts = run_on_threads(_add_run, _Sum(kernel, zero), blocks, shared, RUN)
    total = next(parts)[1]
    for _, part in parts:
        total = merge(total, part)
    return total


def map_blocks(kernel: Callable[..., Any], blocks: Blocks, *shared: Any) -> Any:
    """`kernel(block, *shared)` of all the blocks, stacked, and spread over their mesh."""
    if not on_threads(blocks, shared):
        return _map_blocks(kernel, blocks, shared)
    runs = run_on_threads(map_run, kernel, blocks, shared, _MAPPED_RUN)
    return threads.stack(runs, blocks.size)


@dataclasses.dataclass(frozen=True)
class _Sum:
    """A kernel and its `zero`. Equal ones share a compiled program."""

    kernel: Callable[..., Any]
    zero: Callable[..., Any] | None

    def bind(self, block: Any, shared: Any) -> tuple[Callable[[Any, Any], Any], Any]:
        """`step(sums, block)`, and the sums to start from."""
        if self.zero is not None:
            step = jax.jit(lambda sums, block: self.kernel(sums, block, *shared))
            return step, self.zero(block, *shared)
        term = jax.jit(lambda block: self.kernel(block, *shared))
        return lambda sums, block: merge(sums, term(block)), zeros(jax.eval_shape(term, block))

    def reverse(self, sums: Any, block: Any, shared: Any) -> Any:
        """One step and its gradient, whose scratch memory is that of reverse mode."""
        more, pull_back = jax.vjp(lambda shared: self.bind(block, shared)[0](sums, block), shared)
        return pull_back(more)


@functools.partial(xla.tuned_jit, static=(0,))
def _add_up(adding: _Sum, blocks: Blocks, shared: Any) -> Any:
    def spread(blocks: Blocks, shared: Any) -> Any:
        def local(stored: Any, blocks: Blocks, shared: Any) -> Any:
            sums = _add_local(adding, blocks.replace(stored=stored), shared)
            return sums if blocks.mesh is None else merge_rows(devices.rows(blocks.mesh, sums))

        rest = blocks.replace(stored=None), shared
        return devices.on_each(blocks.mesh, local, blocks.stored, *rest)

    def derivative(primals: Any, tangents: Any) -> Any:
        """Reverse mode needs loops of a fixed length."""
        token = reversible.set(True)
        try:
            # One block's workings are small, so on a CPU a batch of directions shares them.
            return jax.jvp(in_turn(spread) if wide() else spread, primals, tangents)
        finally:
            reversible.reset(token)

    total = jax.custom_jvp(lambda blocks, shared: in_turn(spread)(blocks, shared))
    total.defjvp(derivative)
    return total(blocks, shared)


def _add_local(adding: _Sum, blocks: Blocks, shared: Any) -> Any:
    first, stride, count = (jnp.asarray(x, jnp.int32) for x in blocks._span())
    example = blocks._at(first)
    step, zero = adding.bind(example, shared)
    if reversible.get():
        step = jax.checkpoint(step)  # Or reverse mode would store every block's workings.
        lanes = side_by_side(adding.reverse, blocks.each, zero, example, shared)
    else:
        lanes = side_by_side(step, blocks.each, zero, example)

    def add_wave(wave: Array, sums: Any) -> Any:
        place = wave * lanes + jnp.arange(lanes, dtype=jnp.int32)
        own = without_shared(blocks._at(first + stride * jnp.minimum(place, count - 1)))
        more = jax.vmap(lambda sums, own: step(sums, with_shared(own, example)))(sums, own)
        return jax.tree.map(functools.partial(jax.vmap(jnp.where), place < count), more, sums)

    def add_run(run: Any) -> Any:
        def add_block(i: Array, sums: Any) -> Any:
            return step(sums, blocks._at(first + stride * (run * RUN + i)))

        return repeat(jnp.clip(count - run * RUN, 0, RUN), RUN, add_block, zero)

    if wide():
        waves = -(-count // lanes), -(-blocks.each // lanes)
        return merge_rows(repeat(*waves, add_wave, zeros(zero, lanes)))
    if blocks.stored is not None and blocks.each <= RUN:
        return add_run(0)
    runs = -(-count // RUN), -(-blocks.each // RUN)
    return repeat(*runs, lambda run, sums: merge(sums, add_run(run)), zero)


@functools.partial(jax.jit, static_argnums=0, compiler_options=xla.OPTIONS)
def _add_run(adding: _Sum, window: Any, first: Array, count: Array, shared: Any) -> Any:
    return _add_local(adding, Blocks.of(window).replace(first=first, count=count), shared)


@functools.partial(xla.tuned_jit, static=(0,))
def _map_blocks(kernel: Callable[..., Any], blocks: Blocks, shared: Any) -> Any:
    def local(stored: Any, shared: Any) -> Any:
        if stored is None:
            first = devices.index(blocks.mesh) * blocks.each
            stored = first + jnp.arange(blocks.each, dtype=jnp.int32)
        own = without_shared(stored)
        return map_rows(lambda own: kernel(with_shared(own, stored), *shared), own)

    def spread(stored: Any, shared: Any) -> Any:
        return devices.on_each(blocks.mesh, local, stored, shared, spread_result=True)

    return in_turn(spread)(blocks.stored, shared)
