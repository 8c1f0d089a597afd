"""The passes over the episodes that `fit_holdout` needs.

Episodes without features have one, which is always 1.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Bool, Float, Int

from ib_jax._core.blocks import Block, Page, Win
from ib_jax._core.numerics import count_below, ratio
from ib_jax._core.record import Record
from ib_jax._core.xla import add_at, dot, row, take
from ib_jax.estimators.holdout.algebra import inverse_root, outer

_TIMES_PER_ROUND = 8
# A float32 matrix with this many rows takes 25 MiB. It holds all the cells of 70 rounds.
_MAX_ROWS = 2560

PRIOR_COUNT = 10
"""A variance is shrunk towards a simpler model's, which counts as this many observations.

That is the usual ten observations for each parameter. Its effect fades as the data grow.
"""


def bin_edges(horizon: int) -> np.ndarray:
    """Bins of time: fractions of a round through the episode, then ever longer ones."""
    step = 0.25 if horizon <= 30 else 0.5
    return np.concatenate(
        [np.arange(1, horizon + 2, step), horizon + 2 * 1.5 ** np.arange(14), [np.inf]]
    )


class Design(Record):
    """Who was held out and who won, and when; and how the users' conversions vary."""

    auctions: Array  # [H, H]
    held: Array  # [H, H]
    wins: Array  # [H, H]
    exposure: Array  # [H * H, d], wins weighted by each feature
    successive: Array  # [4, H - 1]: pairs of auctions; with the first, the second, both held out
    timed_wins: Array  # [H, J], wins by the part of the round in which they came
    time_sums: Array  # [H, J], the sum of their offsets from the start of the round
    watched_wins: Array  # [H, G], wins weighted by the share of each bin that was observed
    features: Array  # [d]
    gram: Array  # [d, d]
    first: Array  # [d, G], conversions weighted by each feature
    second: Array  # [G, G], the sum of products of each user's counts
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

    def follow_up(self) -> Array:
        """The mean time for which a win is observed, up to the last bin that has a conversion."""
        edges = jnp.asarray(bin_edges(len(self.held))[:-1], self.held.dtype)
        last = jnp.where(jnp.diagonal(self.second)[:-1] > 0, edges[1:], edges[1]).max()
        rounds = jnp.arange(1, len(self.held) + 1, dtype=edges.dtype)[:, None]
        lengths = jnp.diff(jnp.clip(edges[None], rounds, jnp.maximum(last, rounds + 1)), axis=1)
        return ratio((self.watched_wins[:, :-1] * lengths).sum(), self.wins.sum(), 1.0)

    def persistence(self) -> tuple[float, float]:
        """The correlation of successive hold-outs, as a z-score and as itself."""
        pairs, first, second, both = np.asarray(self.successive, np.float64)
        pairs = np.maximum(pairs, 1)
        spread = np.sqrt(first * (1 - first / pairs) * second * (1 - second / pairs))
        excess = (both - first * second / pairs).sum()
        if spread.sum() == 0:
            return 0.0, 0.0
        return excess / np.sqrt((spread**2 / pairs).sum()), excess / spread.sum()


class Dense(NamedTuple):
    """The busiest cells, which have rows in the equations. The others share a dropped row."""

    cells: Int[Array, " k"]  # In table order.
    row_of: Int[Array, " cell"]

    @classmethod
    def of(cls, wins: Float[Array, "round gap"], features: int) -> "Dense":
        cells = jnp.asarray(np.flatnonzero(np.tri(len(wins))).astype(np.int32))
        if len(cells) > (most := max(_MAX_ROWS // features, 1)):
            cells = jnp.sort(take(cells, lax.top_k(take(wins.ravel(), cells), most)[1]))
        rows = jnp.arange(len(cells), dtype=jnp.int32)
        return cls(cells, jnp.full(wins.size, len(cells), jnp.int32).at[cells].set(rows))


class Noise(NamedTuple):
    """The mean and the covariance of a user's counts.

    Weighting by the inverse covariance lets a user's other bins, earlier ones too, absorb how often
    that user converts anyway.
    """

    mean: Float[Array, "feature bin"]
    whiten: Float[Array, "bin bin"]
    influence: Float[Array, "bin bin"]  # The inverse of the sums behind the covariance.
    poisson: Float[Array, ""]  # The weight in those sums of each count, beside its square.

    @classmethod
    def of(cls, design: Design, n: float) -> "Noise":
        root, bins = inverse_root(design.gram), len(design.second)
        explained = dot(root, design.first)
        mean = dot(root.T, explained)
        counts, pseudo = dot(design.features, mean).clip(0), float(PRIOR_COUNT * bins)
        # Shrunk towards independent Poisson counts, which keeps it invertible on little data. An
        # empty bin has the variance of one conversion, or of a hundredth of the mean bin's.
        sums = design.second - dot(explained.T, explained)
        sums += jnp.diag(pseudo * counts / n + 1 + counts.mean() / 100)
        half = solve_triangular(jnp.linalg.cholesky(sums), jnp.eye(bins), lower=True)
        return cls(mean, half * jnp.sqrt(n + pseudo), dot(half.T, half), jnp.asarray(pseudo / n))

    def surprises(self, block: Block) -> Float[Array, "episode bin"]:
        """Counts less their means, such that weights act as if fitted to the other users alone.

        A user who converts raises the variance of those very bins, and so would count for too
        little. The Sherman-Morrison formula takes that back.
        """
        counts = _counts(block)
        excess = counts - dot(_features(block), self.mean)
        own = dot(excess, self.influence)
        counted = self.poisson * counts * own
        spike = (self.poisson * counts * jnp.diagonal(self.influence)[None]).max(axis=1)
        leverage = (own * excess).sum(axis=1) + spike
        return (excess * (1 - spike[:, None]) + counted) / (1 - leverage[:, None]).clip(0.01)


def _features(block: Block) -> Float[Array, "episode feature"]:
    return block.real.astype(block.dtype)[:, None] if block.features is None else block.features.T


def _by_cell(block: Block, values: Float[Array, "round episode ..."]) -> Float[Array, "cell ..."]:
    zero = jnp.zeros((block.horizon**2, *values.shape[2:]), values.dtype)
    return add_at(zero, block.cells(), values)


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
    x, counts = _features(block), _counts(block)
    return Design(
        auctions=block.by_cell(contested),
        held=block.by_cell(held),
        wins=block.by_cell(won),
        exposure=_by_cell(block, won[..., None] * x[None]),
        successive=jnp.stack(pairs),
        timed_wins=timed.sum(axis=1),
        time_sums=(timed * offset[..., None]).sum(axis=1),
        watched_wins=dot(won, _watched_share(block)),
        features=x.sum(axis=0),
        gram=dot(x.T, x),
        first=dot(x.T, counts),
        second=dot(counts.T, counts),
        conversions=block.conversions().astype(dtype),
        dropped=block.dropped.astype(dtype),
    )


class Moments(NamedTuple):
    """Sums by dense cell, with x the user's features."""

    counts: Float[Array, "k+1 feature bin"]  # Of r x * conversions.
    wins: Float[Array, "(k+1)*(k+1) feature feature"]  # Of r x x' * won, from that round on.
    size: Float[Array, "k+1 feature feature"]  # Of r**2 x x'.

    @classmethod
    def zero(cls, block: Block, _: Design, noise: Noise, dense: Dense) -> "Moments":
        rows, (d, bins) = len(dense.cells) + 1, noise.mean.shape
        shapes = (rows, d, bins), (rows**2, d, d), (rows, d, d)
        return cls(*(jnp.zeros(shape, block.dtype) for shape in shapes))

    def add(self, block: Block, design: Design, noise: Noise, dense: Dense) -> "Moments":
        x, r = _features(block), _instrument(block, design)
        counts, squares = x[:, :, None] * noise.surprises(block)[:, None], outer(x)[None]
        rows = take(dense.row_of, block.cells())

        def add_round(h: Array, table: Array) -> Array:
            return add_at(table, row(rows, h), row(r, h)[:, None, None] * counts)

        def add_win(_: Array, win: Win, table: Array) -> Array:
            index = rows * len(self.counts) + take(dense.row_of, win.cell)[None]
            before = jnp.where(win.found[None] & (block.rounds <= win.round[None]), r, 0)
            return add_at(table, index, before[..., None, None] * squares)

        return Moments(
            lax.fori_loop(np.int32(0), np.int32(block.horizon), add_round, self.counts),
            block.fold_wins(block.win_bits, add_win, self.wins),
            add_at(self.size, rows, r[..., None, None] ** 2 * squares),
        )


class Fitted(NamedTuple):
    """What gives each auction's part in the total's error, at one delay."""

    beta: Float[Array, "cell feature"]
    influence: Float[Array, "cell feature"]  # The total's derivative in each cell's equation.
    weights: Float[Array, "round bin"]  # Of the counts, in the equations of a round's cells.
    overlap: Float[Array, "round round"]  # What one conversion of a later win adds to those.


class Residuals(NamedTuple):
    first: Float[Array, "cell feature"]  # The sum of r**2 * residual.
    second: Float[Array, "cell feature feature"]  # Of the squares of r * residual.
    by_auction: Float[Array, ""]  # The total's variance, if auctions were independent.
    by_user: Float[Array, ""]  # Its variance, clustered by user.


def residuals(
    block: Block, design: Design, noise: Noise, fitted: Fitted, first: Array
) -> Residuals:
    """`first` is that of an earlier pass, which centres each cell."""
    x, r, cells = _features(block)[None], _instrument(block, design)[..., None], block.cells()
    caused = jnp.where(block.won, (take(fitted.beta, cells) * x).sum(axis=2), 0)
    residual = dot(fitted.weights, noise.surprises(block).T) - dot(fitted.overlap, caused)

    inverse = take(ratio(1.0, design.instrument_variance()).reshape(-1, 1), cells)
    score = r * (residual[..., None] * x - take(first, cells) * inverse)
    # An auction draws its cell's mean towards itself. The HC2 correction undoes that leverage.
    corrected = score * lax.rsqrt(jnp.maximum(1 - r**2 * inverse, 0.01))
    error = (take(fitted.influence, cells) * corrected).sum(axis=2)
    return Residuals(
        _by_cell(block, r * score),
        _by_cell(block, outer(corrected)),
        (error**2).sum(),
        (error.sum(axis=0) ** 2).sum(),
    )
