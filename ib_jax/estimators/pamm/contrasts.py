"""The moment sums behind PAMM: winners against matched losers, in each half of a round."""

import jax.numpy as jnp
from jax import Array

from ib_jax._core.blocks import Block
from ib_jax._core.numerics import add_at
from ib_jax._core.record import Record


class Contrasts(Record):
    """[H, H] sums over matched groups, which add across batches whatever their policies.

    A group of n winners and n' losers has weight n n' / (n + n'), half the paper's harmonic mean.
    So the paper's mu and eta are `first / weight` and `second / weight`.
    """

    wins: Array
    weight: Array
    first: Array  # sum of weight * X, for conversions in [h, h + 1/2)
    second: Array  # sum of weight * Y, for conversions in [h + 1/2, h + 1)
    first_variance: Array
    second_variance: Array
    covariance: Array
    dropped: Array  # [], conversions that a full buffer lost


def watched(block: Block) -> Array:
    """[H, S], the real episodes' rounds that were observed to their end."""
    ends = jnp.arange(2, len(block.won) + 2, dtype=block.time.dtype)[:, None]
    return block.real[None] & (ends <= jnp.reshape(block.until, (1, -1)))


def locate(block: Block, owner: Array, time: Array) -> tuple[Array, Array, Array]:
    """Each conversion's flat index in [H, S], its half, and whether it is in a round."""
    horizon, width = block.won.shape
    inside = time < horizon + 1
    halves = jnp.where(inside, 2 * time - 2, 0).astype(jnp.int32)
    return (halves >> 1) * width + owner, halves & 1, inside


def half_counts(block: Block) -> Array:
    """[2, H, S], the conversions in the first and second half of each round."""

    def add_page(counts: Array, owner: Array, time: Array) -> Array:
        position, half, inside = locate(block, owner, time)
        return add_at(counts, half * block.won.size + position, inside.astype(jnp.int32))

    counts = block.fold_pages(add_page, jnp.zeros(2 * block.won.size, jnp.int32))
    return counts.reshape(2, *block.won.shape)
