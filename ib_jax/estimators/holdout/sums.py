"""The passes over the episodes that `fit_holdout` needs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from ib_jax._core.blocks import Block, Page, Win
from ib_jax._core.numerics import count_below, ratio
from ib_jax._core.record import Record
from ib_jax._core.xla import add_at, dot, row, take
from ib_jax.estimators.likelihood.information import Dense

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


class Moments(NamedTuple):
    counts: Float[Array, "k bin"]  # The sum of r * conversions.
    wins: Float[Array, "k k"]  # The sum of r * won, for the same and later rounds.
    covariance: Float[Array, "bin bin"]  # Of one episode's counts.


def _held(block: Block) -> Bool[Array, "round episode"]:
    assert block.held_out is not None
    return block.held_out & block.contested


def _watched_share(block: Block) -> Float[Array, "episode bin"]:
    """A bin that the cut-off falls in is left out, so this is 0 or 1."""
    ends = jnp.asarray(bin_edges(block.horizon)[1:], block.dtype)
    watched = block.real[:, None] & (ends[None] <= jnp.reshape(block.until, (-1, 1)))
    return watched.astype(block.dtype)


def _counts(block: Block) -> Float[Array, "episode bin"]:
    watched = _watched_share(block)
    inner = jnp.asarray(bin_edges(block.horizon)[1:-1], block.dtype)

    def add_page(counts: Array, page: Page) -> Array:
        index = page.owner * watched.shape[1] + count_below(inner, page.time, inclusive=True)
        return add_at(counts, index, (page.time < np.inf).astype(block.dtype))

    counts = block.fold_pages(add_page, jnp.zeros(watched.size, block.dtype))
    return counts.reshape(watched.shape) * watched


def _instrument(block: Block, design: Design) -> Float[Array, "round episode"]:
    """r."""
    rate = take(ratio(design.held, design.auctions).ravel(), block.cells())
    return jnp.where(block.contested, rate - _held(block).astype(block.dtype), 0)


def design_sums(block: Block) -> Design:
    dtype = block.dtype
    contested, held, won = (x.astype(dtype) for x in (block.contested, _held(block), block.won))
    offset, parts = jnp.zeros_like(won), 1
    if block.auction_time is not None:
        offset, parts = block.auction_time % 1, _TIMES_PER_ROUND
    timed = won[..., None] * jax.nn.one_hot((offset * parts).astype(jnp.int32), parts, dtype=dtype)
    pairs = [(a[:-1] * b[1:]).sum(axis=1) for b in (contested, held) for a in (contested, held)]
    return Design(
        auctions=block.by_cell(contested),
        held=block.by_cell(held),
        wins=block.by_cell(won),
        successive=jnp.stack(pairs),
        timed_wins=timed.sum(axis=1),
        time_sums=(timed * offset[..., None]).sum(axis=1),
        watched_wins=dot(won, _watched_share(block)),
        conversions=block.conversions().astype(dtype),
        dropped=block.dropped.astype(dtype),
    )


class MomentSums(NamedTuple):
    counts: Float[Array, "k+1 bin"]
    wins: Float[Array, " (k+1)*(k+1)"]
    first: Float[Array, " bin"]
    second: Float[Array, "bin bin"]

    @classmethod
    def zero(cls, block: Block, _: Design, dense: Dense) -> "MomentSums":
        rows, bins = len(dense.cells) + 1, len(bin_edges(block.horizon)) - 1
        return cls(
            *(jnp.zeros(x, block.dtype) for x in ((rows, bins), rows**2, bins, (bins, bins)))
        )

    def add(self, block: Block, design: Design, dense: Dense) -> "MomentSums":
        counts, r = _counts(block), _instrument(block, design)
        rows = take(dense.row_of, block.cells())

        def add_round(h: Array, table: Array) -> Array:
            return add_at(table, row(rows, h), row(r, h)[:, None] * counts)

        def add_win(_: Array, win: Win, table: Array) -> Array:
            index = rows * len(self.counts) + take(dense.row_of, win.cell)[None]
            return add_at(
                table, index, jnp.where(win.found[None] & (block.rounds <= win.round[None]), r, 0)
            )

        return MomentSums(
            lax.fori_loop(np.int32(0), np.int32(block.horizon), add_round, self.counts),
            block.fold_wins(block.win_bits, add_win, self.wins),
            self.first + counts.sum(axis=0),
            self.second + dot(counts.T, counts),
        )


def moments(sums: MomentSums, n: float) -> Moments:
    # Shrunk towards independent Poisson counts, which keeps it invertible on little data.
    first, pseudo = sums.first, 10.0 * len(sums.first)
    spread = sums.second - jnp.outer(first, first) / n
    spread += jnp.diag(pseudo * first / n + 1 + first.mean() / 100)
    wins = sums.wins.reshape(len(sums.counts), -1)
    return Moments(sums.counts[:-1], wins[:-1, :-1], spread / (n + pseudo))


class Fitted(NamedTuple):
    """What gives each auction's residual, at the fitted delay."""

    beta: Float[Array, "round gap"]
    weights: Float[Array, "round bin"]  # Of each round's equation.
    overlap: Float[Array, "round round"]
    pull: Float[Array, "round gap"]  # How far an error in a cell's equation moves the effect.


class Residuals(NamedTuple):
    first: Float[Array, "round gap"]  # The sum of r**2 * residual.
    second: Float[Array, "round gap"]  # The sum of (r * residual)**2.
    by_user: Float[Array, ""]  # The sum of squares of each user's total of pull * r * residual.

    def means(self, design: Design) -> Float[Array, "round gap"]:
        return ratio(self.first, design.instrument_variance())

    def design_effect(self, pull: Float[Array, "round gap"]) -> Float[Array, ""]:
        """The effect's variance clustered by user, over that of independent auctions."""
        return ratio(self.by_user, (pull**2 * self.second).sum())


def residuals(
    block: Block, design: Design, fitted: Fitted, centre: Float[Array, "round gap"]
) -> Residuals:
    r, cells = _instrument(block, design), block.cells()
    caused = jnp.where(block.won, take(fitted.beta.ravel(), cells), 0)
    expected = take(centre.ravel(), cells) + dot(jnp.triu(fitted.overlap), caused)
    error = r * (dot(fitted.weights, _counts(block).T) - expected)
    by_user = (take(fitted.pull.ravel(), cells) * error).sum(axis=0)
    return Residuals(block.by_cell(r * error), block.by_cell(error**2), (by_user**2).sum())
