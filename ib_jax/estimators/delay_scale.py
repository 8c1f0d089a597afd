"""Averaging a total effect over the unknown time scale of its delay.

A weak effect says little of its delay, and a slow effect is far harder to see than a quick one.
So an estimator fits its total at each of several scales, and reports the mean and the variance of
the mixture, weighted by how well each scale explains the data (Bayesian model averaging).

The prior of the log scale is uniform. It is written as a sum of normal components, so that each
fit is nearly linear (the Gaussian sum approximation of Alspach and Sorenson, 1972).
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ib_jax._core.numerics import ratio
from ib_jax._core.xla import dot
from ib_jax.delays import seen_by
from ib_jax.estimators.free_delay import FreeDelay

SPACING = math.log(2)
"""Between the components' log scales."""
SPREAD = SPACING / 2
"""The standard deviation of a component. At half the spacing, their sum is flat to within 2%."""
COMPONENTS = 10

# A delay that the user gives is taken to be right within a factor of two, at the usual odds of
# 19 to 1. Each further factor of two is as unlikely again.
_ODDS = 19
# Integrals over the log of the lag are sums over these lags, in rounds.
_LAG_STEP = SPACING / 4
_LAGS = np.exp(_LAG_STEP * np.arange(-56, 57))


class Stretch(NamedTuple):
    """How the offsets of a `FreeDelay` bear on its log scale, which is the mean log of the lag."""

    log_scale: Float[Array, ""]  # Of the start.
    gradient: Float[Array, " offset"]  # Of the log scale.
    direction: Float[Array, " offset"]  # The offsets that add 1 to it and keep the law's shape.

    @classmethod
    def of(cls, free: FreeDelay, horizon: int) -> "Stretch":
        """The direction is a least-squares fit to the change in the distribution function."""
        prior = free.prior()
        rounds = jnp.arange(horizon, dtype=jnp.int32)[:, None]
        lags = jnp.broadcast_to(jnp.asarray(_LAGS[None], prior.dtype), (horizon, len(_LAGS)))

        def arrived(offsets: Array) -> tuple[Array, Array]:
            return (seen_by(free.build(offsets), lags, rounds).ravel(),) * 2

        slopes, share = jax.jacfwd(arrived, has_aux=True)(jnp.zeros(free.size, prior.dtype))
        change = -(lags * jnp.exp(free.start.log_pdf(lags, rounds))).ravel()
        # A trace of the prior settles the offsets that hardly move the law.
        normal = dot(slopes.T, slopes) + 1e-3 * prior
        direction = jnp.linalg.solve(normal, dot(change, slopes))
        gradient = -_LAG_STEP * slopes.sum(axis=0) / horizon
        log_scale = math.log(_LAGS[-1]) + _LAG_STEP * (0.5 - share.sum() / horizon)
        return cls(log_scale, gradient, ratio(direction, dot(gradient, direction)))


class Scales(NamedTuple):
    """The components of the prior, from the slowest delay to the quickest."""

    shift: Float[Array, " component"]  # Of each one's log scale from the starting delay's.
    log_prior: Float[Array, " component"]

    @classmethod
    def of(cls, log_scale: Array, watched: Array, given: Any) -> "Scales":
        """The slowest has the scale of an exponential delay whose mean is `watched`.

        Args:
            log_scale: That of the starting delay.
            watched: The mean time for which a win is observed, in rounds.
            given: Whether the user gave the starting delay. The components then move to put one
                of them on it, which gets most of the weight.
        """
        slowest = jnp.log(watched) - np.euler_gamma - log_scale
        shift = slowest - SPACING * jnp.arange(COMPONENTS, dtype=log_scale.dtype)
        nearest = jnp.argmin(jnp.abs(shift))
        distance = jnp.abs(shift - shift[nearest]) / SPACING
        log_prior = jax.nn.log_softmax(jnp.where(given, -math.log(_ODDS) * distance, 0))
        return cls(shift - jnp.where(given, shift[nearest], 0), log_prior)

    def weights(self, log_evidence: Float[Array, " component"]) -> Float[Array, " component"]:
        """The posterior. A component whose fit failed has none."""
        log_weight = self.log_prior + log_evidence
        return jax.nn.softmax(jnp.where(jnp.isfinite(log_weight), log_weight, -1e30))


def mixture(
    weights: Float[Array, " component"],
    means: Float[Array, " component"],
    variances: Float[Array, " component"],
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The mean and the variance of a mixture, by the law of total variance."""
    mean = jnp.where(weights > 0, weights * means, 0).sum()
    return mean, jnp.where(weights > 0, weights * (variances + (means - mean) ** 2), 0).sum()
