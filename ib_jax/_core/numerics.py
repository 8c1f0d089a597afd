"""Small numerical tools that the kernels share."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from ib_jax._core.xla import take


def lookup(rows: Array, row: Any, column: Array) -> Array:
    """`rows[row, column]`, or `rows[column]` when one row serves all."""
    if rows.ndim == 1:
        return take(rows, column)
    if jnp.ndim(row) == 0:
        return take(rows[row], column)
    row, column = jnp.broadcast_arrays(row, column)
    return take(rows.reshape(-1), row.astype(jnp.int32) * rows.shape[1] + column)


def count_leading(holds: Callable[[Array], Array], size: int, shape: tuple[int, ...]) -> Array:
    """How many of the indices below `size` satisfy `holds`, which is true and then false.

    A binary search without loops or branches.
    """
    found, span = jnp.zeros(shape, jnp.int32), size + 1
    while span > 1:
        half = span // 2
        found += jnp.where(holds(found + (half - 1)), jnp.int32(half), 0)
        span -= half
    return found


def count_below(edges: Array, x: Array, row: Any = 0, *, inclusive: bool = False) -> Array:
    """How many of the sorted `edges` ([K], or `row` of [R, K]) are below each `x`."""
    below = jnp.less_equal if inclusive else jnp.less
    return count_leading(lambda i: below(lookup(edges, row, i), x), edges.shape[-1], jnp.shape(x))


def ratio(top: Any, bottom: Any, otherwise: Any = 0.0) -> Array:
    """`top / bottom`, and `otherwise` where `bottom` is 0, with finite gradients."""
    return jnp.where(bottom == 0, otherwise, top / jnp.where(bottom == 0, 1, bottom))


def power_of_two(n: float) -> int:
    """The least power of two that is at least `n` and at least 1."""
    return 1 << max(int(-(-n // 1)) - 1, 0).bit_length()


def polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    """Highest power first. Estrin's scheme: its short chains pipeline better than Horner's."""
    terms: list[Any] = list(reversed(coefficients))
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]
