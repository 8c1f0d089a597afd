"""The users whose features are extreme, and effects that are negative for no user."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ib_jax._core.blocks import Block
from ib_jax._core.numerics import ratio
from ib_jax._core.schedule import Blocks, Highest, add_up
from ib_jax._core.xla import dot, light_jit

_DIRECTIONS = 4  # For each feature, besides its own two.


def extreme_users(blocks: Blocks, flat: Float[Array, " feature"]) -> Float[Array, "user feature"]:
    """The features of those who lie furthest in some fixed directions, as shares of their sum.

    An effect that is not negative for these is seldom negative for another. `flat` is positive, and
    puts the features on one scale.
    """
    reach = add_up(_reach, blocks, flat).value
    return _mean(add_up(_furthest, blocks, flat, reach))


def _along(block: Block, flat: Array) -> tuple[Array, Float[Array, "direction episode"]]:
    """Each user's shares, and how far they lie in each direction, which is at least 1."""
    assert block.features is not None
    size, total = len(flat), dot(flat, block.features)[None]
    drawn = np.random.default_rng(0).uniform(-1, 1, (_DIRECTIONS * size, size))
    directions = jnp.asarray(np.vstack([np.eye(size), -np.eye(size), drawn]), block.dtype)
    shares = ratio(block.features, total)
    return shares, jnp.where(total > 0, 2 + dot(directions * flat[None], shares), 0)


def _reach(block: Block, flat: Array) -> Highest:
    return Highest(_along(block, flat)[1].max(axis=1))


def _furthest(block: Block, flat: Array, reach: Array) -> tuple[Array, Array]:
    shares, along = _along(block, flat)
    attains = (along >= reach[:, None] * (1 - 4 * jnp.finfo(block.dtype).eps)).astype(block.dtype)
    return dot(attains, shares.T), attains.sum(axis=1, keepdims=True)


_mean = light_jit(lambda sums: ratio(*sums))


def never_negative(
    blocks: Blocks,
    effects: Float[Array, "cell feature"],
    loads: Float[Array, "cell feature"],
    flat: Float[Array, " feature"],
) -> Float[Array, "cell feature"]:
    """Each row drawn towards `flat` until no user's is negative. Its sum over `loads` stays."""
    return _drawn_in(effects, loads, flat, add_up(_deficit, blocks, effects, flat).value)


def _deficit(block: Block, effects: Array, flat: Array) -> Highest:
    assert block.features is not None
    shares = ratio(block.features, dot(flat, block.features)[None])
    return Highest(jnp.maximum(-dot(effects, shares).min(axis=1), 0))


@light_jit
def _drawn_in(effects: Array, loads: Array, flat: Array, deficit: Array) -> Array:
    level = jnp.maximum(ratio((effects * loads).sum(axis=1), dot(loads, flat)), 0)
    raised = effects + deficit[:, None] * flat[None]
    return raised * ratio(level, level + deficit, 1.0)[:, None]
