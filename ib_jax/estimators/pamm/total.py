"""PAMM's total effect, as a linear function of the contrasts.

A cell's own beta is a ratio of noisy sums, and a sum of those has no mean. So the total takes the
tangent of that ratio at a steadied delay. It is then normal and unbiased at no effect, and an error
in the delay matters only at second order.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from ib_jax._core.numerics import ratio
from ib_jax.delays import Delay
from ib_jax.estimators.pamm.contrasts import Contrasts

# How far the first half's share of a round's conversions is likely to lie from that of the given
# delay: a factor of two in an exponential's rate.
_SPREAD = 0.06


class Total(NamedTuple):
    effect: Float[Array, ""]
    variance: Float[Array, ""]  # If each user's rounds were independent.
    tangent: Float[Array, "2 round"]  # Beta is this sum of mu and eta.
    beta: Float[Array, "round gap"]  # By the tangent, and shrunk to its round's where it is rare.
    per_weight: Float[Array, ""]  # The variance if every match counted alike.


def _variance(sums: Contrasts, first: Array, second: Array) -> Float[Array, "round gap"]:
    """Of `first * X + second * Y`, for [H] factors."""
    a, b = first[:, None], second[:, None]
    return a**2 * sums.first_variance + b**2 * sums.second_variance + 2 * a * b * sums.covariance


def _shrunk(excess: Array, size: Array, noise: Array, spread: Array | float, power: float) -> Array:
    """`excess / size`, drawn towards 0. A `power` of 1 gives the posterior mean.

    A tangent at the noisy ratio reads high, and one at 0 reads low. They cancel at a power of 1/2
    for an even curvature, and at 0.8 over rounds, of which the slow ones curve the most.
    """
    return (1 - ratio(noise, noise + spread * size**2) ** power) * ratio(excess, size)


def steadied_ratios(sums: Contrasts, sign: Array, shape: Delay) -> Float[Array, "round 3"]:
    """Each round's eta / mu: for the effect, for its variance, and as all the rounds have it.

    The tangent moves with the data, so the effect varies as one that is drawn in less far.
    """
    x, y = sums.first, sums.second
    rounds = jnp.arange(len(x))
    given = ratio(*(shape.cdf(jnp.full(len(x), lag, x.dtype), rounds) for lag in (0.5, 1)))
    size = (sign * (x + y)).sum(axis=1)
    excess = (sign * x).sum(axis=1) - given * size
    noise = _variance(sums, 1 - given, -given).sum(axis=1)
    common = _shrunk(excess.sum(), size.sum(), noise.sum(), _SPREAD**2, 0.5)

    excess -= common * size
    # Where the effects are themselves mostly noise, the scatter of their delays means nothing.
    scatter = ratio((excess**2 - noise).sum().clip(0), (size**2 + 40 * noise).sum())
    clear = ratio(size.sum() ** 2, size.sum() ** 2 + 40 * noise.sum())
    own = [
        _shrunk(excess, size, noise, clear * scatter, 0.8),
        _shrunk(excess, size, noise, clear * (scatter + _SPREAD**2 / 2), 1.3),
    ]
    share = (given + common)[:, None] + jnp.stack([*own, jnp.zeros_like(size)], axis=1)
    return 1 / share.clip(1e-3) - 1


def total(
    sums: Contrasts, rho: Array, seen: Array, slope: Array, whole: Bool[Array, ""], n: float
) -> Total:
    """`seen` is F(1) at the `steadied_ratios`, or negative where no delay has that ratio."""
    sums, own = sums.by_wins or sums, jnp.where(seen[:, 0] > 0, 0, 2)
    columns = jnp.stack([own, jnp.where(seen[:, 1] > 0, 1, own)], axis=1)
    rho, seen, slope = (jnp.take_along_axis(x, columns, axis=1) for x in (rho, seen, slope))
    bend, known = (1 + rho) * slope / seen**2, (seen > 0).all(axis=1)
    tangents = jnp.stack([1 / seen + rho * bend, 1 / seen - bend])
    tangent, moving = jnp.where(known[None, :, None], tangents, 0).transpose(2, 0, 1)
    # Near the slowest delay the tangent grows without bound, far faster than the error does.
    steepest = 3 * jnp.abs(tangent).max(axis=0, keepdims=True)
    moving /= jnp.maximum(ratio(jnp.abs(moving), steepest).max(axis=0, keepdims=True), 1)
    moving = jnp.where((moving**2).sum() > (tangent**2).sum(), moving, tangent)
    caused = tangent[0, :, None] * sums.first + tangent[1, :, None] * sums.second

    # A cell with no conversion has the uncertainty of half of those it expected, up to one.
    own = _variance(sums, *moving)
    plain = _variance(sums, *jnp.ones_like(tangent)).sum()
    expected = jnp.minimum(sums.weight * ratio(plain, sums.weight.sum()), 0.25) / 2
    variance = jnp.maximum(own, expected * (moving**2).mean(axis=0)[:, None])

    counted = (sums.weight > 0) & known[:, None] & whole & (plain > 0)
    wins, weight = (jnp.where(counted, x, 0) for x in (sums.wins / n, sums.weight))
    pull = ratio(wins, weight)
    mean = ratio(caused.sum(axis=1), sums.weight.sum(axis=1))[:, None]
    return Total(
        (pull * caused).sum(),
        jnp.where(counted.any(), (pull**2 * variance).sum(), jnp.inf),
        tangent,
        (caused + 20 * mean) / (sums.weight + 20),
        ratio(wins.sum(), weight.sum()) ** 2 * own.sum(),
    )
