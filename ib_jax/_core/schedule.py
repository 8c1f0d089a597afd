"""The schedule: how many blocks run side by side, where, and how their sums combine.

A kernel is a function of one block. `add_up` and `map_blocks` run it in one of three ways.

- Wide, on an accelerator: as many blocks under `vmap` as memory allows, since each turn of a loop
  costs a launch however little it does.
- Narrow, inside a program on a CPU: one block at a time, which keeps it in a core's cache.
- On threads, in a plain call on a CPU: runs of blocks go through the narrow program on every
  core. XLA runs two calls side by side, but not two loops of one call.

A mesh gives each device a share of the blocks, which it runs wide or narrow.
"""

import contextvars
import dataclasses
import functools
import math
import os
from collections.abc import Callable, Iterator
from dataclasses import field
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core
from jax.sharding import Mesh

from ib_jax._core import checks, devices, threads, xla
from ib_jax._core.memory import scratch_limit
from ib_jax._core.record import STATIC, Record

T = TypeVar("T")

_TUNE_FOR = os.environ.get("IB_JAX_TUNE_FOR", "").strip().lower()
# Blocks whose terms are added one by one. A longer sum adds up such runs, before its float32
# total dwarfs a term.
_RUN = 64
_MAPPED_RUN = 16  # Their output stays in cache until it is copied.
_UNROLL = 10
_reversible = contextvars.ContextVar("reversible", default=False)
_backend = functools.cache(jax.default_backend)


def wide() -> bool:
    if _TUNE_FOR:
        checks.choice("IB_JAX_TUNE_FOR", _TUNE_FOR, ("cpu", "gpu"))
    return (_TUNE_FOR or _backend()) != "cpu"


class Shared(Record):
    """Within stored blocks, a record that they all read. Its arrays have no axis of blocks.

    A kernel of `map_blocks` must not return one, since it would be copied for each block.
    """


def _is_shared(node: Any) -> bool:
    return isinstance(node, Shared)


def without_shared(stored: T) -> T:
    """The arrays that do have an axis of blocks."""
    return jax.tree.map(lambda x: None if _is_shared(x) else x, stored, is_leaf=_is_shared)


def with_shared(part: T, stored: T) -> T:
    """A part of `without_shared(stored)`, with the shared records put back."""
    return jax.tree.map(
        lambda x, own: x if _is_shared(x) else own, stored, part, is_leaf=_is_shared
    )


class Blocks(Record):
    """What a kernel visits: every `stride`-th of `count` blocks from `first`.

    Stored blocks are spread over the mesh, and each device applies the selection to its own.
    Without `stored`, a block is just its number, and the devices take turns.
    """

    stored: Any  # A pytree with the block on each leaf's first axis, or None.
    size: int = field(metadata=STATIC)  # How many there are; if `count` varies, how many as a rule.
    mesh: Mesh | None = field(metadata=STATIC)
    first: Any = 0
    count: Any = None
    stride: Any = 1

    @classmethod
    def of(cls, stored: Any, mesh: Mesh | None = None) -> "Blocks":
        return cls(stored, len(jax.tree.leaves(without_shared(stored))[0]), mesh)

    @property
    def each(self) -> int:
        """`size` for one device."""
        return -(-self.size // devices.count(self.mesh))

    def _span(self) -> tuple[Any, Any, Any]:
        """This device's first block, its stride, and how many it visits."""
        first, stride = self.first, self.stride
        count = self.count
        if count is None:
            count = self.size if self.stored is None else self.each - first
        if self.stored is None and self.mesh is not None:
            turn = stride * devices.index(self.mesh)
            first, count, stride = first + turn, count - turn, stride * self.mesh.size
        return first, stride, -(-count // stride)

    def _at(self, number: Array) -> Any:
        if self.stored is None:
            return number
        pick = xla.take if jnp.ndim(number) else xla.row
        own = jax.tree.map(lambda leaf: pick(leaf, number), without_shared(self.stored))
        return with_shared(own, self.stored)


class Highest(Record):
    """Within a sum, values that combine by their maximum. They must not be negative."""

    value: Array


def merge(a: T, b: T) -> T:
    """Two sums as one."""

    def both(a: Any, b: Any) -> Any:
        if not isinstance(a, Highest):
            return a + b
        return Highest((jnp if checks.is_traced(a, b) else np).maximum(a.value, b.value))

    return jax.tree.map(both, a, b, is_leaf=_is_highest)


def _is_highest(node: Any) -> bool:
    return isinstance(node, Highest)


def _merge_rows(sums: T) -> T:
    def total(x: Any) -> Any:
        return Highest(x.value.max(axis=0)) if _is_highest(x) else x.sum(axis=0, dtype=x.dtype)

    return jax.tree.map(total, sums, is_leaf=_is_highest)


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
        return lambda sums, block: merge(sums, term(block)), _zeros(jax.eval_shape(term, block))


def _zeros(shapes: T, *leading: int) -> T:
    return jax.tree.map(lambda x: jnp.zeros((*leading, *x.shape), x.dtype), shapes)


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
    parts = _run_on_threads(_add_run, _Sum(kernel, zero), blocks, shared, _RUN)
    total = next(parts)[1]
    for _, part in parts:
        total = merge(total, part)
    return total


def map_blocks(kernel: Callable[..., Any], blocks: Blocks, *shared: Any) -> Any:
    """`kernel(block, *shared)` of all the blocks, stacked, and spread over their mesh."""
    if not on_threads(blocks, shared):
        return _map_blocks(kernel, blocks, shared)
    runs = _run_on_threads(_map_run, kernel, blocks, shared, _MAPPED_RUN)
    return threads.stack(runs, blocks.size)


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
    longest = min(1 << (numbers.stop // 1024).bit_length(), _RUN)
    if not numbers:
        return
    if on_threads(blocks, shared):
        parts = _run_on_threads(_map_run, kernel, blocks, shared, longest)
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
        functools.wraps(function)(lambda *given: _in_turn(function)(*given)), donate=donate
    )


def _in_turn(function: Callable[..., T]) -> Callable[..., T]:
    """On a CPU, `vmap` of this is a loop: side by side, its calls would not fit the cache."""
    return function if wide() else jax.custom_batching.sequential_vmap(function)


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


def repeat(count: Array, limit: int, step: Callable[[Array, T], T], state: T) -> T:
    """A kernel's `step(i, state)` for i below `count`, which is at most `limit`.

    Blocks side by side go on while any must, so further steps must change nothing.
    """
    if not _reversible.get():
        return lax.fori_loop(np.int32(0), most(count), step, state)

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


def store(rows: Array, index: Array, values: Array) -> tuple[Array, Array]:
    """In a step of `repeat_small`: `rows` with this row set, and the values for further use.

    Reading them back spares making them twice, but makes unrolled steps copy the rows.
    """
    rows = xla.set_row(rows, index, values)
    return rows, values if wide() else xla.row(rows, index)


def padded(limit: int) -> int:
    return -(-limit // _unroll(limit)) * _unroll(limit)


def _unroll(limit: int) -> int:
    return min(limit, _UNROLL) if wide() and not _reversible.get() else 1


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


@functools.partial(xla.tuned_jit, static=(0,))
def _add_up(adding: _Sum, blocks: Blocks, shared: Any) -> Any:
    def spread(blocks: Blocks, shared: Any) -> Any:
        def local(stored: Any, blocks: Blocks, shared: Any) -> Any:
            sums = _add_local(adding, blocks.replace(stored=stored), shared)
            return sums if blocks.mesh is None else _merge_rows(devices.rows(blocks.mesh, sums))

        rest = blocks.replace(stored=None), shared
        return devices.on_each(blocks.mesh, local, blocks.stored, *rest)

    def derivative(primals: Any, tangents: Any) -> Any:
        """Reverse mode needs loops of a fixed length."""
        token = _reversible.set(True)
        try:
            return jax.jvp(spread, primals, tangents)
        finally:
            _reversible.reset(token)

    total = jax.custom_jvp(lambda blocks, shared: _in_turn(spread)(blocks, shared))
    total.defjvp(derivative)
    return total(blocks, shared)


def _add_local(adding: _Sum, blocks: Blocks, shared: Any) -> Any:
    first, stride, count = (jnp.asarray(x, jnp.int32) for x in blocks._span())
    example = blocks._at(first)
    step, zero = adding.bind(example, shared)
    if _reversible.get():
        step = jax.checkpoint(step)  # Or reverse mode would store every block's workings.
    lanes = side_by_side(step, blocks.each, zero, example)

    def add_wave(wave: Array, sums: Any) -> Any:
        place = wave * lanes + jnp.arange(lanes, dtype=jnp.int32)
        own = without_shared(blocks._at(first + stride * jnp.minimum(place, count - 1)))
        more = jax.vmap(lambda sums, own: step(sums, with_shared(own, example)))(sums, own)
        return jax.tree.map(functools.partial(jax.vmap(jnp.where), place < count), more, sums)

    def add_run(run: Any) -> Any:
        def add_block(i: Array, sums: Any) -> Any:
            return step(sums, blocks._at(first + stride * (run * _RUN + i)))

        return repeat(jnp.clip(count - run * _RUN, 0, _RUN), _RUN, add_block, zero)

    if wide():
        waves = -(-count // lanes), -(-blocks.each // lanes)
        return _merge_rows(repeat(*waves, add_wave, _zeros(zero, lanes)))
    if blocks.stored is not None and blocks.each <= _RUN:
        return add_run(0)
    runs = -(-count // _RUN), -(-blocks.each // _RUN)
    return repeat(*runs, lambda run, sums: merge(sums, add_run(run)), zero)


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

    return _in_turn(spread)(blocks.stored, shared)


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


def on_threads(*arguments: Any) -> bool:
    """Whether this is a plain call on a CPU, where an array is also a NumPy array for free."""
    meshes = (x.mesh for x in arguments if isinstance(x, Blocks))
    return (
        not wide()
        and _backend() == "cpu"
        and all(mesh is None for mesh in meshes)
        and not xla.staged(arguments)
    )


def _run_on_threads(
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
    runs = -(-max(count, 1) // (window * threads.cores())) * threads.cores()
    length = max(-(-count // runs), 1)

    def arguments(done: int) -> tuple[Any, ...]:
        start, more = first + done * stride, min(length, count - done)
        if stride == 1:
            edge = min(start, size - window)
            rows, start = slice(edge, edge + window), start - edge
        else:
            rows, start = np.minimum(start + stride * np.arange(window), size - 1), 0  # type: ignore[assignment]
        seen = with_shared(jax.tree.map(lambda x: x[rows], own), stored)
        return seen, np.int32(start), np.int32(more), shared

    leaves, tree = jax.tree.flatten(arguments(0))
    executable = _executable(run, kernel, tree, tuple(map(jax.typeof, leaves)), checks.float_type())
    starts = range(0, max(count, 1), length)
    results = threads.in_order(lambda done: executable(*arguments(done)), starts)
    return zip((min(length, count - done) for done in starts), results, strict=True)


def _elsewhere(x: Any) -> bool:
    return isinstance(x, Array) and x.committed and not jnp.issubdtype(x.dtype, jax.dtypes.extended)


@functools.lru_cache(128)
def _executable(run: Any, kernel: Any, tree: Any, types: tuple[Any, ...], _: Any) -> Any:
    """Compiled by the caller's thread, which alone has the caller's settings."""
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in types]
    return run.lower(kernel, *jax.tree.unflatten(tree, shapes)).compile()


@functools.partial(jax.jit, static_argnums=0, compiler_options=xla.OPTIONS)
def _add_run(adding: _Sum, window: Any, first: Array, count: Array, shared: Any) -> Any:
    return _add_local(adding, Blocks.of(window).replace(first=first, count=count), shared)


@functools.partial(jax.jit, static_argnums=0, compiler_options=xla.OPTIONS)
def _map_run(kernel: Any, window: Any, first: Array, count: Array, shared: Any) -> Any:
    blocks, one = Blocks.of(window), jax.jit(lambda block: kernel(block, *shared))

    def fill(i: Array, rows: Any) -> Any:
        return jax.tree.map(
            lambda rows, x: xla.set_row(rows, i, x), rows, one(blocks._at(first + i))
        )

    blank = _zeros(jax.eval_shape(one, blocks._at(first)), blocks.size)
    return lax.fori_loop(np.int32(0), count, fill, blank)
