"""Stacks of blocks: which of them a kernel visits."""

from dataclasses import field
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from ib_jax._core import devices, xla
from ib_jax._core.numerics import power_of_two
from ib_jax._core.record import STATIC, Record

T = TypeVar("T")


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


def room_for(count: int) -> int:
    """How many blocks to make for `count`. An accelerator compiles a program for each number.

    So there it is rounded up to one of four in each doubling, and the spare blocks are empty.
    """
    step = max(power_of_two(count) // 8, 1) if devices.wide() else 1
    return -(-count // step) * step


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
