"""A delay as the chance of each bin of lag, in each stage of a user's rounds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ib_jax import delays
from ib_jax._core import checks
from ib_jax._core.record import unchecked
from ib_jax.delays import Delay, seen_by
from ib_jax.estimators.free_delay import FreeDelay
from ib_jax.estimators.real_time import priors
from ib_jax.estimators.real_time.histories import Histories
from ib_jax.estimators.real_time.priors import Prior

_STAGES = 50  # Beyond this horizon, neighbouring rounds share their delay.


def lag_edges(histories: Histories) -> Float[np.ndarray, " edge"]:
    """From three minutes or less to the longest lag: doubling, then in finer steps."""
    longest = max(float(histories.until.max()), 1.0)
    finest = np.floor(np.log2(min(2**-9, 180 / histories.round_seconds)))
    top = np.log2(longest / 1.5)
    # Steps of half an octave lose about 1% of the effect, which only a large log would show.
    steps = 2 + 2 * np.searchsorted([50_000, 1_000_000], len(histories.buyer))
    powers = np.concatenate([np.arange(finest, -2), np.arange(-2 * steps, top * steps) / steps])
    return np.concatenate([[0], 2**powers, [longest]])


class Lags(NamedTuple):
    """Delays like `start`, as offsets from it. If it is not `free`, there are none.

    An exponential has a rate for each stage. Other laws have one shape, which the last offsets
    tilt towards short or long lags in each stage.
    """

    start: Delay
    edges: Float[np.ndarray, " edge"]
    horizon: int
    mean: float
    free: bool = True

    @classmethod
    def of(
        cls, family: str, edges: np.ndarray, horizon: int, mean: float, bustle: np.ndarray
    ) -> "Lags":
        """A family, from a member with about this mean. A histogram follows peaks of `bustle`."""
        longest, stages = edges[-1], min(horizon, _STAGES)
        weights = -np.diff((1 + edges / mean) ** -1.5) * np.maximum(bustle / 4, 1)
        start = {
            "exponential": lambda: delays.Exponential(np.full(stages, 1 / mean)),
            "truncated_exponential": lambda: delays.TruncatedExponential(1 / mean, longest),
            "logistic": lambda: delays.Logistic(0.0, mean),
            "beta": lambda: delays.Beta(1.0, max(longest / mean, 1.5), longest),
            "gamma": lambda: delays.Gamma(1.0, 1 / mean),
            "histogram": lambda: delays.Histogram(edges, weights),
        }[family]()
        return cls(start, edges, horizon, mean)

    @property
    def is_tilted(self) -> bool:
        return self.free and self.stages > 1 and not isinstance(self.start, delays.Exponential)

    @property
    def stages(self) -> int:
        return min(self.horizon, _STAGES)

    def stage(self, h: np.ndarray) -> np.ndarray:
        return h * self.stages // self.horizon

    def priors(self, firmness: float = 1.0) -> list[Prior]:
        own = [Prior(np.asarray(_prior(self.start, firmness), float))] if self.free else []
        return own + [priors.alike(self.stages, 0.1)] * self.is_tilted

    def arrived(
        self, offsets: Float[np.ndarray, " offset"]
    ) -> tuple[Float[np.ndarray, "stage edge"], Float[np.ndarray, "stage edge offset"]]:
        """The share of conversions that come before each edge, and its slopes."""
        dtype = checks.float_type()
        size = FreeDelay(self.start).size
        at = offsets[:size] if self.free else np.zeros(size)
        edges = np.tile(self.edges.astype(dtype), (self.stages, 1))
        slopes, share = (
            np.asarray(x, float) for x in _arrived(self.start, at.astype(dtype), edges)
        )
        if self.is_tilted:
            return self._tilted(share, slopes, offsets[size:])
        return share, slopes[..., : len(offsets)]

    def _tilted(
        self, share: np.ndarray, slopes: np.ndarray, tilts: Float[np.ndarray, " stage"]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each bin's chance times exp(tilt * lag), with a lag that levels off in the far tail."""
        lag = 4 * np.log1p((self.edges[1:] + self.edges[:-1]) / (8 * self.mean))
        factor = np.exp(np.outer(tilts, lag))
        mass = np.diff(share) * factor
        of_tilts = (mass * lag)[..., None] * np.eye(len(tilts))[:, None]
        slopes = np.concatenate([np.diff(slopes, axis=1) * factor[..., None], of_tilts], axis=2)
        running, slopes = (np.insert(x.cumsum(axis=1), 0, 0, axis=1) for x in (mass, slopes))
        total = running[:, -1:]
        share = running / total
        return share, (slopes - share[..., None] * slopes[:, -1:]) / total[..., None]

    def delay(self, offsets: np.ndarray, se: np.ndarray) -> tuple[Delay, Delay]:
        """The law without its tilts, and the standard errors of its parameters."""
        size = FreeDelay(self.start).size
        offsets = offsets[:size] if self.free else np.zeros(size)
        se = se[:size] if self.free else np.full(size, np.inf)
        laws = _laws(self.start, *(x.astype(checks.float_type()) for x in (offsets, se)))
        if isinstance(self.start, delays.Exponential):
            stage = self.stage(np.arange(self.horizon))
            laws = [unchecked(x, rate=checks.to_device(np.asarray(x.rate)[stage])) for x in laws]
        return laws[0], laws[1]


@jax.jit
def _prior(start: Delay, firmness: float) -> Array:
    return FreeDelay(start).prior(smooth=True, firmness=firmness)


@jax.jit
def _laws(start: Delay, offsets: Array, se: Array) -> list[Delay]:
    return [FreeDelay(start).build(offsets), FreeDelay(start).standard_errors(offsets, se)]


@jax.jit
def _arrived(start: Delay, offsets: Array, edges: Array) -> tuple[Array, Array]:
    def share(offsets: Array) -> tuple[Array, Array]:
        stage = jnp.indices(edges.shape, jnp.int32)[0]
        return (seen_by(FreeDelay(start).build(offsets), edges, stage),) * 2

    return jax.jacfwd(share, has_aux=True)(offsets)
