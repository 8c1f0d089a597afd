"""Special functions that JAX lacks, or cannot differentiate."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

# The fraction needs about sqrt(max(a, b)) pairs of terms; this serves shapes up to 1,000.
_PAIRS = 40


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
