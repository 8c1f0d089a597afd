"""A Newton step for all that competes for conversions: the sources' means, and the delay."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ib_jax._core.numerics import ratio
from ib_jax._core.xla import dot
from ib_jax.estimators.streaming.overlap import Overlap, diagonal_blocks
from ib_jax.estimators.streaming.response import BINS, Response
from ib_jax.estimators.streaming.small import inverse


class Totals(NamedTuple):
    step: Float[Array, "source feature"]
    response: Response
    rivalry: Float[Array, " round"]  # The variance that competitors add to each win.
    common: Float[Array, " feature"]  # The variance of an error that all rounds share.


def newton(
    overlap: Overlap,
    means: Float[Array, "source feature"],
    profile: Float[Array, "source slot"],
    response: Response,
    variance: Float[Array, " slot"],
    spread: Float[Array, ""],
) -> Totals:
    """The parameters are the means, the rounds' log rates and the shape's bins, in that order.

    Each mean has a prior about 0 with the deviation `spread`.
    """
    sums, (sources, size), horizon = overlap.sums, means.shape, len(response.log_rate)
    rows, rounds, weight = means.size, slice(-horizon, None), sums.watched / variance
    gram, residual = overlap.gram.reshape(rows, rows), sums.residual.reshape(rows, -1)

    # A mean or a rate moves one source's rows of the regression, and a bin of the shape moves all.
    slopes = jnp.vstack([jnp.repeat(profile, size, axis=0), response.by_rate()])
    of_round = np.eye(sources, dtype=means.dtype)[rounds, :, None] * means[None]
    moves = jnp.vstack([np.eye(rows, dtype=means.dtype), of_round.reshape(horizon, rows)])
    bins = jnp.pad(response.by_shape(), ((0, 0), (sources - horizon, 0), (0, 0)))
    bins = (means[None, :, :, None] * bins[:, :, None]).reshape(BINS, rows, -1)
    # What each bin would add to the residuals, and last the residuals themselves.
    pulled = jnp.vstack([dot(gram, bins) * weight[None, None], (residual / variance[None])[None]])
    across = jnp.hstack(
        [
            (dot(moves, pulled) * slopes[None]).sum(axis=2),
            dot(pulled.reshape(BINS + 1, -1), bins.reshape(BINS, -1).T),
        ]
    )
    within = dot(dot(moves, gram), moves.T) * dot(slopes * weight[None], slopes.T)
    information = jnp.vstack([jnp.hstack([within, across[:-1, :-BINS].T]), across[:-1]])

    precision, pull = response.prior(sums.watched)
    vague = jnp.where(np.arange(len(information)) < rows, 1 / spread**2, 0)
    ridge = vague + 1e-5 * jnp.diagonal(information)
    information += jnp.pad(precision, (rows, 0)) + jnp.diag(ridge)
    root = lax.rsqrt(jnp.diagonal(information))
    unit = jnp.outer(root, root)
    covariance = jnp.linalg.inv(information * unit) * unit
    step = dot(covariance, across[-1] + jnp.append(-means / spread**2, pull))
    # Organic demand stops at 0. Below it, ever slower and larger effects could fit as well.
    organic = (sources - horizon - 1) * size
    excess = jnp.minimum(means.ravel()[organic] + step[organic], 0)
    step -= covariance[organic] * excess / covariance[organic, organic]

    def of_rounds(matrix: Array) -> Float[Array, "round feature round feature"]:
        return matrix[:rows, :rows].reshape(sources, size, sources, size)[rounds, :, rounds]

    wins, eye = sums.wins.sum(axis=1), np.eye(size, dtype=means.dtype)
    pairs = jnp.outer(wins[:, 0, 0], wins[:, 0, 0]) * (1 - np.eye(horizon, dtype=means.dtype))
    between = of_rounds(covariance) * pairs[:, None, :, None] * eye[None, :, None]
    common = jnp.maximum(ratio(between.sum(axis=(0, 1, 2)), pairs.sum()), 0)
    alone = inverse(diagonal_blocks(of_rounds(information))) + (eye * common[None])[None]
    rivalry = (wins * (diagonal_blocks(of_rounds(covariance)) - alone)).sum(axis=(1, 2)) / size
    response = response.moved(step[rows:], jnp.abs(jnp.diagonal(covariance)[-BINS:]))
    return Totals(step[:rows].reshape(means.shape), response, jnp.maximum(rivalry, 0), common)
