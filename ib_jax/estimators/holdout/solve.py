"""Randomised hold-outs as an instrument for wins.

Let r be an auction's "not held out", less its cell's mean. It is independent of the user's type
and past, so for each cell p and each bin m of time from that round on,

    sum r * conversions[m] = sum over later cells q, and p, of (sum r * won[q]) beta[q] seen[q, m]

up to noise with mean 0, where `seen` is the share of q's conversions that fall in the bin. The
right side includes later wins, since a hold-out changes the later gaps. Given the delay, each cell
contributes one weighted sum of these equations, and the system is triangular in beta. The delay
minimises what is left of each round's equations.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.sharding import Mesh

from ib_jax._core import checks
from ib_jax._core.blocks import Block
from ib_jax._core.compile import tuned_jit
from ib_jax._core.descent import Search, descend
from ib_jax._core.numerics import dot, ratio, take
from ib_jax.delays import Delay, seen_by
from ib_jax.episodes import Episodes, check_episodes
from ib_jax.estimators.estimate import Covariance, Estimate, cell_fields
from ib_jax.estimators.free_delay import FreeDelay, starting_delay
from ib_jax.estimators.holdout.sums import (
    Design,
    Moments,
    bin_edges,
    design_sums,
    moment_sums,
    residual_variances,
)
from ib_jax.estimators.likelihood.information import dense_cells, invert

# With no effect the delay is undetermined, and a looser prior would let it chase the noise.
_SPREAD = 1.0


def fit_holdout(episodes: Episodes, delay: str | Delay = "exponential") -> Estimate:
    """Estimate beta, of either sign, from auctions that were sat out at random.

    Unlike `fit` and `pamm`, it stays right when prices and organic conversions share a hidden
    cause. Each auction must be held out independently, with a chance that depends at most on its
    round. `delay` is as in `fit`.
    """
    check_episodes(episodes)
    if episodes._blocks.held_out is None:
        raise ValueError(
            "episodes: they record no hold-outs. Pass held_out to Episodes.from_events, or "
            "holdout to ib.simulate; without random hold-outs, use ib.fit."
        )
    start = starting_delay(episodes, delay)
    design = design_sums(episodes._blocks, episodes._mesh)
    if not checks.is_traced(design):
        _check_randomised(design)
    return _solve(episodes._blocks, design, start, episodes._mesh)


def _check_randomised(design: Design) -> None:
    if np.asarray(design.held).sum() == 0:
        raise ValueError("held_out: no auction was held out. Without hold-outs, use ib.fit.")
    z, correlation = design.persistence()
    if abs(z) > 5 and abs(correlation) > 0.02:
        raise ValueError(
            f"held_out: a user's successive hold-outs are correlated ({correlation:.2f}), "
            "as when whole users are held out. fit_holdout needs each auction held out "
            "independently; use ib.fit."
        )


class _Equations:
    """The estimating equations, over the K dense cells and G bins of time."""

    def __init__(self, design: Design, moments: Moments, cells: Array, free: FreeDelay) -> None:
        horizon = len(design.held)
        self.design, self.moments, self.free = design, moments, free
        self.edges = jnp.asarray(bin_edges(horizon), moments.counts.dtype)
        self.round = cells // horizon
        self.member = (self.round[None] == jnp.arange(horizon)[:, None]).astype(self.edges.dtype)
        self.size = take(design.instrument_variance().ravel(), cells)
        self.usable = (self.size > 0) & (jnp.diagonal(moments.wins) > 0)
        self.wins = jnp.where(self.usable[:, None] & self.usable[None], moments.wins, 0)
        # Weighting by the inverse covariance of the counts lets a user's other bins, earlier ones
        # too, absorb how often that user converts anyway.
        self.whiten = solve_triangular(
            jnp.linalg.cholesky(moments.covariance), jnp.eye(len(self.edges) - 1), lower=True
        )
        self.counts = jnp.where(self.usable[:, None], dot(moments.counts, self.whiten.T), 0)
        self.round_se = jnp.sqrt(dot(self.member, jnp.where(self.usable, self.size, 0)))

    def seen(self, offsets: Array) -> Array:
        """[H, G], whitened: the share of a round's conversions that each bin sees."""
        design, delay = self.design, self.free.build(offsets)
        rounds = jnp.arange(len(design.held))[:, None, None]
        lag = self.edges[None, None] - design.win_times()[:, :, None]
        mass = jnp.diff(seen_by(delay, lag, rounds), axis=-1)
        weight = ratio(design.timed_wins, design.timed_wins.sum(axis=1, keepdims=True))
        return dot((weight[:, :, None] * mass).sum(axis=1) * design.watched(), self.whiten.T)

    def system(self, seen: Array) -> tuple[Array, Array]:
        """The upper triangular matrix and the right side that determine beta."""
        overlap = dot(seen, seen.T)
        matrix = self.wins * overlap[self.round[:, None], self.round[None]]
        matrix += jnp.diag(jnp.diagonal(matrix) <= 0)
        return matrix, (self.counts * take(seen, self.round)).sum(axis=1)

    def beta(self, offsets: Array) -> Array:
        return solve_triangular(*self.system(self.seen(offsets)))

    def residual(self, offsets: Array) -> Array:
        """[H * G], each round's equations, with unit variance."""
        fitted = self.beta(offsets)[:, None] * take(self.seen(offsets), self.round)
        excess = dot(self.member, self.counts) - dot(dot(self.member, self.wins), fitted)
        return ratio(excess, self.round_se[:, None]).ravel()


def _fit_delay(equations: _Equations) -> tuple[Array, Array]:
    prior = equations.free.prior(_SPREAD)

    def objective(offsets: Array) -> Array:
        return ((equations.residual(offsets) ** 2).sum() + dot(offsets, dot(prior, offsets))) / 2

    def stage(carry: Any) -> Any:
        count, search, _ = carry
        curvature = (jax.jacfwd(equations.residual)(search.x) ** 2).sum(axis=0) + jnp.diagonal(
            prior
        )
        reach = jnp.full_like(search.x, 0.5)
        search = descend(jax.value_and_grad(objective), search, curvature, reach, 20, 1e-6)
        return count + 1, search, jnp.all(search.gradient**2 < 0.05**2 * curvature)

    start = jnp.int32(0), Search.start(jnp.zeros(len(prior), prior.dtype)), jnp.bool_(False)
    _, search, converged = lax.while_loop(lambda c: (c[0] < 30) & ~c[2], stage, start)
    return search.x, converged & jnp.isfinite(search.value)


@tuned_jit(3)
def _solve(blocks: Block, design: Design, start: Delay, mesh: Mesh | None) -> Estimate:
    horizon, free = len(design.held), FreeDelay(start)
    cells, row_of = dense_cells(design.wins)
    equations = _Equations(
        design, moment_sums(blocks, mesh, design, row_of, len(cells)), cells, free
    )
    offsets, converged = _fit_delay(equations)
    seen = equations.seen(offsets)
    matrix, _ = equations.system(seen)

    def spread(dense: Array) -> Array:
        return jnp.zeros(horizon**2, dense.dtype).at[cells].set(dense).reshape(horizon, horizon)

    beta = spread(equations.beta(offsets))
    # Cells' equations are uncorrelated. Each has its own variance, since the types mix differently.
    expected = equations.size * take((seen**2).sum(axis=1), equations.round)
    measured = residual_variances(
        blocks, mesh, design, beta, dot(seen, equations.whiten), dot(seen, seen.T)
    )
    # Ten auctions' worth of the pooled variance, for cells too small to measure their own.
    noise = take(measured.ravel(), cells) * equations.size + 10 * expected
    noise = jnp.where(equations.usable, noise / (equations.size + 10), 0)
    inverse = solve_triangular(matrix, jnp.eye(len(cells), dtype=matrix.dtype))

    # The delay's error is `response` times the rounds' noise, and it moves beta by `carried`.
    jacobian = jax.jacfwd(equations.residual)(offsets)
    delay_covariance, determined = invert(dot(jacobian.T, jacobian) + free.prior(_SPREAD))
    response = -dot(delay_covariance, jacobian.T).reshape(free.size, horizon, -1)
    direct = (response * ratio(seen, equations.round_se[:, None])[None]).sum(axis=2)
    link = dot(
        inverse,
        (take(direct.T, equations.round) * equations.size[:, None]) * equations.usable[:, None],
    )
    carried = jax.jacfwd(equations.beta)(offsets)
    cross = dot(link, carried.T)
    dense = dot(inverse * noise[None], inverse.T) + dot(dot(carried, delay_covariance), carried.T)
    covariance = Covariance(cells, dense + cross + cross.T, jnp.zeros_like(beta))

    whole = (design.dropped == 0) & (design.conversions > 0)
    known = spread(equations.usable & (expected > 0)) & whole
    fields = cell_fields(beta, covariance.diagonal(), known)
    share = jnp.where(fields["identified"], design.wins, 0) / blocks.size.sum()
    errors = jnp.where(determined & whole, jnp.sqrt(jnp.diagonal(delay_covariance)), jnp.inf)
    return Estimate(
        **fields,
        wins=design.wins,
        delay=free.build(offsets),
        delay_se=free.standard_errors(offsets, errors),
        effect=(share * fields["beta"]).sum(),
        effect_se=jnp.where(share.any(), jnp.sqrt(covariance.variance(share)), jnp.inf),
        converged=converged & (design.dropped == 0),
        _covariance=covariance,
    )
