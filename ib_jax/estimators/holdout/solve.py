"""`fit_holdout`: its passes over the episodes, and the errors of the result.

The hold-outs are independent, yet the cells' equations are not: a user whom ads move more than
others leaves a positive r * residual in every round. So the effect's variance is clustered by user.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ib_jax._core import checks
from ib_jax._core.features import as_tables, check_independent
from ib_jax._core.numerics import ratio
from ib_jax._core.schedule import Blocks, add_up, compiled, program
from ib_jax._core.xla import dot, staged, take, tuned_jit
from ib_jax.delays import FAMILIES, Delay
from ib_jax.episodes import Episodes, check_episodes
from ib_jax.estimators.delay_scale import mixture
from ib_jax.estimators.estimate import Estimate, cell_fields
from ib_jax.estimators.free_delay import FreeDelay, starting_delay
from ib_jax.estimators.holdout.algebra import by_block, outer
from ib_jax.estimators.holdout.equations import Equations
from ib_jax.estimators.holdout.sums import (
    PRIOR_COUNT,
    Dense,
    Design,
    Fitted,
    Moments,
    Noise,
    Residuals,
    design_sums,
    residuals,
)
from ib_jax.estimators.holdout.timing import Component, Posterior, fit_delay

_CANDIDATES = "exponential", "gamma", "histogram"
_Sums = tuple[Design, Noise, Moments, Array]  # What the `Equations` are made of.


def fit_holdout(episodes: Episodes, delay: str | Delay = "exponential") -> Estimate:
    """Estimate beta, of either sign, from auctions that were sat out at random.

    Unlike `fit` and `pamm`, it stays right when prices and organic conversions share a hidden
    cause. Each auction must be held out independently, with a chance that depends at most on its
    round. With d features, beta is [d, H, H].

    Args:
        delay: A family's name, whose time scale the result is averaged over; or a delay, which is
            trusted to within a factor of two. "auto" takes the one of "exponential", "gamma" and
            "histogram" that has the greatest marginal likelihood, or under `jit` the first.
    """
    check_episodes(episodes)
    if episodes._blocks.held_out is None:
        raise ValueError(
            "episodes: they record no hold-outs. Pass held_out to Episodes.from_events, or "
            "holdout to ib.simulate; without random hold-outs, use ib.fit."
        )
    starts = _starting_delays(episodes, delay)
    design = checks.to_device(add_up(design_sums, episodes._stack))
    if not checks.is_traced(design):
        _check_randomised(design)
        check_independent(np.asarray(design.gram), "episodes")
    n = float(episodes.num_episodes)
    sums = _add_moments(episodes._stack, design, n)
    fits = [_fit_delay(sums, start, isinstance(delay, Delay)) for start in starts]
    best = 0 if len(fits) == 1 else np.argmax([np.asarray(x.log_evidence) for x in fits])
    return _estimate(episodes._stack, sums, fits[best], n)


def _starting_delays(episodes: Episodes, delay: str | Delay) -> list[Delay]:
    if not isinstance(delay, Delay):
        checks.choice("delay", delay, ("auto", *FAMILIES))
        if delay == "auto":
            # A traced program cannot choose the type of its result.
            names = _CANDIDATES[:1] if staged(episodes) else _CANDIDATES
            return [starting_delay(episodes, name) for name in names]
    return [starting_delay(episodes, delay)]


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
def _add_moments(blocks: Blocks, design: Design, n: float) -> _Sums:
    noise, dense = _prepare(design, n)
    moments = add_up(Moments.add, blocks, design, noise, dense, zero=Moments.zero)
    return design, noise, moments, dense.cells


@tuned_jit
def _prepare(design: Design, n: float) -> tuple[Noise, Dense]:
    return Noise.of(design, n), Dense.of(design.wins, len(design.gram))


@compiled
def _fit_delay(sums: _Sums, start: Delay, given: bool) -> Posterior:
    return fit_delay(Equations(*sums), start, given)


@program
def _estimate(blocks: Blocks, sums: _Sums, posterior: Posterior, n: float) -> Estimate:
    design, noise = sums[:2]
    shared = design, noise, _fitted(sums, posterior)
    rough = add_up(residuals, blocks, *shared, np.zeros(design.exposure.shape, noise.mean.dtype))
    measured = add_up(residuals, blocks, *shared, rough.first)
    return _finish(blocks.stored.features is not None, sums, posterior, measured, n)


@tuned_jit
def _fitted(sums: _Sums, posterior: Posterior) -> Fitted:
    equations, mode = Equations(*sums), posterior.mode()
    return Fitted(
        equations.spread(mode.beta),
        equations.spread(mode.influence),
        dot(mode.seen, equations.whiten),
        jnp.triu(dot(mode.seen, mode.seen.T)),
    )


def _given_delay(
    equations: Equations, mode: Component, measured: Residuals
) -> tuple[Float[Array, "row row"], Float[Array, ""]]:
    """Beta's covariance at the most probable delay, and its dispersion.

    The dispersion is the variance that auctions were measured to have, over the model's.
    """
    design, pooled = equations.design, equations.noise(mode.seen)
    # Each cell has its own variance, since the types mix differently. It is shrunk towards the
    # pooled one, in case the cell is too small to measure its own.
    unit = (jnp.diagonal(design.gram) / design.features) ** 2
    count = ratio(jnp.diagonal(equations.size, axis1=1, axis2=2), jnp.nan_to_num(unit)[None])
    own, prior = (outer(jnp.sqrt(x / (count + PRIOR_COUNT))) for x in (count, PRIOR_COUNT))
    noise = own * take(measured.second, equations.cells) + prior * pooled
    inverse = equations.solve(mode.seen, jnp.eye(len(mode.beta), dtype=noise.dtype))
    matrix = dot(inverse, by_block(noise, inverse.T))

    # With few conversions, the held-out auctions may have none by chance, so add what one would.
    held = design.conversions * design.held.sum() / design.auctions.sum()
    one_more = mode.variance / (1 + held)
    # Clustering can lower a variance only by the noise of few users.
    clustered = jnp.maximum(measured.by_user, measured.by_auction) + one_more
    # What a user's auctions share moves all the cells together, each as it moves with the total.
    exposure = equations.exposure(mode.seen)
    along = dot(matrix, exposure)
    independent = dot(along, exposure)
    matrix += outer(ratio(along, independent)) * (clustered - independent)
    return matrix, ratio(measured.by_auction + one_more, mode.variance)


@functools.partial(tuned_jit, static=(0,))
def _finish(
    has_features: bool, sums: _Sums, posterior: Posterior, measured: Residuals, n: float
) -> Estimate:
    equations, mode = Equations(*sums), posterior.mode()
    design, weights, fits = equations.design, posterior.weights, posterior.components
    matrix, dispersion = _given_delay(equations, mode, measured)

    # The law of total covariance: given the delay, within a component, and between components.
    beta = dot(weights, fits.beta)
    within = jnp.sqrt(dispersion * weights)[:, None, None] * fits.beta_factor
    between = jnp.sqrt(weights)[:, None] * (fits.beta - beta[None])
    factor = jnp.concatenate([*within, between.T], axis=1)
    matrix = matrix * ratio(dot(weights, fits.variance), mode.variance) + dot(factor, factor.T)

    whole = (design.dropped == 0) & (design.conversions > 0)
    known = equations.known(mode.seen) & whole
    exposure = jnp.where(known, equations.exposure(mode.seen), 0) / n
    offsets, offset_variance = jax.vmap(mixture, (None, 1, 1))(
        weights, fits.offsets, dispersion * (fits.offset_factor**2).sum(axis=2)
    )

    def tables(rows: Array) -> Array:
        stack = as_tables(equations.spread(rows), len(design.held))
        return stack if has_features else stack[0]

    free = FreeDelay(posterior.start)
    fields = cell_fields(*map(tables, (beta, jnp.diagonal(matrix), known & equations.distinct)))
    return Estimate(
        **fields,
        wins=design.wins,
        delay=free.build(offsets),
        delay_se=free.standard_errors(
            offsets, jnp.where(whole, jnp.sqrt(offset_variance), jnp.inf)
        ),
        effect=dot(exposure, beta),
        effect_se=jnp.where(known.any(), jnp.sqrt(dot(exposure, dot(matrix, exposure))), jnp.inf),
        converged=posterior.converged & (design.dropped == 0),
    )
