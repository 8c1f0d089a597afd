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
from ib_jax.estimators.real_time.histories import Histories
from ib_jax.estimators.real_time.priors import Prior

_STAGES = 50  # Beyond this horizon, neighbouring rounds share their delay.


def lag_edges(histories: Histories) -> Float[np.ndarray, " edge"]:
    """From three minutes or less to the longest lag: doubling, then in finer steps."""
    longest = max(float(histories.until.max()), 1.0)
    finest = np.floor(np.log2(min(2**-9, 180 / histories.round_seconds)))
    top = np.log2(longest / 1.5)
    powers = np.concatenate([np.arange(finest, -2), np.arange(-2, top, 0.5)])
    return np.concatenate([[0], 2**powers, [longest]])


class Lags(NamedTuple):
    """Delays like `start`, as offsets from it. If it is not `free`, there are none."""

    start: Delay
    edges: Float[np.ndarray, " edge"]
    horizon: int
    free: bool = True

    @classmethod
    def of(cls, family: str, edges: np.ndarray, horizon: int, mean: float) -> "Lags":
        """A family, starting from a member whose mean is about `mean`."""
        longest, stages = edges[-1], min(horizon, _STAGES)
        start = {
            "exponential": lambda: delays.Exponential(np.full(stages, 1 / mean)),
            "truncated_exponential": lambda: delays.TruncatedExponential(1 / mean, longest),
            "logistic": lambda: delays.Logistic(0.0, mean),
            "beta": lambda: delays.Beta(1.0, max(longest / mean, 1.5), longest),
            "gamma": lambda: delays.Gamma(1.0, 1 / mean),
            "histogram": lambda: delays.Histogram(
                edges, -np.diff(1 / (1 + 2 * edges / mean) ** 1.5)
            ),
        }[family]()
        return cls(start, edges, horizon)

    @property
    def stages(self) -> int:
        return min(self.horizon, _STAGES)

    def stage(self, h: np.ndarray) -> np.ndarray:
        return h * self.stages // self.horizon

    def prior(self) -> Prior:
        return Prior(np.asarray(_prior(self.start), float) if self.free else np.zeros((0, 0)))

    def arrived(
        self, offsets: Float[np.ndarray, " offset"]
    ) -> tuple[Float[np.ndarray, "stage edge"], Float[np.ndarray, "stage edge offset"]]:
        """The share of conversions that come before each edge, and its slopes."""
        dtype = checks.float_type()
        at = offsets if self.free else np.zeros(FreeDelay(self.start).size)
        edges = np.tile(self.edges.astype(dtype), (self.stages, 1))
        slopes, share = _arrived(self.start, at.astype(dtype), edges)
        return np.asarray(share, float), np.asarray(slopes, float)[..., : len(offsets)]

    def delay(self, offsets: np.ndarray, se: np.ndarray) -> tuple[Delay, Delay]:
        """The law for each round, and the standard errors of its parameters."""
        if not self.free:
            size = FreeDelay(self.start).size
            offsets, se = np.zeros(size), np.full(size, np.inf)
        laws = _laws(self.start, *(x.astype(checks.float_type()) for x in (offsets, se)))
        if isinstance(self.start, delays.Exponential):
            stage = self.stage(np.arange(self.horizon))
            laws = [unchecked(x, rate=checks.to_device(np.asarray(x.rate)[stage])) for x in laws]
        return laws[0], laws[1]


@jax.jit
def _prior(start: Delay) -> Array:
    return FreeDelay(start).prior(smooth=True)


@jax.jit
def _laws(start: Delay, offsets: Array, se: Array) -> list[Delay]:
    return [FreeDelay(start).build(offsets), FreeDelay(start).standard_errors(offsets, se)]


@jax.jit
def _arrived(start: Delay, offsets: Array, edges: Array) -> tuple[Array, Array]:
    def share(offsets: Array) -> tuple[Array, Array]:
        stage = jnp.indices(edges.shape, jnp.int32)[0]
        return (seen_by(FreeDelay(start).build(offsets), edges, stage),) * 2

    return jax.jacfwd(share, has_aux=True)(offsets)
