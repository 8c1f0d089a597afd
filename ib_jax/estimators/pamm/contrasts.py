"""The moment sums behind PAMM: winners against matched losers, in each half of a round."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Int

from ib_jax._core.blocks import Block, Page
from ib_jax._core.record import Record
from ib_jax._core.xla import add_at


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
    # The same with each group weighted by its winners, as the total needs where effects differ.
    by_wins: "Contrasts | None" = None


class Place(NamedTuple):
    """Where each conversion fell."""

    position: Int[Array, " slot"]  # In a flattened [round, episode] array.
    half: Int[Array, " slot"]
    inside: Bool[Array, " slot"]  # Whether it fell in a round at all.

    @classmethod
    def of(cls, block: Block, page: Page) -> "Place":
        inside = page.time < block.horizon + 1
        halves = jnp.where(inside, 2 * page.time - 2, 0).astype(jnp.int32)
        return cls((halves >> 1) * block.width + page.owner, halves & 1, inside)


def rounds_watched(block: Block) -> Int[Array, " episode"]:
    """How many of each episode's rounds were observed to their end."""
    return jnp.where(block.real, jnp.minimum(block.until - 1, block.horizon).astype(jnp.int32), 0)


def watched(block: Block) -> Bool[Array, "round episode"]:
    return block.rounds < rounds_watched(block)[None]


def half_counts(block: Block) -> Int[Array, "2 round episode"]:
    """The conversions in the first and second half of each round."""
    size = block.horizon * block.width

    def add_page(counts: Array, page: Page) -> Array:
        at = Place.of(block, page)
        return add_at(counts, at.half * size + at.position, at.inside.astype(jnp.int32))

    return block.fold_pages(add_page, jnp.zeros(2 * size, jnp.int32)).reshape(2, block.horizon, -1)
