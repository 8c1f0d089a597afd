"""Matching on the gap and the bid, which is all that a win depends on."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ib_jax._core.blocks import Block, Page
from ib_jax._core.numerics import ratio
from ib_jax._core.schedule import Blocks, Highest, add_up, program
from ib_jax._core.xla import add_at, light_jit, max_at, take
from ib_jax.estimators.pamm.contrasts import Contrasts, Place, half_counts, watched


class BidRanges(NamedTuple):
    """The greatest bid in each cell, and the greatest inverse of a positive one."""

    bid: Highest
    inverse: Highest


class StateSums(NamedTuple):
    """Whole numbers for each cell, class of bid and outcome (lost, won).

    N and M count an episode's conversions in the first and second half of the round.
    """

    episodes: Float[Array, "round gap kind 2"]
    counts: Float[Array, "2 round gap kind 2"]  # The sums of N and of M.
    pairs: Float[Array, "2 round gap kind 2"]  # Of N (N - 1) and of M (M - 1).
    cross: Float[Array, "2 round gap kind 2"]  # Of N M, twice.
    dropped: Float[Array, ""]

    @classmethod
    def zero(cls, block: Block, ranges: BidRanges | None) -> "StateSums":
        """Without `ranges`, the episodes share one policy and one class of bid."""
        classes = 1 if ranges is None else min(max(2**18 // block.horizon**2, 8), 256)
        halves = jnp.zeros((2, block.horizon, block.horizon, classes, 2), block.dtype)
        return cls(halves[0], halves, halves, halves, jnp.zeros((), block.dtype))

    def add(self, block: Block, ranges: BidRanges | None) -> "StateSums":
        stratum, classes = block.cells(), self.episodes.shape[2]
        if ranges is not None and block.bid is not None:
            # Class 0 sits out; the others divide the cell's range of log bids equally.
            inverse, high = take(ranges.inverse.value, stratum), take(ranges.bid.value, stratum)
            position = jnp.clip(ratio(jnp.log(block.bid * inverse), jnp.log(high * inverse)), 0, 1)
            kind = jnp.where(block.bid > 0, position * (classes - 2) + 1.5, 0).astype(jnp.int32)
            stratum = stratum * classes + kind
        stratum = (2 * stratum + block.won.astype(jnp.int32)).ravel()
        counted = (watched(block) & block.contested).ravel().astype(block.dtype)
        counts = half_counts(block).ravel()

        def add(table: Array, index: Array, values: Array) -> Array:
            return add_at(table.ravel(), index, values).reshape(table.shape)

        def add_page(sums: StateSums, page: Page) -> StateSums:
            at = Place.of(block, page)
            one = jnp.where(at.inside, take(counted, at.position), 0)
            same = take(counts, at.half * len(counted) + at.position).astype(block.dtype)
            other = take(counts, (1 - at.half) * len(counted) + at.position).astype(block.dtype)
            index = at.half * self.episodes.size + take(stratum, at.position)
            return sums._replace(
                counts=add(sums.counts, index, one),
                pairs=add(sums.pairs, index, one * (same - 1)),
                cross=add(sums.cross, index, one * other),
            )

        return block.fold_pages(add_page, self)._replace(
            episodes=add(self.episodes, stratum, counted),
            dropped=self.dropped + block.dropped.astype(block.dtype),
        )


@program
def state_contrasts(blocks: Blocks) -> Contrasts:
    return to_contrasts(add_up(StateSums.add, blocks, bid_ranges(blocks), zero=StateSums.zero))


@light_jit
def to_contrasts(sums: StateSums) -> Contrasts:
    n = sums.episodes
    losers, winners = n[..., :1], n[..., 1:]
    weight = ratio(losers, losers + winners) * winners
    first, second = (ratio(half, n) for half in sums.counts)
    # Earlier wins differ within a stratum, so counts are mixed Poisson: at least as variable.
    extra_first = jnp.maximum(ratio(sums.pairs[0], n) - first**2, 0)
    extra_second = jnp.maximum(ratio(sums.pairs[1], n) - second**2, 0)
    bound = jnp.sqrt((first + extra_first) * (second + extra_second))
    covariance = jnp.clip(ratio(sums.cross[0], n) - first * second, -bound, bound)

    def contrast(mean: Array) -> Array:
        return (weight * (mean[..., 1:] - mean[..., :1])).sum(axis=(2, 3))

    def spread(variance: Array) -> Array:
        return (weight * ratio(weight, n) * variance).sum(axis=(2, 3))

    return Contrasts(
        wins=winners.sum(axis=(2, 3)),
        weight=weight.sum(axis=(2, 3)),
        first=contrast(first),
        second=contrast(second),
        first_variance=spread(first + extra_first),
        second_variance=spread(second + extra_second),
        covariance=spread(covariance),
        dropped=sums.dropped,
    )


def bid_ranges(blocks: Blocks) -> BidRanges | None:
    return None if blocks.stored.bid is None else add_up(_bid_ranges, blocks)


def _bid_ranges(block: Block) -> BidRanges:
    zero, bid = jnp.zeros(block.horizon**2, block.dtype), block.bid
    return BidRanges(*(Highest(max_at(zero, block.cells(), x)) for x in (bid, ratio(1.0, bid))))
