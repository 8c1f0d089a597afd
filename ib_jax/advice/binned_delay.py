"""A delay as the chance of each bin of lag, so that one compiled pass serves every family.

The echo of an auction has the same bins. So it can follow any delay exactly, and a win is never
credited with what follows a loss too.
"""

from dataclasses import field
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ib_jax._core.numerics import lookup
from ib_jax._core.record import STATIC, Record
from ib_jax._core.xla import dot, take
from ib_jax.advice.histories import Histories
from ib_jax.delays import Delay
from ib_jax.estimators.free_delay import FreeDelay

Edges = tuple[float, ...]

_LEAST = -1e4


def bin_edges(h: Histories) -> Edges:
    """From three minutes or less: doubling up to a quarter of a round, and then in finer steps.

    They reach past the longest lag that is seen, to hold the tail of a slow delay.
    """
    finest = np.floor(np.log2(min(2**-9, 180 / h.round_seconds)))
    top = np.ceil(np.log2(max(h.until.max(), 1)))
    # With k steps to a doubling, about 1 / (25 k**2) of the effect is lost. That is kept below the
    # relative error of a count of all the conversions.
    steps = 2 if len(h.buyer) < (25 * 2**2) ** 2 else 4
    powers = [*np.arange(finest, -2), *np.arange(-2, top, 1 / steps), top, top + 1]
    return (0.0, *(2 ** np.array(powers)).tolist())


def place(edges: Edges, lag: Float[Array, " n"]) -> tuple[Int[Array, " n"], Float[Array, " n"]]:
    """Each lag's bin, and the fraction of it that lies before the lag."""
    index = sum((lag >= edge).astype(jnp.int32) for edge in edges[1:-1]) + jnp.int32(0)
    low, width = (take(jnp.asarray(x, lag.dtype), index) for x in (edges, np.diff(edges)))
    return index, jnp.clip((lag - low) / width, 0, 1)


class Binned(Delay):
    """A constant density in each bin."""

    edges: Edges = field(metadata=STATIC)
    log_density: Float[Array, "round bin"]
    arrived: Float[Array, "round bin+1"]  # The share that comes before each edge.

    vectors: ClassVar = ("log_density", "arrived")

    def __post_init__(self) -> None:
        """The fields come from a kernel."""

    def log_pdf(self, lag: Array, h: Array) -> Array:
        return lookup(self.log_density, h, place(self.edges, lag)[0])

    def cdf(self, lag: Array, h: Array) -> Array:
        index, within = place(self.edges, lag)
        low, high = lookup(self.arrived, h, index), lookup(self.arrived, h, index + 1)
        return low + within * (high - low)


class BentDelay(Record):
    """A family's density times exp(bend) in each bin. The family's offsets come first."""

    base: FreeDelay
    edges: Edges = field(metadata=STATIC)
    horizon: int = field(metadata=STATIC)

    @property
    def bins(self) -> int:
        return len(self.edges) - 1

    @property
    def size(self) -> int:
        return self.base.size + self.bins

    def build(self, offsets: Array) -> Binned:
        """A bin's chance is by Gauss's rule of two points, in logs so that no tail underflows."""
        own, bend = jnp.split(offsets, [self.base.size])
        low, widths = np.array(self.edges[:-1]), np.diff(self.edges)
        lags = np.tile(
            low + widths * (1 + np.array([[-1], [1]]) / 3**0.5) / 2, (self.horizon, 1, 1)
        )
        rounds = jnp.arange(self.horizon, dtype=jnp.int32)[:, None, None]
        log_density = self.base.build(own).log_pdf(jnp.asarray(lags, own.dtype), rounds)
        # No bin is impossible, lest a family with a limit leave a conversion without a cause.
        log_density = jax.nn.logsumexp(jnp.maximum(log_density, _LEAST), axis=1) + bend[None]
        log_widths = jnp.asarray(np.log(widths)[None], own.dtype)
        log_mass = jax.nn.log_softmax(log_density + log_widths, axis=1)
        arrived = dot(jnp.exp(log_mass), jnp.tri(self.bins + 1, self.bins, -1, dtype=own.dtype).T)
        return Binned(self.edges, log_mass - log_widths, arrived)
