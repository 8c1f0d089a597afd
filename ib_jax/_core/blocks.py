"""How episodes are stored: in blocks that fit a core's cache, which kernels visit one by one."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from ib_jax._core.numerics import power_of_two
from ib_jax._core.record import Record

MAX_WIDTH = 1024
PAGE = 1024


class Block(Record):
    """S episodes, with the episode on the fast axis. A stack of blocks has one more leading axis.

    Conversions lie in pages of at most `PAGE` slots. A slot whose time is infinite is empty,
    and kernels skip the pages that hold none.
    """

    size: Array  # [], how many of the S episodes are real; the rest have no wins or conversions
    won: Array  # [H, S]
    owner: Array  # [pages, slots], each conversion's episode within the block
    time: Array  # [pages, slots]
    until: Array  # [] or [S], the end of observation
    dropped: Array  # [], conversions that did not fit
    hob: Array | None = None  # [H, S]
    bid: Array | None = None  # [H, S]
    held_out: Array | None = None  # [H, S]
    has_auction: Array | None = None  # [H, S]
    auction_time: Array | None = None  # [H, S]
    source: Array | None = None  # [pages, slots], the round that caused it, or 0 for organic
    utility: Array | None = None  # [S]

    @property
    def real(self) -> Array:
        """[S], which episodes are real."""
        return jnp.arange(self.won.shape[-1], dtype=jnp.int32) < self.size

    @property
    def contested(self) -> Array:
        """[H, S], the real episodes' rounds that had an auction."""
        real = jnp.broadcast_to(self.real, self.won.shape)
        return real if self.has_auction is None else real & self.has_auction

    def gaps(self) -> Array:
        """[H, S], the column l - 1 of each round's cell."""
        # The wins of 31 rounds, and a bit below them, make one word: a gap is then a bit count.
        gaps, before = [], jnp.zeros_like(self.won[:1], jnp.int32)
        for start in range(0, len(self.won), 31):
            won = self.won[start : start + 31]
            bit = jnp.arange(len(won) + 1, dtype=jnp.int32)[:, None]
            word = jnp.where(won, 2 << bit[:-1], 0).sum(axis=0, keepdims=True, dtype=jnp.int32) | 1
            last = 31 - lax.clz(word & ((2 << bit) - 1))
            gap = bit - last + jnp.where(last == 0, before, 0)
            gaps.append(gap[:-1])
            before = gap[-1:]
        return jnp.concatenate(gaps)

    def cells(self) -> Array:
        """[H, S], each round's index into a flattened [H, H] table."""
        horizon = len(self.won)
        return self.gaps() + horizon * jnp.arange(horizon, dtype=jnp.int32)[:, None]

    def transposed(self, *arrays: Array) -> tuple[Array, ...]:
        """[H, S] arrays as [S, H].

        The branch makes XLA finish each one first. Fused with the transpose, its making would
        stride through memory one number at a time.
        """
        return lax.cond(
            self.size > 0,
            lambda *arrays: tuple(array.T for array in arrays),
            lambda *arrays: tuple(array.reshape(array.shape[::-1]) for array in arrays),
            *arrays,
        )

    def fold_pages(self, step: Callable[[Any, Array, Array], Any], start: Any) -> Any:
        """Run `step(carry, owner, time)` over the pages that hold a conversion."""

        def visit(carry: Any, page: tuple[Array, Array, Array]) -> tuple[Any, None]:
            used, owner, time = page
            return lax.cond(used, step, lambda c, *_: c, carry, owner.astype(jnp.int32), time), None

        used = jnp.any(self.time < np.inf, axis=1)
        return lax.scan(visit, start, (used, self.owner, self.time))[0]


def block_width(num_episodes: int, conversions_each: float) -> int:
    """Episodes per block: a power of two, small enough that their conversions stay in cache."""
    return min(
        MAX_WIDTH, power_of_two(num_episodes), power_of_two(2**17 / max(conversions_each, 1))
    )


def page_shape(slots: int) -> tuple[int, int]:
    slots = max(slots, 1)
    return -(-slots // PAGE), min(slots, PAGE)


def across(mesh: Mesh, function: Callable[..., Any], sharded_in: Any, sharded_out: bool) -> Any:
    """`function` on every device of `mesh`. Flagged arguments are split along their first axis."""
    split, whole = PartitionSpec(mesh.axis_names), PartitionSpec()
    return jax.shard_map(
        function,
        mesh=mesh,
        in_specs=tuple(split if flag else whole for flag in sharded_in),
        out_specs=split if sharded_out else whole,
        check_vma=False,
    )


def on_gathered(mesh: Mesh | None, function: Callable[..., Any], tree: Any, *shared: Any) -> Any:
    """`function(tree, *shared)`, where every device gets all of a `tree` split over `mesh`."""
    if mesh is None:
        return function(tree, *shared)

    def whole(part: Any, *shared: Any) -> Any:
        return function(lax.all_gather(part, mesh.axis_names, tiled=True), *shared)

    return across(mesh, whole, (True, *[False] * len(shared)), False)(tree, *shared)


def on_devices(mesh: Mesh | None, function: Callable[..., Any], tree: Any, *shared: Any) -> Any:
    """`function(part, *shared)` on each device's part of `tree`, stacked along a new first axis.

    Pass traced values in `shared`: a mesh with explicit axes forbids closing over them.
    """
    if mesh is None:
        return jax.tree.map(lambda leaf: leaf[None], function(tree, *shared))

    def gathered(*arguments: Any) -> Any:
        return lax.all_gather(function(*arguments), mesh.axis_names)

    explicit = tuple(
        name
        for name, kind in zip(mesh.axis_names, mesh.axis_types, strict=True)
        if kind == AxisType.Explicit
    )
    if explicit:  # There, shard_map does not split an array that is still whole.
        tree = jax.sharding.reshard(tree, NamedSharding(mesh, PartitionSpec(explicit)))
    return across(mesh, gathered, (True, *[False] * len(shared)), False)(tree, *shared)


def fold_blocks(
    mesh: Mesh | None, step: Callable[..., Any], start: Any, blocks: Any, *shared: Any
) -> Any:
    """Run `step(carry, block, *shared)` over each device's blocks; stack the devices' results."""

    def local(blocks: Any, start: Any, *shared: Any) -> Any:
        return lax.scan(lambda carry, block: (step(carry, block, *shared), None), start, blocks)[0]

    return on_devices(mesh, local, blocks, start, *shared)


def partial_sums(mesh: Mesh | None, term: Callable[..., Any], blocks: Any, *shared: Any) -> Any:
    """Parts, along a new first axis, that add up to the sum of `term(block, *shared)`.

    Each device keeps a float sum and its rounding error (Knuth's two-sum), so that counts held
    in float32 stay exact to 2**48, not 2**24. Add the parts in float64 to keep that.
    """

    def step(carry: Any, block: Any, *shared: Any) -> Any:
        total, error = carry
        value = term(block, *shared)
        new = jax.tree.map(jnp.add, total, value)

        def lost(error: Array, old: Array, value: Array, new: Array) -> Array:
            added = new - old
            return error + jnp.where(jnp.isfinite(new), (old - (new - added)) + (value - added), 0)

        return new, jax.tree.map(lost, error, total, value, new)

    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), blocks)
    plain = jax.tree.map(lambda x: jax.ShapeDtypeStruct(jnp.shape(x), jnp.result_type(x)), shared)
    zero = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(term, one, *plain))
    total, error = fold_blocks(mesh, step, (zero, zero), blocks, *shared)
    return jax.tree.map(lambda a, b: jnp.concatenate([a, b]), total, error)


def sum_blocks(mesh: Mesh | None, term: Callable[..., Any], blocks: Any, *shared: Any) -> Any:
    """The sum of `term(block, *shared)`, a pytree of floats, over all blocks."""
    return jax.tree.map(lambda parts: parts.sum(axis=0), partial_sums(mesh, term, blocks, *shared))
