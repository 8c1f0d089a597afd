"""The delay, and beta given what the data leave open about it.

A weak effect says little of its delay, and the delay that fits best then follows the noise. So a
cautious search finds a delay that is only near the truth, and one Newton step from there makes beta
insensitive to the rest. The step is linear in the counts, which keeps its error exact at no effect.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from ib_jax._core.descent import Point, Search, advance
from ib_jax._core.numerics import ratio
from ib_jax._core.xla import dot, take
from ib_jax.estimators.holdout.equations import Equations, Slopes
from ib_jax.estimators.holdout.sums import Fitted
from ib_jax.estimators.likelihood.information import invert

# The step's slopes are those of an effect stronger by this many standard errors in each round.
# Those of the fitted one would be mostly noise where it is weak, and would claim to know the delay.
_BOLSTER = 4.0
# A wrong delay can lower the effect and its error together, so the search leans to wider errors.
_LEAN = 3.0


class Solution(NamedTuple):
    offsets: Float[Array, " offset"]
    delay_se: Float[Array, " offset"]
    converged: Bool[Array, ""]
    seen: Float[Array, "round bin"]  # Where the step starts.
    slopes: Slopes
    covariance: Float[Array, "offset offset"]  # Of the step.
    beta: Float[Array, " row"]  # Where it ends.
    from_prior: Float[Array, ""]  # The effect's variance from what the data leave open.
    fitted: Fitted


class _Stage(NamedTuple):
    number: Int[Array, ""]
    offsets: Float[Array, " offset"]
    beta: Float[Array, " row"]
    pattern: Float[Array, " row"]
    slopes: Slopes  # At beta, and with the pattern added.
    converged: Bool[Array, ""]


def _first_guess(equations: Equations) -> tuple[Float[Array, " offset"], Array]:
    """The start, or a far quicker delay that is clearly better; and its z-score.

    A slow delay can explain none of a quick one, and then nor do its neighbours.
    """
    rounds = jnp.arange(len(equations.root))

    def arrived(offsets: Array) -> Array:
        return equations.free.build(offsets).cdf(jnp.full(len(rounds), 0.25), rounds).sum()

    def z_score(offsets: Array) -> Array:
        return jnp.linalg.norm(equations.scaled(equations.seen(offsets), equations.even))

    quicker = jnp.nan_to_num(jax.grad(arrived)(jnp.zeros(equations.free.size)))
    moves = jnp.array([0.0, 2, 4])
    tried = jnp.outer(moves, ratio(quicker, jnp.abs(quicker).max(initial=0)))
    z = jnp.nan_to_num(jax.vmap(z_score)(tried))
    best = jnp.argmax(jnp.where(moves == 0, z**2, z**2 - 6))
    return tried[best], z[best]


def _search(equations: Equations) -> _Stage:
    prior = 3 * equations.free.prior(0.8, smooth=True)
    reach, (guess, z) = jnp.full(len(prior), 0.5, prior.dtype), _first_guess(equations)
    # Below two standard errors there is no effect to underrate.
    lean = _LEAN * jnp.clip(z**2 / 8 - 0.5, 0, 1)

    def objective(offsets: Array, pattern: Array) -> Array:
        seen, moved = equations.seen(offsets), offsets - guess
        penalty = lean * jnp.log((seen**2).sum() + 1e-20) + dot(moved, dot(prior, moved))
        return (equations.misfit(seen, pattern) + penalty) / 2

    def curvature(slopes: Slopes) -> Array:
        return (slopes.residual[0] ** 2).sum(axis=0) + jnp.diagonal(prior)

    def run_stage(last: _Stage) -> _Stage:
        """The first only measures the curvature and the pattern, which the second corrects."""

        def step(search: Search) -> Search:
            at = jax.value_and_grad(objective)(search.trial, last.pattern)
            return advance(search, Point(*at, curvature(last.slopes), -reach, reach))

        def going(search: Search) -> Array:
            more = (search.spent == 0) | ((search.spent < 20) & (search.gain > 1e-4))
            return more & (last.number > 0)

        search = lax.while_loop(going, step, Search.start(last.offsets))
        seen = equations.seen(search.x)
        beta = equations.beta(seen)
        pattern = equations.pattern(seen, beta, _BOLSTER)
        slopes = jax.vmap(equations.slopes, (None, 0))(search.x, jnp.stack([beta, beta + pattern]))
        flat = jnp.all(search.at.gradient**2 < 0.05**2 * curvature(slopes))
        done = flat & jnp.isfinite(search.at.value) & (last.number > 1)
        return _Stage(last.number + 1, search.x, beta, pattern, slopes, done)

    sizes = equations.round_counts.size, equations.usable.size
    slopes = Slopes(*(jnp.zeros((2, size, len(prior)), prior.dtype) for size in sizes))
    beta = jnp.zeros(sizes[1], prior.dtype)
    first = _Stage(jnp.int32(0), guess, beta, beta, slopes, jnp.bool_(False))
    return lax.while_loop(lambda at: (at.number <= 30) & ~at.converged, run_stage, first)


def solve_with_delay(equations: Equations, n: float) -> Solution:
    stage, prior = _search(equations), equations.free.prior(1.0, smooth=True)
    offsets, beta, jacobians = stage.offsets, stage.beta, stage.slopes.residual
    seen, slopes = equations.seen(offsets), Slopes(*(x[1] for x in stage.slopes))
    gradients = dot(equations.left(seen, beta), jacobians)
    information = dot(jacobians.mT, jacobians) + prior[None]
    (plain, covariance), (determined, _) = jax.vmap(invert)(information)

    # The effect answers to each cell's equation, and through the step to each round's.
    share = equations.exposure(seen) / n
    through = dot(covariance, dot(share, slopes.beta))
    timing = -dot(slopes.residual, through).reshape(equations.round_counts.shape)
    absorbed = (equations.round_wins * take(dot(seen, timing.T), equations.round).T).sum(axis=0)
    contrasts = jnp.concatenate([seen[None], equations.by_feature(timing)])
    fitted = Fitted(
        equations.spread(beta),
        equations.spread(equations.usable.astype(beta.dtype)),
        equations.spread(equations.solve(seen, share - absorbed, transposed=True)),
        dot(contrasts, equations.whiten),
        jnp.triu(dot(contrasts, seen.T)),
    )
    through *= ratio(dot(share, beta), dot(share, beta + stage.pattern))
    return Solution(
        offsets - dot(plain, gradients[0] + dot(prior, offsets)).clip(-1, 1),
        jnp.where(determined, jnp.sqrt(jnp.diagonal(plain)), jnp.inf),
        stage.converged,
        seen,
        slopes,
        covariance,
        beta - dot(slopes.beta, dot(covariance, gradients[1])),
        dot(through, dot(prior, through)),
        fitted,
    )
