"""The three passes over the episodes that `fit_holdout` needs."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from ib_jax._core.blocks import Block, sum_blocks
from ib_jax._core.compile import tuned_jit
from ib_jax._core.numerics import add_at, count_below, dot, ratio, take
from ib_jax._core.record import Record
from ib_jax.estimators.likelihood.information import accumulate
from ib_jax.estimators.likelihood.score import Impressions, auction_times

_TIMES_PER_ROUND = 8


def bin_edges(horizon: int) -> np.ndarray:
    """Bins of time: fractions of a round through the episode, then ever longer ones."""
    step = 0.25 if horizon <= 30 else 0.5
    return np.concatenate(
        [np.arange(1, horizon + 2, step), horizon + 2 * 1.5 ** np.arange(14), [np.inf]]
    )


class Design(Record):
    """Who was held out and who won, and when."""

    auctions: Array  # [H, H]
    held: Array  # [H, H]
    wins: Array  # [H, H]
    successive: Array  # [4, H - 1]: pairs of auctions; with the first, the second, both held out
    timed_wins: Array  # [H, J], wins by the part of the round in which they came
    time_sums: Array  # [H, J], the sum of their offsets from the start of the round
    watched_wins: Array  # [H, G], wins weighted by the share of each bin that was observed
    conversions: Array
    dropped: Array

    def instrument_variance(self) -> Array:
        """[H, H], the sum of r**2."""
        return self.held * (1 - ratio(self.held, self.auctions))

    def win_times(self) -> Array:
        starts = jnp.arange(1, len(self.held) + 1, dtype=self.held.dtype)[:, None]
        return starts + ratio(self.time_sums, self.timed_wins)

    def watched(self) -> Array:
        return ratio(self.watched_wins, self.wins.sum(axis=1, keepdims=True))

    def persistence(self) -> tuple[float, float]:
        """The correlation of successive hold-outs, as a z-score and as itself."""
        pairs, first, second, both = np.asarray(self.successive, np.float64)
        pairs = np.maximum(pairs, 1)
        spread = np.sqrt(first * (1 - first / pairs) * second * (1 - second / pairs))
        excess = (both - first * second / pairs).sum()
        if spread.sum() == 0:
            return 0.0, 0.0
        return excess / np.sqrt((spread**2 / pairs).sum()), excess / spread.sum()


class Moments(Record):
    counts: Array  # [K, G], the sum of r * conversions
    wins: Array  # [K, K], the sum of r * won, for the same and later rounds
    covariance: Array  # [G, G], of one episode's counts


def _held(block: Block) -> Array:
    assert block.held_out is not None
    return block.held_out & block.contested


def _wins_of(block: Block, beta: Array | None = None) -> Impressions:
    blank = jnp.zeros((len(block.won),) * 2, block.time.dtype)
    return Impressions.of(block, blank if beta is None else beta)


def _watched_share(block: Block) -> Array:
    """[S, G]. A bin that the cut-off falls in is left out, so this is 0 or 1."""
    ends = jnp.asarray(bin_edges(len(block.won))[1:], block.time.dtype)
    return (block.real[:, None] & (ends[None] <= jnp.reshape(block.until, (-1, 1)))).astype(
        ends.dtype
    )


def _counts(block: Block) -> Array:
    """[S, G], conversions by bin."""
    watched = _watched_share(block)
    inner = jnp.asarray(bin_edges(len(block.won))[1:-1], block.time.dtype)

    def add_page(counts: Array, owner: Array, time: Array) -> Array:
        index = owner * watched.shape[1] + count_below(inner, time, inclusive=True)
        return add_at(counts, index, (time < np.inf).astype(counts.dtype))

    return (
        block.fold_pages(add_page, jnp.zeros(watched.size, inner.dtype)).reshape(watched.shape)
        * watched
    )


def _instrument(block: Block, design: Design, cell: Array) -> Array:
    """[S, H], r."""
    rate = take(ratio(design.held, design.auctions).ravel(), cell)
    return jnp.where(block.contested.T, rate - _held(block).T, 0)


@tuned_jit(1)
def design_sums(blocks: Block, mesh: Mesh | None) -> Design:
    def term(block: Block) -> Design:
        dtype, wins = block.time.dtype, _wins_of(block)
        contested, held, won = (x.astype(dtype) for x in (block.contested, _held(block), block.won))
        offset = jnp.broadcast_to(auction_times(block) % 1, won.shape)
        parts = 1 if block.auction_time is None else _TIMES_PER_ROUND
        timed = won[..., None] * jax.nn.one_hot(
            jnp.floor(offset * parts).astype(jnp.int32), parts, dtype=dtype
        )
        pairs = [(a[:-1] * b[1:]).sum(axis=1) for b in (contested, held) for a in (contested, held)]
        return Design(
            auctions=wins.by_cell(contested.T),
            held=wins.by_cell(held.T),
            wins=wins.by_cell(won.T),
            successive=jnp.stack(pairs),
            timed_wins=timed.sum(axis=1),
            time_sums=(timed * offset[..., None]).sum(axis=1),
            watched_wins=dot(won, _watched_share(block)),
            conversions=(block.time < np.inf).sum().astype(dtype),
            dropped=block.dropped.astype(dtype),
        )

    return sum_blocks(mesh, term, blocks)


def moment_sums(
    blocks: Block, mesh: Mesh | None, design: Design, row_of: Array, size: int
) -> Moments:
    horizon = len(design.held)

    def add_block(tables: Any, block: Block, design: Design, row_of: Array) -> Any:
        cell, counts = block.cells().T, _counts(block)
        r, row = _instrument(block, design, cell).T, take(row_of, cell).T

        def add_round(h: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            def add_later(later: Array, wins: Array) -> Array:
                return add_at(wins, row[h] * (size + 1) + row[later], r[h] * block.won[later])

            wins = lax.fori_loop(h, jnp.int32(horizon), add_later, pair[1])
            return add_at(pair[0], row[h], r[h][:, None] * counts), wins

        pair = lax.fori_loop(jnp.int32(0), jnp.int32(horizon), add_round, tables[:2])
        return *pair, tables[2] + counts.sum(axis=0), tables[3] + dot(counts.T, counts)

    bins = len(bin_edges(horizon)) - 1
    shapes = (size + 1, bins), (size + 1) ** 2, bins, (bins, bins)
    zero = tuple(jnp.zeros(shape, design.held.dtype) for shape in shapes)
    counts, wins, first, second = accumulate(mesh, add_block, zero, blocks, design, row_of)
    n = blocks.size.sum().astype(first.dtype)
    # Shrunk towards independent Poisson counts, which keeps it invertible on little data.
    pseudo = 10.0 * bins
    spread = (
        second - jnp.outer(first, first) / n + jnp.diag(pseudo * first / n + 1 + first.mean() / 100)
    )
    return Moments(counts[:size], wins.reshape(size + 1, -1)[:size, :size], spread / (n + pseudo))


def residual_variances(
    blocks: Block, mesh: Mesh | None, design: Design, beta: Array, weights: Array, overlap: Array
) -> Array:
    """[H, H], the variance of each cell's equation, whose bins are weighted by `weights` [H, G]."""

    def term(block: Block, design: Design, beta: Array, weights: Array, overlap: Array) -> Any:
        wins = _wins_of(block, beta)
        squared = _instrument(block, design, wins.cell) ** 2
        fitted = dot(jnp.where(block.won.T, wins.beta, 0), jnp.triu(overlap).T)
        residual = dot(_counts(block), weights.T) - fitted
        return wins.by_cell(squared * residual), wins.by_cell(squared * residual**2)

    first, second = sum_blocks(mesh, term, blocks, design, beta, weights, overlap)
    return jnp.maximum(second - ratio(first**2, design.instrument_variance()), 0)
