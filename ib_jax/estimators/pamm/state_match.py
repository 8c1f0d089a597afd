"""Matching on the gap and the bid, which is all that a win depends on."""

import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from ib_jax._core.blocks import Block, fold_blocks, sum_blocks
from ib_jax._core.numerics import add_at, ratio, take
from ib_jax._core.record import Record
from ib_jax.estimators.pamm.contrasts import Contrasts, half_counts, locate, watched


class StateSums(Record):
    """Whole numbers for each cell, class of bid and outcome (lost, won): [H, H, K, 2].

    N and M count an episode's conversions in the first and second half of the round.
    """

    episodes: Array
    first: Array  # sum of N
    second: Array  # sum of M
    first_pairs: Array  # sum of N (N - 1)
    second_pairs: Array  # sum of M (M - 1)
    cross: Array  # sum of N M
    dropped: Array  # []


def state_contrasts(blocks: Block, mesh: Mesh | None) -> Contrasts:
    return to_contrasts(sum_blocks(mesh, state_sums, blocks, bid_ranges(blocks, mesh)))


def state_sums(block: Block, ranges: Array | None = None) -> StateSums:
    """One block's sums. Without `ranges`, the episodes share one policy and one class of bid."""
    horizon, dtype = len(block.won), block.time.dtype
    stratum, counted, classes = block.cells(), watched(block) & block.contested, 1
    if ranges is not None and block.bid is not None:
        # Class 0 sits out; the others divide the cell's range of log bids equally.
        classes = min(max(2**18 // horizon**2, 8), 256)
        low, high = -take(ranges[0], stratum), take(ranges[1], stratum)
        position = ratio(jnp.log(block.bid) - low, high - low) * (classes - 2) + 1.5
        stratum = stratum * classes + jnp.where(block.bid > 0, position, 0).astype(jnp.int32)
    stratum, counted = (2 * stratum + block.won).reshape(-1), counted.reshape(-1)
    size = horizon**2 * classes * 2
    counts = half_counts(block).reshape(-1)

    def add_page(sums: tuple[Array, ...], owner: Array, time: Array) -> tuple[Array, ...]:
        position, half, inside = locate(block, owner, time)
        one = (inside & take(counted, position)).astype(dtype)
        same = take(counts, half * block.won.size + position)
        other = take(counts, (1 - half) * block.won.size + position)
        index = half * size + take(stratum, position)
        return (
            add_at(sums[0], index, one),
            add_at(sums[1], index, one * (same - 1)),
            add_at(sums[2], index, one * other),
        )

    ones, pairs, cross = block.fold_pages(add_page, (jnp.zeros(2 * size, dtype),) * 3)
    episodes = add_at(jnp.zeros(size, dtype), stratum, counted.astype(dtype))
    tables = episodes, *ones.reshape(2, -1), *pairs.reshape(2, -1), cross[:size]
    fields = [table.reshape(horizon, horizon, classes, 2) for table in tables]
    return StateSums(*[*fields, block.dropped.astype(dtype)])


def to_contrasts(sums: StateSums) -> Contrasts:
    n = sums.episodes
    losers, winners = n[..., :1], n[..., 1:]
    weight = ratio(losers, losers + winners) * winners
    first, second = ratio(sums.first, n), ratio(sums.second, n)
    # Earlier wins differ within a stratum, so counts are mixed Poisson: at least as variable.
    extra_first = jnp.maximum(ratio(sums.first_pairs, n) - first**2, 0)
    extra_second = jnp.maximum(ratio(sums.second_pairs, n) - second**2, 0)
    bound = jnp.sqrt((first + extra_first) * (second + extra_second))
    covariance = jnp.clip(ratio(sums.cross, n) - first * second, -bound, bound)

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


def bid_ranges(blocks: Block, mesh: Mesh | None) -> Array | None:
    """[2, H * H]: minus the least log of a positive bid in each cell, and the greatest."""
    if blocks.bid is None:
        return None

    def widen(ranges: Array, block: Block) -> Array:
        assert block.bid is not None
        logs = jnp.where(block.bid > 0, jnp.stack([-jnp.log(block.bid), jnp.log(block.bid)]), -1e30)
        return ranges.at[:, block.cells()].max(logs)

    start = jnp.full((2, blocks.won.shape[1] ** 2), -1e30, blocks.time.dtype)
    return fold_blocks(mesh, widen, start, blocks).max(axis=0)
