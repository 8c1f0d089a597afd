"""Small matrices with a row for each feature, of which each cell has one."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from ib_jax._core.numerics import ratio
from ib_jax._core.xla import dot

# A feature is collinear if the earlier ones leave less than this share of its sum of squares. It is
# the bound at which `check_independent` refuses features.
_COLLINEAR = 1e-4


def outer(x: Float[Array, "... feature"]) -> Float[Array, "... feature feature"]:
    return x[..., :, None] * x[..., None, :]


def by_block(blocks: Float[Array, "k feature feature"], rows: Float[Array, "row ..."]) -> Array:
    """The product with a block diagonal matrix."""
    split = rows.reshape(len(blocks), 1, blocks.shape[1], rows.size // len(rows))
    return (blocks[..., None] * split).sum(axis=2).reshape(rows.shape)


def inverse_root(gram: Float[Array, "feature feature"]) -> Float[Array, "feature feature"]:
    """The triangular R that makes R gram R' the identity, by the Gram-Schmidt process.

    A feature that is collinear with earlier ones gets a row of zeros. This makes no call to LAPACK,
    whose batched routines can deadlock a CPU program by each waiting for the other's threads.
    """
    eye = jnp.eye(len(gram), dtype=gram.dtype)

    def add_feature(root: Array, feature: Array) -> tuple[Array, None]:
        column = dot(gram, feature)
        explained, whole = dot(root, column), dot(feature, column)
        remainder = whole - dot(explained, explained)
        length = jnp.sqrt(jnp.where(remainder > _COLLINEAR * whole, remainder, 0))
        return root + jnp.outer(feature, ratio(feature - dot(explained, root), length)), None

    return lax.scan(add_feature, jnp.zeros_like(gram), eye)[0]
