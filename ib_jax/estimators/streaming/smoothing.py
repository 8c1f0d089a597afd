"""Smoothing a table for each component of the features, by expectation propagation.

A cell's data may fix only a sum of components, as when one segment alone wins there. So each is
smoothed from what the data say of it when the others are known only as well as their priors allow.
Components after the first are drawn towards multiples of the first.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ib_jax._core.numerics import ratio
from ib_jax._core.record import Record
from ib_jax.estimators.shrinkage import smooth
from ib_jax.estimators.streaming.small import inverse, times

Cells = Float[Array, "round gap component"]
Matrices = Float[Array, "round gap component component"]


class Prior(Record):
    """The normal prior for each cell that does what the smoother did."""

    precision: Cells
    pull: Cells  # The slope of its log density at the guess.


def smooth_components(
    beta: Cells, score: Cells, information: Matrices, prior: Prior, level: Float[Array, ""]
) -> tuple[Cells, Matrices, Prior]:
    """The posterior mean and covariance, from the log-likelihood's slope and curvature at beta."""
    size = beta.shape[2]
    eye, places = np.eye(size, dtype=beta.dtype)[None, None], jnp.arange(size, dtype=jnp.int32)
    vague = 1e-4 / level**2

    def posterior(prior: Prior) -> tuple[Cells, Matrices]:
        covariance = inverse(information + prior.precision[..., None] * eye)
        return beta + times(covariance, score + prior.pull), covariance

    def refine(last: tuple[Prior, Array], k: Array) -> tuple[tuple[Prior, Array], None]:
        (prior, first), here = last, (places == k)[None, None]

        def with_own(precision: Array, pull: Array) -> Prior:
            own = zip((precision, pull), (prior.precision, prior.pull), strict=True)
            return Prior(*(jnp.where(here, new[..., None], old) for new, old in own))

        means, covariance = posterior(with_own(vague[None, None], jnp.zeros_like(first)))
        estimate, sure = means[..., k], 1 / covariance[..., k, k]
        multiple = (sure * estimate * first).sum() / ((sure * first**2).sum() + 4)
        base = jnp.where(k > 0, multiple * first - level, 0)
        mean, sd = smooth(estimate - base, lambda _: sure, level)
        mean = jnp.tril(mean + base)
        precision = jnp.maximum(ratio(1, sd**2) - sure, 0.25 / level**2)
        pull = sure * (mean - estimate) + precision * (mean - beta[..., k])
        return (with_own(precision, pull), jnp.where(k > 0, first, mean)), None

    prior = lax.scan(refine, (prior, jnp.zeros_like(beta[..., 0])), places, unroll=size == 1)[0][0]
    new, covariance = posterior(prior)
    return new, covariance, prior.replace(pull=prior.pull - prior.precision * (new - beta))
