"""Matching on the gap and the bid, which is all that a win depends on."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from ib_jax._core.blocks import Block, Page
from ib_jax._core.numerics import ratio
from ib_jax._core.schedule import Blocks, Highest, add_up
from ib_jax._core.xla import add_at, light_jit, max_at, take
from ib_jax.episodes import table_bids
from ib_jax.estimators.pamm.by_user import Squares, Total
from ib_jax.estimators.pamm.contrasts import Contrasts, Place, half_counts, watched


class BidRanges(NamedTuple):
    """The greatest bid in each cell, and the greatest inverse of a positive one."""

    bid: Highest
    inverse: Highest
    policy: Float[Array, "kind round gap"] | None = None  # What bid, if no bids are stored.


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
        classes = _classes(block.horizon, ranges)
        halves = jnp.zeros((2, block.horizon, block.horizon, classes, 2), block.dtype)
        return cls(halves[0], halves, halves, halves, jnp.zeros((), block.dtype))

    def add(self, block: Block, ranges: BidRanges | None) -> "StateSums":
        stratum = (2 * _strata(block, ranges) + block.won.astype(jnp.int32)).ravel()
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


def _classes(horizon: int, ranges: BidRanges | None) -> int:
    """Without `ranges`, the episodes share one policy and one class of bid."""
    return 1 if ranges is None else min(max(2**18 // horizon**2, 8), 256)


def _strata(block: Block, ranges: BidRanges | None) -> Int[Array, "round episode"]:
    """The cell and the class of bid. Class 0 sits out; the others divide the log bids equally."""
    cell, classes = block.cells(), _classes(block.horizon, ranges)
    if ranges is None:
        return cell
    bid = block.bid if ranges.policy is None else table_bids(block, ranges.policy)
    assert bid is not None
    inverse, high = take(ranges.inverse.value, cell), take(ranges.bid.value, cell)
    position = jnp.clip(ratio(jnp.log(bid * inverse), jnp.log(high * inverse)), 0, 1)
    return cell * classes + jnp.where(bid > 0, position * (classes - 2) + 1.5, 0).astype(jnp.int32)


def squares(block: Block, ranges: BidRanges | None, episodes: Array, total: Total) -> Squares:
    """`episodes` is that of the `StateSums`."""
    losers, winners = take(episodes.reshape(-1, 2), _strata(block, ranges)).transpose(2, 0, 1)
    residual = ratio(jnp.where(block.won, losers, -winners), losers + winners)
    found = Squares.of(block, jnp.where(watched(block) & block.contested, residual, 0), total)
    return found._replace(poisson=found.by_round)  # The contrasts' own errors count that much.


@light_jit
def to_contrasts(sums: StateSums) -> Contrasts:
    n = sums.episodes
    losers, winners = n[..., :1], n[..., 1:]
    first, second = (ratio(half, n) for half in sums.counts)
    # Earlier wins differ within a stratum, so counts are mixed Poisson: at least as variable.
    extra_first = jnp.maximum(ratio(sums.pairs[0], n) - first**2, 0)
    extra_second = jnp.maximum(ratio(sums.pairs[1], n) - second**2, 0)
    bound = jnp.sqrt((first + extra_first) * (second + extra_second))
    covariance = jnp.clip(ratio(sums.cross[0], n) - first * second, -bound, bound)

    def weighted(weight: Array) -> Contrasts:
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

    by_wins = weighted(jnp.where(losers > 0, winners, 0))
    return weighted(ratio(losers, losers + winners) * winners).replace(by_wins=by_wins)


def bid_ranges(blocks: Blocks | None, policy: Array | None) -> BidRanges | None:
    """Of the bids that `blocks` record, or of a simulation's `policy`. None if all bid alike."""
    if policy is not None and policy.ndim == 3:
        bids = policy.reshape(len(policy), -1)
        return BidRanges(Highest(bids.max(axis=0)), Highest(ratio(1.0, bids).max(axis=0)), policy)
    return None if blocks is None or blocks.stored.bid is None else add_up(_bid_ranges, blocks)


def _bid_ranges(block: Block) -> BidRanges:
    zero, bid = jnp.zeros(block.horizon**2, block.dtype), block.bid
    high, inverse = (Highest(max_at(zero, block.cells(), x)) for x in (bid, ratio(1.0, bid)))
    return BidRanges(high, inverse)
