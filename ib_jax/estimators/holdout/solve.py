"""`fit_holdout`: its passes over the episodes, and the errors of the result.

The hold-outs are independent, yet the cells' equations are not: a user whom ads move more than
others leaves a positive r * residual in every round. So the effect's variance is clustered by user.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from ib_jax._core import checks
from ib_jax._core.features import as_tables, check_independent
from ib_jax._core.numerics import ratio
from ib_jax._core.schedule import Blocks, add_up, program
from ib_jax._core.xla import dot, take, tuned_jit
from ib_jax.delays import Delay
from ib_jax.episodes import Episodes, check_episodes
from ib_jax.estimators.estimate import Covariance, Estimate, cell_fields
from ib_jax.estimators.free_delay import FreeDelay, starting_delay
from ib_jax.estimators.holdout.equations import Equations, by_block
from ib_jax.estimators.holdout.sums import (
    Design,
    Moments,
    Noise,
    Residuals,
    design_sums,
    outer,
    residuals,
)
from ib_jax.estimators.holdout.timing import Solution, solve_with_delay
from ib_jax.estimators.likelihood.information import Dense


def fit_holdout(episodes: Episodes, delay: str | Delay = "exponential") -> Estimate:
    """Estimate beta, of either sign, from auctions that were sat out at random.

    Unlike `fit` and `pamm`, it stays right when prices and organic conversions share a hidden
    cause. Each auction must be held out independently, with a chance that depends at most on its
    round. `delay` is as in `fit`. With d features, beta is [d, H, H].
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
        check_independent(np.asarray(design.gram), "episodes")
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


@program
def _solve(blocks: Blocks, design: Design, start: Delay, num_episodes: float) -> Estimate:
    noise, dense = _prepare(design, num_episodes)
    moments = add_up(Moments.add, blocks, design, noise, dense, zero=Moments.zero)
    given = design, noise, moments, dense.cells, start, num_episodes
    found = _fit_delay(*given)
    cells, features = design.exposure.shape
    shared, zero = (design, noise, found.fitted), np.zeros((cells, features + 1), noise.mean.dtype)
    rough = add_up(residuals, blocks, *shared, zero)
    left = add_up(residuals, blocks, *shared, rough.first)
    return _finish(blocks.stored.features is not None, *given, found, left)


@tuned_jit
def _prepare(design: Design, n: float) -> tuple[Noise, Dense]:
    return Noise.of(design, n), Dense.of(design.wins, len(design.gram))


@tuned_jit
def _fit_delay(
    design: Design, noise: Noise, moments: Moments, cells: Array, start: Delay, n: float
) -> Solution:
    return solve_with_delay(Equations(design, noise, moments, cells, FreeDelay(start)), n)


def _cell_covariance(equations: Equations, found: Solution, noise: Array) -> Array:
    """If auctions were independent. `noise` is the covariance of each cell's equations."""
    seen, carried = found.seen, found.slopes.beta
    inverse = equations.solve(seen, jnp.eye(len(carried), dtype=seen.dtype))
    # The step is `response` times the rounds' noise, part of which is the cells'.
    response = -dot(found.slopes.residual, found.covariance)
    along = jnp.repeat(seen, noise.shape[1], axis=0)
    direct = (response.reshape(*along.shape, carried.shape[1]) * along[..., None]).sum(axis=1)
    cross = dot(dot(inverse, by_block(equations.size, dot(equations.pool.T, direct))), carried.T)
    timing = dot(dot(carried, found.covariance), carried.T) + cross + cross.T
    return dot(inverse, by_block(noise, inverse.T)) + timing


@functools.partial(tuned_jit, static=(0,))
def _finish(
    has_features: bool,
    design: Design,
    noise: Noise,
    moments: Moments,
    cells: Array,
    start: Delay,
    n: float,
    found: Solution,
    left: Residuals,
) -> Estimate:
    free, offsets, features = FreeDelay(start), found.offsets, len(design.gram)
    equations = Equations(design, noise, moments, cells, free)
    strength = take((found.seen**2).sum(axis=1), cells // len(design.held))
    pooled = equations.size * strength[:, None, None]
    # Each cell has its own variance, since the types mix differently, and ten auctions' worth of
    # the pooled one, in case it is too small to measure its own.
    unit = (jnp.diagonal(design.gram) / design.features) ** 2
    count = jnp.diagonal(equations.size, axis1=1, axis2=2) / unit[None]
    own, rest = (outer(jnp.sqrt(x / (count + 10))) for x in (count, 10))
    matrix = _cell_covariance(equations, found, own * take(left.second, cells) + rest * pooled)

    # Clustering can lower a variance only by the noise of few users. And with few conversions, the
    # held-out auctions may have none by chance, so add what one would.
    pull = equations.rows(found.fitted.pull)
    held = design.conversions * design.held.sum() / design.auctions.sum()
    variance = jnp.maximum(left.by_user, left.by_auction) + found.from_prior
    variance += dot(pull, by_block(pooled, pull)) / (1 + held)

    whole = (design.dropped == 0) & (design.conversions > 0)
    known = equations.known(found.seen) & whole
    share = jnp.where(whole, equations.exposure(found.seen), 0) / n
    # What a user's auctions share moves all the cells together, each as it moves with the effect.
    along = dot(matrix, share)
    along = ratio(along, dot(along, share))
    matrix += outer(along) * (variance - dot(share, dot(matrix, share)))

    def tables(rows: Array) -> Array:
        stack = as_tables(equations.spread(rows), len(design.held))
        return stack if has_features else stack[0]

    index = cells[:, None] + design.held.size * jnp.arange(features, dtype=cells.dtype)[None]
    fields = cell_fields(
        *map(tables, (found.beta, jnp.diagonal(matrix), known & equations.distinct))
    )
    return Estimate(
        **fields,
        wins=design.wins,
        delay=free.build(offsets),
        delay_se=free.standard_errors(offsets, jnp.where(whole, found.delay_se, jnp.inf)),
        effect=dot(share, found.beta),
        effect_se=jnp.where(known.any(), jnp.sqrt(variance), jnp.inf),
        converged=found.converged & (design.dropped == 0),
        _covariance=Covariance(index.ravel(), matrix, jnp.zeros_like(fields["beta"])),
    )
