"""How the blocks' sums combine."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ib_jax._core import checks
from ib_jax._core.record import Record

T = TypeVar("T")

# Blocks whose terms are added one by one. A longer sum adds up such runs, before its float32
# total dwarfs a term.
RUN = 64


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


def merge_rows(sums: T) -> T:
    def total(x: Any) -> Any:
        return Highest(x.value.max(axis=0)) if _is_highest(x) else x.sum(axis=0, dtype=x.dtype)

    return jax.tree.map(total, sums, is_leaf=_is_highest)


def zeros(shapes: T, *leading: int) -> T:
    return jax.tree.map(lambda x: jnp.zeros((*leading, *x.shape), x.dtype), shapes)
