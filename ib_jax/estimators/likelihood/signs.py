"""Features that lower an effect, or organic demand.

No user's rate may be negative, but a feature's part in it may. The search keeps every part at 0 or
more. Where the data press against that, it starts again in a basis: sums and differences of the
features that are still never negative, such as 1 - x and x in place of 1 and x.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from ib_jax._core.blocks import Block
from ib_jax._core.numerics import ratio
from ib_jax._core.schedule import Blocks, Highest, add_up
from ib_jax._core.xla import dot, light_jit
from ib_jax.estimators.likelihood.information import invert

_ENOUGH = 10  # Conversions for each feature, to speak of a cell's slopes.
_LEVEL = 4  # Standard deviations.

Basis = Float[Array, "part feature"]
ByCell = Float[Array, "cell part"]


class Pressure(NamedTuple):
    """What the features' parts would be, if they were free."""

    felt: Bool[Array, ""]  # Whether the present basis holds some back, beyond chance.
    mean: Float[Array, " feature"]
    need: Float[Array, " feature"]  # The mean of what is negative, or 0 if chance explains it.


def pressure(
    basis: Basis,
    information: Float[Array, "cell part part"],
    rate: ByCell,
    pull: ByCell,
    squares: ByCell,
    exposure: ByCell,
) -> Pressure:
    """Each cell takes a Newton step of its own. That ignores its rivals, and errs towards none."""
    busy = (ratio(pull**2, squares) >= _ENOUGH * len(basis)) & (pull > exposure / 2)
    scale = jnp.where(busy, ratio(1.0, jnp.sqrt(jnp.diagonal(information, axis1=1, axis2=2))), 0)
    scales, eye = scale[:, :, None] * scale[:, None], np.eye(len(basis), dtype=rate.dtype)
    covariance = jnp.linalg.inv(jnp.where(eye[None] > 0, 1.0001, information * scales)) * scales
    free = rate + dot(covariance, (pull - exposure)[..., None])[..., 0]

    def negative(basis: Basis) -> Bool[Array, " feature"]:
        variance = (dot(covariance, basis) * basis[None]).sum(axis=1)
        cells = (variance > 0).sum(axis=0, dtype=rate.dtype)
        # Where the part is truly 0, this square has mean 1/2 and variance 5/4.
        total = ratio(jnp.minimum(dot(free, basis), 0) ** 2, variance).sum(axis=0)
        return total > cells / 2 + _LEVEL * (jnp.sqrt(1.25 * cells) + 1)

    weights = jnp.where(busy, exposure, 0).sum(axis=1)
    weights, parts = ratio(weights, weights.sum()), dot(free, basis)
    need = jnp.where(negative(basis), dot(weights, jnp.maximum(-parts, 0)), 0)
    return Pressure(negative(jnp.asarray(eye)).any(), dot(weights, parts), need)


def relieve(blocks: Blocks, gram: Float[Array, "1+feature 1+feature"], found: Pressure) -> Basis:
    """A basis in which the parts that need to may be negative. For a `program`."""
    constant = _constant_without(gram, found)
    return _basis(found, constant, add_up(_extremes, blocks, found.need, constant).value)


def nearest_to_one(gram: Float[Array, "1+feature 1+feature"]) -> Float[Array, " feature"]:
    """Weights of the features, by least squares. `gram` is that of a constant and of them."""
    return dot(invert(gram[1:, 1:])[0], gram[0, 1:])


@light_jit
def _constant_without(gram: Array, found: Pressure) -> Array:
    kept = jnp.append(True, (found.need == 0) | (found.mean >= 0))
    return jnp.maximum(nearest_to_one(jnp.where(kept[:, None] & kept[None], gram, 0)), 0)


def _extremes(block: Block, need: Array, constant: Array) -> Highest:
    """The most, over users, of the need over each feature, and of each over the constant."""
    assert block.features is not None
    x = block.features
    pairs = (dot(need, x)[None], x), (x, dot(constant, x)[None])
    return Highest(jnp.stack([jnp.where(a > 0, a / b, 0).max(axis=1) for a, b in pairs]))


@light_jit
def _basis(found: Pressure, constant: Array, extremes: Float[Array, "2 feature"]) -> Basis:
    """Each other feature gives up as much of the needy ones as it can, which loses no table.

    Where they cannot give enough, as segments cannot, the features that lower the rate are turned.
    """
    eye, spared = jnp.eye(len(constant), dtype=constant.dtype), ratio(1.0, extremes[0])
    spared = jnp.where(found.need > 0, 0, spared)
    turned = (found.need > 0) & (found.mean < 0) & (extremes[1] < np.inf)
    turned &= dot(spared, jnp.maximum(found.mean, 0)) < 0.7
    flipped = jnp.where(turned[:, None], extremes[1][:, None] * constant[None] - eye, eye)
    return jnp.where(turned.any(), flipped, eye - spared[:, None] * found.need[None])
