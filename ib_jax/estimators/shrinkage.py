"""Empirical-Bayes shrinkage of a noisy beta table, as strong as the data support.

A cell is pulled towards (its gap's level) x (its round's factor); a gap's level towards those of
nearby gaps; a round's factor towards 1. Each pull comes from a mixture of normal priors whose
weights are learnt from the spread of the estimates, so a table with no such structure, or a single
outlying cell, is left alone.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ib_jax._core.numerics import dot, ratio

# Prior standard deviations, relative to the centre, and how many units' worth of belief each gets.
_SPREADS = 2.0 ** np.arange(-5, 3)
_BELIEF = np.array([0.3, 0.3, 0.3, 0.4, 0.5, 0.4, 0.1, 0.02])


def _pull(y: Array, precision: Array, centre: Array, scale: Array) -> tuple[Array, ...]:
    """Posterior means and variances, the weight left on the centre, and the prior's variance."""
    spreads, belief = (jnp.asarray(x[:, None], y.dtype) for x in (_SPREADS**2, _BELIEF))
    shape = y.shape
    y, precision, centre, scale = (x.reshape(1, -1) for x in (y, precision, centre, scale))
    prior = spreads * scale**2
    kept = 1 / (1 + prior * precision)
    fit = jax.nn.softmax((jnp.log(kept) - (y - centre) ** 2 * precision * kept) / 2, axis=0)
    # A unit that cannot tell the spreads apart would only slow the iteration down.
    informative = precision * scale**2 > 0.5

    def posterior(weights: Array) -> Array:
        return weights * fit / (weights * fit).sum(axis=0, keepdims=True)

    def reweigh(_: Array, weights: Array) -> Array:
        counts = belief + (posterior(weights) * informative).sum(axis=1, keepdims=True)
        return counts / counts.sum()

    weights = lax.fori_loop(0, 25, reweigh, belief / belief.sum())
    chance, means = posterior(weights), y + kept * (centre - y)
    mean = (chance * means).sum(axis=0, keepdims=True)
    variance = (chance * (prior * kept + (means - mean) ** 2)).sum(axis=0)
    outputs = (
        mean,
        variance,
        (chance * kept).sum(axis=0),
        jnp.exp((chance * jnp.log(prior)).sum(axis=0)),
    )
    return tuple(x.reshape(shape) for x in outputs)


def shrink(beta: Array, exposure: Array, level: Array) -> tuple[Array, Array]:
    """Posterior means and standard deviations, for estimates whose variance is beta / exposure.

    `level` is a positive typical beta, which stands in where there are no data.
    """
    horizon = len(beta)
    y, exposure = beta / level, jnp.tril(exposure) * level
    # First impressions are a group of their own, in the last column: no other cell has gap H.
    group = np.where(np.eye(horizon, dtype=bool), horizon - 1, np.arange(horizon)[None])
    log_gap = np.log(np.arange(1, horizon + 1))
    near = np.exp(-3 * np.abs(log_gap[:, None] - log_gap[None])) + 1e-3
    near = jnp.asarray(near * (1 - np.eye(horizon)), y.dtype)

    def by_group(table: Array) -> Array:
        return jnp.tril(table, -1).sum(axis=0).at[-1].set(jnp.trace(table))

    def refine(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        mean, _, centre, factor, spread = carry
        # A few wins without a conversion are weak evidence, not a precise 0.
        precision = exposure / jnp.maximum(
            (jnp.maximum(mean, 0) + centre) / 2, 1 / (1 + exposure / 10)
        )
        weight = precision / (1 + precision * spread)

        mass = by_group(weight * factor[:, None] ** 2)
        own = ratio(by_group(weight * factor[:, None] * y), mass)
        trust = mass / (1 + mass / 25)
        nearby = jnp.maximum((dot(near, trust * own) + 1e-2) / (dot(near, trust) + 1e-2), 0.05)
        gap, gap_variance, _, _ = _pull(own, mass, nearby, jnp.maximum(nearby, 0.5))
        gap, gap_variance = jnp.maximum(gap, 0.02)[group], gap_variance[group]

        mass, one = (weight * gap**2).sum(axis=1), jnp.ones_like(factor)
        factor, factor_variance, _, _ = _pull(
            ratio((weight * gap * y).sum(axis=1), mass), mass, one, one
        )
        factor = jnp.maximum(factor, 0.02)

        centre = gap * factor[:, None]
        mean, variance, kept, spread = _pull(y, precision, centre, jnp.maximum(centre, 0.25))
        variance += kept**2 * (
            gap_variance * factor[:, None] ** 2 + factor_variance[:, None] * gap**2
        )
        return mean, variance, centre, factor, spread

    one = jnp.ones_like(y)
    mean, variance, *_ = lax.fori_loop(0, 3, refine, (one, one, one, one[0], one / 16))
    return mean * level, jnp.sqrt(variance) * level
