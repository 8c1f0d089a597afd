"""Small numerical tools that the kernels share."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax


def take(table: Array, index: Array) -> Array:
    """`table[index]` for indices in range by construction, which spares XLA a test on each."""
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_at(table: Array, index: Array, values: Any) -> Array:
    """`table.at[index].add(values)` for indices in range by construction."""
    return table.at[index].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def lookup(rows: Array, row: Any, column: Array) -> Array:
    """`rows[row, column]`, or `rows[column]` when one row serves all."""
    if rows.ndim == 1:
        return take(rows, column)
    if jnp.ndim(row) == 0:
        return take(rows[row], column)
    row, column = jnp.broadcast_arrays(row, column)
    return take(rows.reshape(-1), row.astype(jnp.int32) * rows.shape[1] + column)


def count_below(edges: Array, x: Array, row: Any = 0, *, inclusive: bool = False) -> Array:
    """How many of the sorted `edges` ([K], or `row` of [R, K]) are below each `x`.

    A binary search without loops or branches, which XLA fuses into its neighbours.
    """
    found, span = jnp.zeros(jnp.shape(x), jnp.int32), edges.shape[-1] + 1
    while span > 1:
        half = span // 2
        edge = lookup(edges, row, found + (half - 1))
        found = found + jnp.where(edge <= x if inclusive else edge < x, jnp.int32(half), 0)
        span -= half
    return found


def ratio(top: Any, bottom: Any, otherwise: Any = 0.0) -> Array:
    """`top / bottom`, and `otherwise` where `bottom` is 0, with finite gradients."""
    return jnp.where(bottom == 0, otherwise, top / jnp.where(bottom == 0, 1, bottom))


def dot(a: Array, b: Array) -> Array:
    """A matrix product at full precision, which accelerators do not use by default."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def power_of_two(n: float) -> int:
    """The least power of two that is at least `n` and at least 1."""
    return 1 << max(int(-(-n // 1)) - 1, 0).bit_length()
