"""Randomised hold-outs as an instrument for wins.

Let r be an auction's "not held out", less its cell's mean. It is independent of the user's type,
features x and past, so for each cell p and each bin m of time from that round on,

    sum r x conversions[m] = sum over q from p on of (sum r x x' won[q]) beta[q] seen[q, m]

up to noise with mean 0, where `seen` is the share of q's conversions that fall in the bin. The
right side includes later wins, since a hold-out changes the later gaps. Given the delay, each cell
contributes one weighted sum of these equations for each feature, and the system is triangular in
beta. What is then left of each round's equations is the evidence on the delay.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Bool, Float

from ib_jax._core.numerics import ratio
from ib_jax._core.xla import dot, take
from ib_jax.delays import Delay, seen_by
from ib_jax.estimators.holdout.algebra import by_block, inverse_root, outer
from ib_jax.estimators.holdout.sums import Design, Moments, Noise, bin_edges
from ib_jax.estimators.random_effects import integrate_departures

Seen = Float[Array, "round bin"]
Pooled = Float[Array, "round feature bin"]


def norms(seen: Seen) -> Float[Array, "round 1"]:
    """Each round's visibility: the length of its row, with a finite gradient at 0."""
    squares = (seen**2).sum(axis=1, keepdims=True)
    return jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0)


class Equations:
    """Over G bins of time, with a row for each feature of each dense cell."""

    def __init__(self, design: Design, noise: Noise, moments: Moments, cells: Array) -> None:
        horizon, (k, d), dtype = len(design.held), moments.size[:-1].shape[:2], noise.mean.dtype
        self.design, self.whiten, self.cells = design, noise.whiten, cells
        self.round = jnp.repeat(cells // horizon, d)
        self.member = jax.nn.one_hot(self.round, horizon, dtype=dtype)

        # Where a cell's winners have collinear features, the first of these stand for the rest.
        own = moments.wins[:: k + 2][:-1]
        root = jax.vmap(inverse_root)(own)
        usable = jnp.diagonal(root, axis1=1, axis2=2) > 0
        merged = (~usable & (jnp.diagonal(own, axis1=1, axis2=2) > 0)).any(axis=1, keepdims=True)
        self.usable, self.distinct = usable.ravel(), (usable & ~merged).ravel()
        self.own, self.own_inverse = jnp.where(outer(usable), own, 0), dot(root.mT, root)
        self.size = jnp.where(outer(usable), moments.size[:-1], 0)
        wins = moments.wins.reshape(k + 1, k + 1, d, d)[:-1, :-1].swapaxes(1, 2)
        self.wins = jnp.where(outer(self.usable), wins.reshape(k * d, k * d), 0)
        self.triangle = by_block(self.own_inverse, self.wins)
        counts = dot(moments.counts[:-1].reshape(k * d, -1), self.whiten.T)
        self.counts = jnp.where(self.usable[:, None], counts, 0)

        # `pool` adds up each round's equations, to ones that are independent with unit variance.
        sizes = dot(self.member[::d].T, self.size.reshape(k, -1)).reshape(horizon, d, d)
        pool = self.member[::d].T[:, None, :, None] * jax.vmap(inverse_root)(sizes)[:, :, None, :]
        pool = pool.reshape(horizon * d, k * d)
        self.round_counts = dot(pool, self.counts).reshape(horizon, d, -1)
        self.round_wins = dot(pool, self.wins)
        self.rank = (pool != 0).any(axis=1).sum().astype(dtype)

        # The same pooling by gap, with first impressions as one more gap.
        h, gap = jnp.divmod(cells, horizon)
        self.gap = jnp.where(gap == h, horizon - 1, gap)
        size, own = (jax.ops.segment_sum(x, self.gap, horizon) for x in (self.size, self.own))
        self.gap_root, root = jax.vmap(inverse_root)(size), jax.vmap(inverse_root)(own)
        # This turns a gap's z-scores into its beta, and `level` is the z-scores of an even effect.
        self.gap_inverse = dot(dot(root.mT, root), dot(size, self.gap_root.mT))
        held = ratio(design.held, design.auctions).reshape(-1, 1)
        self.level = self._by_gap(jnp.where(self.usable, self.rows(design.exposure * held), 0))

    def _by_gap(self, sums: Float[Array, " row"]) -> Float[Array, " gap*feature"]:
        """The cells' sums, pooled by gap as z-scores."""
        by_cell = sums.reshape(len(self.cells), -1)
        by_gap = jax.ops.segment_sum(by_cell, self.gap, len(self.gap_root))
        return by_block(self.gap_root, by_gap.ravel())

    def rows(self, table: Float[Array, "cell feature"]) -> Float[Array, " row"]:
        return take(table, self.cells).ravel()

    def spread(self, rows: Float[Array, " row"]) -> Float[Array, "cell feature"]:
        table = jnp.zeros(self.design.exposure.shape, rows.dtype)
        return table.at[self.cells].set(rows.reshape(len(self.cells), -1))

    def seen(self, delay: Delay) -> Seen:
        """Whitened: the share of a round's conversions that each bin sees."""
        design, horizon = self.design, len(self.design.held)
        edges = jnp.asarray(bin_edges(horizon), self.whiten.dtype)
        lag = edges[None, None] - design.win_times()[:, :, None]
        mass = jnp.diff(seen_by(delay, lag, jnp.arange(horizon)[:, None, None]), axis=-1)
        weight = ratio(design.timed_wins, design.timed_wins.sum(axis=1, keepdims=True))
        return dot((weight[:, :, None] * mass).sum(axis=1) * design.watched(), self.whiten.T)

    def known(self, seen: Seen) -> Bool[Array, " row"]:
        return self.usable & take((seen**2).sum(axis=1) > 0, self.round)

    def exposure(self, seen: Seen) -> Float[Array, " row"]:
        """What beta is multiplied by in the total effect."""
        return jnp.where(self.known(seen), self.rows(self.design.exposure), 0)

    def caused(self, wins: Array, beta: Array) -> Float[Array, "equation round"]:
        """The conversions of each round's wins, in each equation."""
        return dot(wins * beta[None], self.member)

    def solve(self, seen: Seen, right: Array, transposed: bool = False) -> Array:
        """The change in beta for this change in the cells' weighted sums."""
        matrix = self.triangle * dot(seen, seen.T)[self.round[:, None], self.round[None]]
        matrix += jnp.diag(jnp.diagonal(matrix) <= 0).astype(matrix.dtype)
        if transposed:
            return by_block(self.own_inverse, solve_triangular(matrix, right, trans="T"))
        return solve_triangular(matrix, by_block(self.own_inverse, right))

    def beta(self, seen: Seen) -> Float[Array, " row"]:
        """A step from the solution has its derivative, and needs none of the large matrix."""
        fixed, sums = lax.stop_gradient(seen), (self.counts * take(seen, self.round)).sum(axis=1)
        beta = self.solve(fixed, lax.stop_gradient(sums))
        explained = self.caused(self.wins, beta) * take(dot(seen, seen.T), self.round)
        return beta + self.solve(fixed, sums - explained.sum(axis=1))

    def signal(self, seen: Seen, beta: Array) -> Pooled:
        """The pooled counts that `beta` implies."""
        return dot(self.caused(self.round_wins, beta), seen).reshape(self.round_counts.shape)

    def common_residual(self, seen: Seen, beta: Array) -> Pooled:
        """What is left of the pooled equations if the rounds' wins are equally visible.

        A hold-out lengthens later gaps, so the equations also depend on how the effect differs by
        gap. Those differences are taken from `beta`, and shrunk by the James-Stein rule.
        """
        visibility = take(norms(seen)[:, 0], self.round)
        sums, level = self._by_gap(by_block(self.own, beta * visibility)), self.level
        differences = sums - level * ratio(dot(level, sums), dot(level, level))
        # Each feature is shrunk alone, or many idle ones would hide one that matters.
        by_feature = differences.reshape(len(seen), -1)
        freedom = (jnp.diagonal(self.gap_root, axis1=1, axis2=2) > 0).sum(axis=0) - 1
        shrinkage = integrate_departures((by_feature**2).sum(axis=0), freedom)[0]
        differences = (by_feature * (1 - shrinkage[None])).ravel()

        def signal(z_scores: Array) -> Array:
            effects = by_block(self.gap_inverse, z_scores).reshape(len(seen), -1)
            return self.signal(seen, ratio(take(effects, self.gap).ravel(), visibility))

        left, even = self.round_counts - signal(differences), signal(level)
        return left - even * ratio((even * left).sum(), (even**2).sum())

    def noise(self, seen: Seen) -> Float[Array, "k feature feature"]:
        """The covariance of each cell's weighted sums, if all users' counts varied alike."""
        squares = take((seen**2).sum(axis=1), self.cells // len(seen))
        return self.size * squares[:, None, None]

    def influence(self, seen: Seen, timing: Pooled) -> Float[Array, " row"]:
        """The derivative of the total in each of the cells' weighted sums.

        `timing` is its derivative in the pooled residuals, by way of the delay. Beta moves those.
        """
        overlap = dot(timing.reshape(len(self.round_wins), -1), seen.T)
        indirect = (self.round_wins * take(overlap.T, self.round).T).sum(axis=0)
        return self.solve(seen, self.exposure(seen) - indirect, transposed=True)
