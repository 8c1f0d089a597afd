"""Randomised hold-outs as an instrument for wins.

Let r be an auction's "not held out", less its cell's mean. It is independent of the user's type,
features x and past, so for each cell p and each bin m of time from that round on,

    sum r x conversions[m] = sum over q from p on of (sum r x x' won[q]) beta[q] seen[q, m]

up to noise with mean 0, where `seen` is the share of q's conversions that fall in the bin. The
right side includes later wins, since a hold-out changes the later gaps. Given the delay, each cell
contributes one weighted sum of these equations for each feature, and the system is triangular in
beta. The delay minimises what is left of each round's equations.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Bool, Float

from ib_jax._core.numerics import ratio
from ib_jax._core.xla import dot, take
from ib_jax.delays import seen_by
from ib_jax.estimators.free_delay import FreeDelay
from ib_jax.estimators.holdout.sums import Design, Moments, Noise, bin_edges, outer
from ib_jax.estimators.likelihood.information import invert


def by_block(blocks: Float[Array, "k feature feature"], rows: Float[Array, "row ..."]) -> Array:
    """The product with a block diagonal matrix."""
    split = rows.reshape(len(blocks), 1, blocks.shape[1], rows.size // len(rows))
    return (blocks[..., None] * split).sum(axis=2).reshape(rows.shape)


def _inverse_root(matrix: Array) -> Array:
    """Of the Cholesky factor. A row of zeros counts as one of the identity."""
    diagonal = jnp.diagonal(matrix)
    lower = jnp.linalg.cholesky(matrix + jnp.diag(jnp.where(diagonal > 0, 1e-5 * diagonal, 1)))
    return solve_triangular(lower, jnp.eye(len(matrix), dtype=matrix.dtype), lower=True)


def _novelty(gram: Float[Array, "feature feature"], least: Array) -> Float[Array, " feature"]:
    """The share of each feature that the earlier ones leave, or 0 if that is below `least`."""

    def eliminate(rest: Array, k: Array) -> tuple[Array, Array]:
        share = ratio(rest[k, k], gram[k, k])
        new = share > least[k]
        return rest - jnp.where(new, ratio(outer(rest[k]), rest[k, k]), 0), jnp.where(new, share, 0)

    return lax.scan(eliminate, gram, jnp.arange(len(gram)))[1]


class Slopes(NamedTuple):
    """In the delay's offsets, with beta solved for again."""

    residual: Float[Array, "equation*bin offset"]
    beta: Float[Array, "row offset"]


class Equations:
    """Over G bins of time, with a row for each feature of each dense cell."""

    def __init__(
        self, design: Design, noise: Noise, moments: Moments, cells: Array, free: FreeDelay
    ) -> None:
        horizon, (k, d), dtype = len(design.held), moments.size[:-1].shape[:2], noise.mean.dtype
        self.design, self.whiten, self.cells, self.free = design, noise.whiten, cells, free
        self.round = jnp.repeat(cells // horizon, d)
        self.member = jax.nn.one_hot(self.round, horizon, dtype=dtype)

        # Where a cell's winners have collinear features, the first of these stand for the rest.
        own = moments.wins[:: k + 2][:-1]
        least = jnp.minimum(_novelty(design.gram, jnp.zeros(d, dtype)) / 4, 1e-3)
        usable = jax.vmap(_novelty, (0, None))(own, least) > 0
        merged = (~usable & (jnp.diagonal(own, axis1=1, axis2=2) > 0)).any(axis=1, keepdims=True)
        self.usable, self.distinct = usable.ravel(), (usable & ~merged).ravel()
        self.own_inverse = jax.vmap(invert)(jnp.where(outer(usable), own, 0))[0]
        self.size = jnp.where(outer(usable), moments.size[:-1], 0)
        wins = moments.wins.reshape(k + 1, k + 1, d, d)[:-1, :-1].swapaxes(1, 2)
        self.wins = jnp.where(outer(self.usable), wins.reshape(k * d, k * d), 0)
        self.triangle = by_block(self.own_inverse, self.wins)
        counts = dot(moments.counts[:-1].reshape(k * d, -1), self.whiten.T)
        self.counts = jnp.where(self.usable[:, None], counts, 0)

        # `pool` adds up each round's equations, to ones that are independent with unit variance.
        sizes = dot(self.member[::d].T, self.size.reshape(k, -1)).reshape(horizon, d, d)
        self.root = jax.vmap(_inverse_root)(sizes)
        pool = self.member[::d].T[:, None, :, None] * self.root[:, :, None, :]
        self.pool = pool.reshape(horizon * d, k * d)
        self.round_counts, self.round_wins = dot(self.pool, self.counts), dot(self.pool, self.wins)

        # The beta that is nearest to an effect of 1 for every win.
        held = ratio(design.held, design.auctions).reshape(-1, 1)
        self.even = by_block(self.own_inverse, self.rows(design.exposure * held))

    def rows(self, table: Float[Array, "cell feature"]) -> Float[Array, " row"]:
        return take(table, self.cells).ravel()

    def spread(self, rows: Float[Array, " row"]) -> Float[Array, "cell feature"]:
        table = jnp.zeros(self.design.exposure.shape, rows.dtype)
        return table.at[self.cells].set(rows.reshape(len(self.cells), -1))

    def by_feature(
        self, weights: Float[Array, "equation bin"]
    ) -> Float[Array, "feature round bin"]:
        """Weights on the pooled equations, as weights on the plain ones."""
        return by_block(self.root.mT, weights).reshape(*self.root.shape[:2], -1).swapaxes(0, 1)

    def seen(self, offsets: Array) -> Float[Array, "round bin"]:
        """Whitened: the share of a round's conversions that each bin sees."""
        design, delay, horizon = self.design, self.free.build(offsets), len(self.design.held)
        edges = jnp.asarray(bin_edges(horizon), self.whiten.dtype)
        lag = edges[None, None] - design.win_times()[:, :, None]
        mass = jnp.diff(seen_by(delay, lag, jnp.arange(horizon)[:, None, None]), axis=-1)
        weight = ratio(design.timed_wins, design.timed_wins.sum(axis=1, keepdims=True))
        return dot((weight[:, :, None] * mass).sum(axis=1) * design.watched(), self.whiten.T)

    def known(self, seen: Array) -> Bool[Array, " row"]:
        return self.usable & take((seen**2).sum(axis=1) > 0, self.round)

    def exposure(self, seen: Array) -> Float[Array, " row"]:
        """What beta is multiplied by in the total effect."""
        return jnp.where(self.known(seen), self.rows(self.design.exposure), 0)

    def caused(self, wins: Array, beta: Array) -> Float[Array, "equation round"]:
        """The conversions of each round's wins, in each equation."""
        return dot(wins * beta[None], self.member)

    def solve(self, seen: Array, right: Array, transposed: bool = False) -> Array:
        """The change in beta for this change in the cells' weighted sums."""
        matrix = self.triangle * dot(seen, seen.T)[self.round[:, None], self.round[None]]
        matrix += jnp.diag(jnp.diagonal(matrix) <= 0).astype(matrix.dtype)
        if transposed:
            return by_block(self.own_inverse, solve_triangular(matrix, right, trans="T"))
        return solve_triangular(matrix, by_block(self.own_inverse, right))

    def beta(self, seen: Array) -> Float[Array, " row"]:
        """A step from the solution has its derivative, and needs none of the large matrix."""
        fixed, sums = lax.stop_gradient(seen), (self.counts * take(seen, self.round)).sum(axis=1)
        beta = self.solve(fixed, lax.stop_gradient(sums))
        explained = self.caused(self.wins, beta) * take(dot(seen, seen.T), self.round)
        return beta + self.solve(fixed, sums - explained.sum(axis=1))

    def left(self, seen: Array, beta: Array) -> Float[Array, " equation*bin"]:
        """What is left of the pooled equations."""
        return (self.round_counts - self.signal(seen, beta)).ravel()

    def slopes(self, offsets: Array, beta: Float[Array, " row"]) -> Slopes:
        """Of `left` and `beta`, on counts that `beta` explains exactly."""
        seen = self.seen(offsets)
        by_cell, by_round = self.caused(self.wins, beta), self.caused(self.round_wins, beta)

        def respond(change: Float[Array, "round bin"]) -> Slopes:
            more = (by_cell * take(dot(seen, change.T), self.round)).sum(axis=1)
            less = self.solve(seen, more)
            left = self.signal(seen, less) - dot(by_round, change)
            return Slopes(left.ravel(), -less)

        return jax.vmap(respond, 2, 1)(jax.jacfwd(self.seen)(offsets))

    def signal(self, seen: Array, beta: Array) -> Float[Array, "equation bin"]:
        """The pooled counts that `beta` implies. Their norm is a z-score."""
        return dot(self.caused(self.round_wins, beta), seen)

    def scaled(self, seen: Array, beta: Array) -> Float[Array, "equation bin"]:
        """The `signal` of the multiple of `beta` that fits best."""
        signal = self.signal(seen, beta)
        return signal * ratio((signal * self.round_counts).sum(), (signal**2).sum())

    def misfit(self, seen: Array, pattern: Float[Array, " row"]) -> Float[Array, ""]:
        """Minus twice the log-likelihood, if the rounds scatter about a multiple of `pattern`.

        Left wholly free, weak effects would choose whichever delay had the most noise.
        """
        free = (self.left(seen, self.beta(seen)) ** 2).sum()
        scatter = ((self.round_counts - self.scaled(seen, pattern)) ** 2).sum() - free
        chance = 1.5 * len(self.pool)
        beyond = jnp.log(jnp.maximum(scatter / chance, 1))
        return free + jnp.minimum(scatter, chance) + chance * beyond

    def pattern(self, seen: Array, beta: Array, z: float) -> Float[Array, " row"]:
        """The mean of `beta` at each gap, plus an even effect of `z` standard errors.

        It is scaled to `z` standard errors in each round.
        """

        def unit(beta: Array) -> Array:
            return ratio(beta, jnp.linalg.norm(self.signal(seen, beta)))

        h, gap = jnp.divmod(self.cells, len(seen))
        group = jnp.where(gap == h, len(seen) - 1, gap)
        sums = by_block(self.size, beta).reshape(len(group), -1)
        size, sums = (jax.ops.segment_sum(x, group, len(seen)) for x in (self.size, sums))
        means = by_block(jax.vmap(invert)(size)[0], sums.ravel()).reshape(sums.shape)
        away = jnp.where(dot(self.exposure(seen), beta) < 0, -z, z)
        return z * len(seen) ** 0.5 * unit(take(means, group).ravel() + away * unit(self.even))
