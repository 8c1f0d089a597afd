"""Special functions that JAX lacks, cannot differentiate, or computes slowly on CPUs."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

from ib_jax._core.numerics import polynomial

# The fraction needs about sqrt(max(a, b)) pairs of terms; this serves shapes up to 1,000.
_PAIRS = 40
# A least-squares fit of ndtri(u) / (2u - 1), in powers of sqrt(4 - log(4u(1 - u))) - 3.2.
_NORMAL_QUANTILE = (
    0.000353565755,
    -0.000473262167,
    -0.00211749367,
    0.00401994266,
    0.00315407209,
    -0.0136397479,
    0.0100349796,
    0.0138563327,
    -0.0455405234,
    0.0570737762,
    -0.0181072209,
    -0.0960969087,
    1.77927119,
    3.30074624,
)
# The same of ndtr(-z) exp(z**2 / 2) / t on [0, 14], in powers of t - 1/2, with t = 4 / (4 + z).
_NORMAL_TAIL = (
    0.0238509553,
    -0.0489049478,
    -0.0583368186,
    0.0602228092,
    0.241737398,
    0.373045299,
    0.387134588,
    0.303948286,
    0.18882129,
)


def normal_quantile(u: Array) -> Array:
    """ndtri to 3e-7 relative, for u at least 2**-24 from 0 and 1: one log and no branch."""
    return (2 * u - 1) * polynomial(_NORMAL_QUANTILE, jnp.sqrt(4 - jnp.log(4 * u * (1 - u))) - 3.2)


@jax.custom_jvp
def normal_cdf(z: Array) -> Array:
    """ndtr, with its relative precision in the lower tail."""
    if z.dtype != jnp.float32:
        return 0.5 * lax.erfc(z * -(0.5**0.5))
    t = 4 / (4 + jnp.abs(z))
    tail = t * polynomial(_NORMAL_TAIL, t - 0.5) * jnp.exp(-0.5 * z * z)
    # Arithmetic, not a select: XLA would store a value that two branches read.
    return (z > 0).astype(z.dtype) + jnp.where(z > 0, -1, 1).astype(z.dtype) * tail


normal_cdf.defjvps(lambda change, _, z: change * jnp.exp(-0.5 * z * z) * (2 * jnp.pi) ** -0.5)


def log_beta(a: Array, b: Array) -> Array:
    return gammaln(a) + gammaln(b) - gammaln(a + b)


def incomplete_beta(a: Array, b: Array, x: Array) -> Array:
    """I_x(a, b) for 0 < x < 1, differentiable in `a` and `b`: DLMF 8.17.22, from the bottom up."""
    a, b, x = jnp.broadcast_arrays(a, b, x)
    front = jnp.exp(a * jnp.log(x) + b * jnp.log1p(-x) - log_beta(a, b))
    mirrored = x > (a + 1) / (a + b + 2)
    a, b, x = jnp.where(mirrored, b, a), jnp.where(mirrored, a, b), jnp.where(mirrored, 1 - x, x)

    def climb(below: Array, m: Array) -> tuple[Array, None]:
        even = (m + 1) * (b - m - 1) * x / ((a + 2 * m + 1) * (a + 2 * m + 2))
        odd = -(a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1))
        return 1 + odd / (1 + even / below), None

    fraction = lax.scan(climb, jnp.ones_like(x), jnp.arange(_PAIRS, dtype=x.dtype), reverse=True)[0]
    area = front / (a * fraction)
    return jnp.where(mirrored, 1 - area, area)
