"""Randomised hold-outs as an instrument for wins.

Let r be an auction's "not held out", less its cell's mean. It is independent of the user's type
and past, so for each cell p and each bin m of time from that round on,

    sum r * conversions[m] = sum over later cells q, and p, of (sum r * won[q]) beta[q] seen[q, m]

up to noise with mean 0, where `seen` is the share of q's conversions that fall in the bin. The
right side includes later wins, since a hold-out changes the later gaps. Given the delay, each cell
contributes one weighted sum of these equations, and the system is triangular in beta. The delay
minimises what is left of each round's equations.

The hold-outs are independent, yet the cells' equations are not: a user whom ads move more than
others leaves a positive r * residual in every round. So the effect's variance is clustered by user.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Bool, Float, Int

from ib_jax._core import checks
from ib_jax._core.descent import Point, Search, advance
from ib_jax._core.numerics import ratio
from ib_jax._core.schedule import Blocks, add_up, program
from ib_jax._core.xla import dot, take, tuned_jit
from ib_jax.delays import Delay, seen_by
from ib_jax.episodes import Episodes, check_episodes
from ib_jax.estimators.estimate import Covariance, Estimate, cell_fields
from ib_jax.estimators.free_delay import FreeDelay, starting_delay
from ib_jax.estimators.holdout.sums import (
    Design,
    Fitted,
    Moments,
    MomentSums,
    Residuals,
    bin_edges,
    design_sums,
    moments,
    residuals,
)
from ib_jax.estimators.likelihood.information import Dense, invert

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
    design = checks.to_device(add_up(design_sums, episodes._stack))
    if not checks.is_traced(design):
        _check_randomised(design)
    return _solve(episodes._stack, design, start, float(episodes.num_episodes))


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
        self.design, self.cells, self.free = design, cells, free
        self.edges = jnp.asarray(bin_edges(horizon), moments.counts.dtype)
        self.round = cells // horizon
        self.member = jax.nn.one_hot(self.round, horizon, dtype=self.edges.dtype, axis=0)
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

    def spread(self, dense: Float[Array, " k"]) -> Float[Array, "round gap"]:
        table = jnp.zeros(self.design.held.size, dense.dtype).at[self.cells].set(dense)
        return table.reshape(self.design.held.shape)

    def seen(self, offsets: Array) -> Array:
        """[H, G], whitened: the share of a round's conversions that each bin sees."""
        design, delay = self.design, self.free.build(offsets)
        rounds = jnp.arange(len(design.held))[:, None, None]
        lag = self.edges[None, None] - design.win_times()[:, :, None]
        mass = jnp.diff(seen_by(delay, lag, rounds), axis=-1)
        weight = ratio(design.timed_wins, design.timed_wins.sum(axis=1, keepdims=True))
        return dot((weight[:, :, None] * mass).sum(axis=1) * design.watched(), self.whiten.T)

    def known(self, seen: Array) -> Bool[Array, " k"]:
        return self.usable & take((seen**2).sum(axis=1) > 0, self.round)

    def system(self, seen: Array) -> tuple[Array, Array]:
        """The upper triangular matrix and the right side that determine beta."""
        overlap = dot(seen, seen.T)
        matrix = self.wins * overlap[self.round[:, None], self.round[None]]
        matrix += jnp.diag(jnp.diagonal(matrix) <= 0).astype(matrix.dtype)
        return matrix, (self.counts * take(seen, self.round)).sum(axis=1)

    def beta(self, offsets: Array) -> Array:
        return solve_triangular(*self.system(self.seen(offsets)))

    def residual(self, offsets: Array) -> Array:
        """[H * G], each round's equations, with unit variance."""
        fitted = self.beta(offsets)[:, None] * take(self.seen(offsets), self.round)
        excess = dot(self.member, self.counts) - dot(dot(self.member, self.wins), fitted)
        return ratio(excess, self.round_se[:, None]).ravel()


class _Stage(NamedTuple):
    number: Int[Array, ""]
    search: Search
    converged: Bool[Array, ""]


class _Solution(NamedTuple):
    offsets: Float[Array, " offset"]
    converged: Bool[Array, ""]
    fitted: Fitted


@program
def _solve(blocks: Blocks, design: Design, start: Delay, num_episodes: float) -> Estimate:
    dense = _dense(design.wins)
    sums = add_up(MomentSums.add, blocks, design, dense, zero=MomentSums.zero)
    given = design, sums, dense.cells, start, num_episodes
    found = _fit_delay(*given)
    rough = add_up(residuals, blocks, design, found.fitted, jnp.zeros_like(design.held))
    left = add_up(residuals, blocks, design, found.fitted, _means(rough, design))
    return _finish(*given, found, left)


_dense, _means = jax.jit(Dense.of), jax.jit(Residuals.means)


@tuned_jit
def _fit_delay(design: Design, sums: MomentSums, cells: Array, start: Delay, n: float) -> _Solution:
    equations = _Equations(design, moments(sums, n), cells, FreeDelay(start))
    prior = equations.free.prior(_SPREAD)
    reach = jnp.full(len(prior), 0.5, prior.dtype)

    def objective(offsets: Array) -> Array:
        return ((equations.residual(offsets) ** 2).sum() + dot(offsets, dot(prior, offsets))) / 2

    def run_stage(last: _Stage) -> _Stage:
        jacobian = jax.jacfwd(equations.residual)(last.search.x)
        curvature = (jacobian**2).sum(axis=0) + jnp.diagonal(prior)

        def step(search: Search) -> Search:
            found = Point(*jax.value_and_grad(objective)(search.trial), curvature, -reach, reach)
            return advance(search, found)

        def going(search: Search) -> Array:
            return (search.spent == 0) | ((search.spent < 20) & (search.gain > 1e-6))

        search = lax.while_loop(going, step, last.search._replace(spent=jnp.int32(0)))
        return _Stage(last.number + 1, search, jnp.all(search.at.gradient**2 < 0.05**2 * curvature))

    first = _Stage(jnp.int32(0), Search.start(jnp.zeros_like(reach)), jnp.bool_(False))
    _, search, converged = lax.while_loop(
        lambda at: (at.number < 30) & ~at.converged, run_stage, first
    )
    seen, beta = equations.seen(search.x), equations.spread(equations.beta(search.x))
    converged &= jnp.isfinite(search.at.value)
    share = jnp.where(equations.known(seen), take(design.wins.ravel(), cells), 0) / n
    pull = equations.spread(solve_triangular(equations.system(seen)[0], share, trans="T"))
    fitted = Fitted(beta, dot(seen, equations.whiten), dot(seen, seen.T), pull)
    return _Solution(search.x, converged, fitted)


@tuned_jit
def _finish(
    design: Design,
    sums: MomentSums,
    cells: Array,
    start: Delay,
    n: float,
    found: _Solution,
    left: Residuals,
) -> Estimate:
    horizon, free, offsets = len(design.held), FreeDelay(start), found.offsets
    beta, pull = found.fitted.beta, found.fitted.pull
    equations = _Equations(design, moments(sums, n), cells, free)
    seen = equations.seen(offsets)
    matrix, _ = equations.system(seen)
    # Each cell's equation has its own variance, since the types mix differently.
    expected = equations.size * take((seen**2).sum(axis=1), equations.round)
    # Ten auctions' worth of the pooled variance, for cells too small to measure their own.
    noise = take(left.second.ravel(), cells) * equations.size + 10 * expected
    noise = jnp.where(equations.usable, noise / (equations.size + 10), 0)
    inverse = solve_triangular(matrix, jnp.eye(len(cells), dtype=matrix.dtype))
    # What a user's auctions share moves all the cells together, each as it moves with the effect.
    # An estimate below nothing is mostly the noise of few users, and must not narrow an interval.
    pulled = noise * take(pull.ravel(), cells)
    along, excess = dot(inverse, pulled), jnp.maximum(left.design_effect(pull) - 1, 0)
    shared = jnp.outer(along, along) * ratio(excess, dot(pulled, take(pull.ravel(), cells)))

    # The delay's error is `response` times the rounds' noise, and it moves beta by `carried`.
    jacobian = jax.jacfwd(equations.residual)(offsets)
    delay_covariance, determined = invert(dot(jacobian.T, jacobian) + free.prior(_SPREAD))
    response = -dot(delay_covariance, jacobian.T).reshape(free.size, horizon, -1)
    direct = (response * ratio(seen, equations.round_se[:, None])[None]).sum(axis=2)
    size = jnp.where(equations.usable, equations.size, 0)
    link = dot(inverse, take(direct.T, equations.round) * size[:, None])
    carried = jax.jacfwd(equations.beta)(offsets)
    cross = dot(link, carried.T)
    dense = dot(inverse * noise[None], inverse.T) + dot(dot(carried, delay_covariance), carried.T)
    covariance = Covariance(cells, dense + shared + cross + cross.T, jnp.zeros_like(beta))

    whole = (design.dropped == 0) & (design.conversions > 0)
    known = equations.spread(equations.known(seen)) & whole
    fields = cell_fields(beta, covariance.diagonal(), known)
    share = jnp.where(fields["identified"], design.wins, 0) / n
    errors = jnp.where(determined & whole, jnp.sqrt(jnp.diagonal(delay_covariance)), jnp.inf)
    return Estimate(
        **fields,
        wins=design.wins,
        delay=free.build(offsets),
        delay_se=free.standard_errors(offsets, errors),
        effect=(share * fields["beta"]).sum(),
        effect_se=jnp.where((share > 0).any(), jnp.sqrt(covariance.variance(share)), jnp.inf),
        converged=found.converged & (design.dropped == 0),
        _covariance=covariance,
    )
