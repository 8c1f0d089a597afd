"""Stacks of matrices with a row for each feature. A library would take them one by one."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from ib_jax._core.xla import dot


def times(matrix: Float[Array, "... n n"], vector: Float[Array, "... n"]) -> Float[Array, "... n"]:
    return (matrix * vector[..., None, :]).sum(axis=-1)


def _eye(matrix: Float[Array, "... n n"]) -> Array:
    return lax.expand_dims(jnp.eye(matrix.shape[-1], dtype=matrix.dtype), range(matrix.ndim - 2))


def ridged(matrix: Float[Array, "... n n"]) -> Float[Array, "... n n"]:
    """With a diagonal that is larger by more than rounding."""
    return matrix * (1 + 1e-5 * _eye(matrix))


def inverse(matrix: Float[Array, "... n n"]) -> Float[Array, "... n n"]:
    """Of positive semi-definite matrices, with a slight ridge, by Gauss-Jordan elimination."""
    size = matrix.shape[-1]
    if size == 1:
        return 1 / (matrix + 1e-20)
    eye = _eye(matrix)

    def eliminate(matrix: Array, k: Array) -> tuple[Array, None]:
        row, column = (lax.dynamic_slice_in_dim(matrix, k, 1, axis) for axis in (-2, -1))
        pivot, unit = (lax.dynamic_slice_in_dim(x, k, 1, -1) for x in (row, eye))
        row, column = jnp.where(unit.mT > 0, 1, row), jnp.where(unit > 0, -1, column)
        return matrix * (1 - unit) * (1 - unit.mT) - column * (row / pivot), None

    return lax.scan(eliminate, ridged(matrix) + 1e-20 * eye, jnp.arange(size, dtype=jnp.int32))[0]


def along(matrix: Float[Array, "new old"], x: Array, *axes: int) -> Array:
    """`matrix` applied to each of these axes."""
    for axis in axes:
        x = jnp.moveaxis(dot(jnp.moveaxis(x, axis, -1), matrix.T), -1, axis)
    return x


def quadratic(
    kinds: Float[Array, "kind n"], matrices: Float[Array, "... n n"]
) -> Float[Array, "kind ..."]:
    """`kind @ matrix @ kind`."""
    products = (kinds[:, :, None] * kinds[:, None]).reshape(len(kinds), -1)
    forms = dot(products, matrices.reshape(-1, products.shape[1]).T)
    return jnp.maximum(forms, 0).reshape(len(kinds), *matrices.shape[:-2])
