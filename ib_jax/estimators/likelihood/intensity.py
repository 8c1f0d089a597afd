"""The intensity at the points of a chunk, and its integral at their ends.

    intensity(t) = sum over earlier auctions a of effect[a] * f(t - time[a]) + fixed(t) @ gamma

Here f is the density of the delay. An auction's effect is its cell's coefficient plus its delayed
terms. With features, each part is linear in those of the user.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from ib_jax._core.numerics import ratio
from ib_jax._core.xla import add_at, combine_rows, dot, take
from ib_jax.delays import Delay, seen_by
from ib_jax.estimators.likelihood.design import Coefficients
from ib_jax.estimators.likelihood.pairs import Chunk

# Below exp(this), a density's square would underflow in float32.
_FAINT = -40.0


class Pairs(NamedTuple):
    """A chunk's pairs, with their indices at full width."""

    point: Int[Array, " pair"]
    slot: Int[Array, " pair"]
    round: Int[Array, " pair"]
    lag: Float[Array, " pair"]
    features: Float[Array, "pair feature"] | None
    columns: Int[Array, "entry pair"]
    values: Float[Array, "entry pair"]
    num_points: int

    @classmethod
    def of(cls, chunk: Chunk, horizon: int) -> "Pairs":
        point, slot = chunk.point.astype(jnp.int32), chunk.slot.astype(jnp.int32)
        features = None if chunk.features is None else take(chunk.features.T, point)
        columns, values = chunk.delayed or (slot[None][:0], chunk.lag[None][:0])
        h = lax.div(slot, np.int32(horizon + 1))
        entries = columns.astype(jnp.int32), values
        return cls(point, slot, h, chunk.lag, features, *entries, len(chunk.user))

    def effect(self, at: Coefficients) -> Float[Array, " pair"]:
        effect = take(at.cells, self.slot)
        if self.features is not None:
            effect = (effect * self.features).sum(axis=1)
        if len(self.columns):
            effect += combine_rows(jnp.add, take(at.delayed, self.columns) * self.values)
        return effect

    def log_density(self, delay: Delay) -> Float[Array, " pair"]:
        filled = self.lag > 0
        return jnp.where(filled, delay.log_pdf(jnp.where(filled, self.lag, 1), self.round), -np.inf)

    def total(self, values: Float[Array, "pair ..."]) -> Float[Array, "point ..."]:
        """The sum over each point's pairs."""
        zero = jnp.zeros((self.num_points, *values.shape[1:]), values.dtype)
        return add_at(zero, self.point, values)


class Intensity(NamedTuple):
    """At a chunk's points, and each point's part in the log-likelihood and its derivatives.

    Each point has a unit of its own, which is 1 unless its intensity would underflow. A weight
    times a derivative of the intensity in that unit does not depend on it.
    """

    pairs: Pairs
    effect: Float[Array, " pair"]
    density: Float[Array, " pair"]
    per_unit: Float[Array, " point"]  # What the fixed columns are multiplied by.
    value: Float[Array, " point"]
    weight: Float[Array, " point"]  # The score is the sum of this times the intensity's gradient,
    root: Float[Array, " point"]  # and the information the sum of squares of this times it.

    @classmethod
    def of(cls, chunk: Chunk, horizon: int, at: Coefficients, floor: Array) -> "Intensity":
        """Below `floor`, a conversion is weighed as at the floor, and probes correct the integral.

        That keeps the score's mean at 0, whatever the floor (Wedderburn's quasi-likelihood).
        """
        pairs = Pairs.of(chunk, horizon)
        effect, log_density = pairs.effect(at), pairs.log_density(at.delay)
        organic = dot(chunk.fixed, at.fixed)
        density, total, log_unit = _sum_in_units(
            pairs, effect, log_density, chunk.counted & (organic == 0) & (floor == 0)
        )
        intensity = total + organic
        raised = jnp.maximum(intensity, floor)
        possible = raised > 0
        raised = jnp.where(possible, raised, 1)
        value = jnp.where(possible, jnp.log(raised) + log_unit, -np.inf)
        weight = root = jnp.where(chunk.counted & possible, 1 / raised, 0)
        value = jnp.where(chunk.counted, value, 0)
        if chunk.probe_rate is not None:
            rate = jnp.where(floor > 0, chunk.probe_rate, 0)
            short = jnp.maximum(ratio(floor - intensity, floor), 0)
            probed = jnp.where(chunk.counted, 0, ratio(short, rate))
            value -= jnp.where(chunk.counted, short, floor / 2 * short * probed)
            # Points of both kinds together come at the rate `intensity + rate`.
            both = lax.rsqrt(raised * (jnp.maximum(intensity, 0) + rate))
            weight, root = weight + probed, jnp.where(rate > 0, both, root)
        per_unit = jnp.exp(jnp.minimum(-log_unit, -_FAINT))
        return cls(pairs, effect, density, per_unit, value, weight, root)


def _sum_in_units(
    pairs: Pairs, effect: Array, log_density: Array, unaided: Array
) -> tuple[Float[Array, " pair"], Float[Array, " point"], Float[Array, " point"]]:
    """The densities, the ads' intensity and the log of their unit.

    A long lag under a quick delay would underflow. If that happens to a conversion that nothing
    else explains, each such point takes its largest density as its unit.
    """

    def rescaled() -> tuple[Array, Array, Array]:
        lowest = jnp.full_like(total, -np.inf)
        top = lowest.at[pairs.point].max(lax.stop_gradient(log_density))
        log_unit = jnp.where(unaided & (top > -np.inf), top, 0)
        density = jnp.exp(log_density - take(log_unit, pairs.point))
        return density, pairs.total(effect * density), log_unit

    density = jnp.exp(log_density)
    total = pairs.total(effect * density)
    faint = (unaided & (total < np.exp(_FAINT))).any()
    return lax.cond(faint, rescaled, lambda: (density, total, jnp.zeros_like(total)))


def change(chunk: Chunk, found: Intensity, at: Coefficients, direction: Coefficients) -> Array:
    """The derivative of the intensity at each point, in one direction of the coefficients."""
    pairs = found.pairs
    slope = jax.jvp(pairs.log_density, (at.delay,), (direction.delay,))[1]
    moved = pairs.effect(direction) + found.effect * jnp.where(found.density > 0, slope, 0)
    return pairs.total(moved * found.density) + dot(chunk.fixed, direction.fixed) * found.per_unit


def expected(ends: Chunk, horizon: int, at: Coefficients) -> Float[Array, " point"]:
    """The integral of the intensity over each user's window."""
    pairs = Pairs.of(ends, horizon)
    seen = seen_by(at.delay, pairs.lag, pairs.round)
    return pairs.total(pairs.effect(at) * seen) + dot(ends.fixed, at.fixed)
