"""Keeping every user's effect in every cell at 0 or more.

A cell has a coefficient for each of d features, and its bounds are `normals @ coefficients >= 0`,
where a normal is the features of some extreme user. Without features, d is 1 and so is the normal.
All functions here treat a stack of cells at once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ib_jax._core.numerics import ratio
from ib_jax._core.xla import dot

Vectors = Float[Array, "cell feature"]
Matrices = Float[Array, "cell feature feature"]

RIDGE = 1e-6
"""Added to a matrix of correlations. It is about ten times the rounding error of float32."""
# A step stops this share of the way to a bound, as in interior-point methods (Nocedal and Wright,
# Numerical Optimization, 2006), since a conversion may have no other cause.
_REACH = 0.99
_HELD = 1e4  # How much stiffer a direction is made while a bound holds it.
# The interior-point method aims to cut its gap to a fifth in each turn, and so to 1e-14 in all.
_TURNS, _CENTRING = 20, 0.2


def times(matrices: Matrices, vectors: Float[Array, "cell feature ..."]) -> Array:
    spread = jnp.expand_dims(matrices, tuple(range(3, vectors.ndim + 1)))
    return (spread * vectors[:, None]).sum(axis=2)


def diagonal(matrices: Matrices) -> Vectors:
    return jnp.diagonal(matrices, axis1=1, axis2=2)


def inverse_root(matrices: Matrices) -> Matrices:
    """W such that W @ W.T is the inverse. A row of zeros stays one.

    This is Cholesky's elimination written out, because batches of LAPACK calls can deadlock XLA's
    threads.
    """
    scale, size = ratio(1.0, jnp.sqrt(diagonal(matrices))), matrices.shape[1]
    if size == 1:
        return scale[:, None]
    index = jnp.arange(size, dtype=jnp.int32)

    def eliminate(k: Array, state: tuple[Matrices, Matrices]) -> tuple[Matrices, Matrices]:
        left, root = state
        pivot = lax.rsqrt(jnp.maximum(left[:, k, k], RIDGE))[:, None]
        column, own = left[:, :, k] * pivot, root[:, :, k] * pivot
        # What rounding has left of a dependent column must not spread to the others.
        later = jnp.where((index > k)[None] & (left[:, k, k, None] > RIDGE), column, 0).clip(-1, 1)
        root = jnp.where(index[None, None] == k, own[..., None], root - _outer(own, later))
        return left - _outer(later, later), root

    start = matrices * _outer(scale, scale), scale[:, None] * jnp.eye(size, dtype=scale.dtype)[None]
    return lax.fori_loop(np.int32(0), np.int32(size), eliminate, start)[1]


class Step(NamedTuple):
    step: Vectors
    stiffness: Matrices  # Added to the information, it holds the bounds that the step meets.


def bounded_step(
    information: Matrices,
    score: Vectors,
    normals: Float[Array, "cell bound feature"],
    slack: Float[Array, "cell bound"],
) -> Step:
    """Each cell's best step in its own quadratic model, if `normals @ step >= -slack`."""
    slack = jnp.where(slack > 0, _REACH * slack, slack)
    if score.shape[1] == 1:
        held = (score < 0) & (score < -information[:, 0] * slack)
        step = jnp.where(held, -slack, ratio(score, information[:, 0]))
        return Step(step, jnp.where(held[:, None], _HELD * (information + _outer(score, score)), 0))
    # In units of the cell's standard errors, the step is a projection onto a polyhedron.
    root = inverse_root(information)
    whitened = dot(normals, root)
    scale = ratio(1.0, jnp.linalg.norm(whitened, axis=2))
    slack = jnp.where(scale > 0, slack * scale, 1)
    step, weight = _project(times(root.mT, score), whitened * scale[..., None], slack)
    weight = jnp.minimum(weight, _HELD) * scale**2
    return Step(times(root, step), dot(normals.mT * weight[:, None], normals))


class _Interior(NamedTuple):
    point: Vectors
    room: Float[Array, "cell bound"]
    multiplier: Float[Array, "cell bound"]


def _project(target: Vectors, normals: Array, slack: Array) -> tuple[Vectors, Array]:
    """The nearest point within the bounds, by a primal-dual interior-point method.

    Also each bound's multiplier over its room, which is large if it is met and 0 otherwise.
    """
    eye = jnp.eye(target.shape[1], dtype=target.dtype)[None]

    def improve(_: Array, at: _Interior) -> _Interior:
        gap = jnp.maximum(_CENTRING * (at.room * at.multiplier).mean(axis=1, keepdims=True), 1e-7)
        weight, short = at.multiplier / at.room, slack + times(normals, at.point) - at.room
        root = inverse_root(eye + dot(normals.mT * weight[:, None], normals))
        force = target - at.point + times(normals.mT, gap / at.room - weight * short)
        move = times(root, times(root.mT, force))
        room = times(normals, move) + short
        multiplier = gap / at.room - at.multiplier - weight * room
        fastest = jnp.maximum(-room / at.room, -multiplier / at.multiplier).max(axis=1)
        length = (_REACH / jnp.maximum(fastest, _REACH))[:, None]
        moves = move, room, multiplier
        moved = _Interior(*(x + length * dx for x, dx in zip(at, moves, strict=True)))
        # A cell is done once a bound is stiffer than float32 can factor.
        goes_on = (weight.max(axis=1, keepdims=True) < 1 / RIDGE) & (length > 0)
        return jax.tree.map(lambda new, old: jnp.where(goes_on, new, old), moved, at)

    size = 1 + jnp.linalg.norm(target, axis=1, keepdims=True)
    room = jnp.maximum(slack, size)
    start = _Interior(jnp.zeros_like(target), room, size**2 / room / slack.shape[1])
    found = lax.fori_loop(np.int32(0), np.int32(_TURNS), improve, start)
    return found.point, found.multiplier / found.room


def _outer(a: Vectors, b: Vectors) -> Matrices:
    return a[:, :, None] * b[:, None]
