"""When a win's conversions come, counted in whole rounds.

    mass[h, lag] = exponential with round h's rate + a histogram that the rounds share

The histogram is a correction whose total is 0. The mass is linear in it, so a fit finds conversions
at any lag, however few the exponential expects there.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from ib_jax._core.record import Record

# Time is cut into slots: single rounds until `_AFTER` past the horizon, then `_WIDE` that double.
_AFTER, _WIDE = 8, 9
_LAGS = np.array([0, 1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 24, 32, 64, 128, 256])
BINS = len(_LAGS) - 1
_FAR = 1e9  # The end of the last slot.
# Prior deviations: of the log rates' mean, of each about that mean, and of a bin's usual mass.
_MEAN_RATE, _OWN_RATE, _USUAL = 1.0, 0.5, 0.02


def edges(horizon: int) -> np.ndarray:
    single = horizon + _AFTER
    return np.hstack([1 + np.arange(single), single + 2.0 ** np.arange(_WIDE), _FAR])


def slot_of(time: Array, horizon: int) -> Int[Array, "..."]:
    single = horizon + _AFTER
    whole = jnp.minimum(time, single + 2 ** (_WIDE - 1)).astype(jnp.int32)
    return jnp.where(whole > single, single + 31 - lax.clz(whole - single), whole - 1)


def watched(until: Float[Array, " episode"], horizon: int) -> Float[Array, "slot episode"]:
    """The share of each slot that is seen.

    A single round counts whole or not at all, since a part may hold any share of its conversions.
    """
    edge = edges(horizon).astype(until.dtype)[:, None]
    width = np.diff(edge, axis=0)
    share = jnp.clip((until[None] - edge[:-1]) / width, 0, 1)
    return jnp.where((width > 1) & (edge[1:] < _FAR), share, jnp.floor(share))


def _lags(horizon: int, dtype: np.dtype) -> Float[Array, "round edge"]:
    start = jnp.arange(1, horizon + 1, dtype=dtype)[:, None]
    return jnp.maximum(edges(horizon).astype(dtype)[None] - start, 0)


class Response(Record):
    log_rate: Float[Array, " round"]
    shape: Float[Array, " bin"]
    doubt: Float[Array, " bin"]  # The prior variance of `shape`, which grows where data insist.

    @classmethod
    def exponential(cls, rate: Float[Array, " round"]) -> "Response":
        zero = jnp.zeros(BINS, rate.dtype)
        return cls(jnp.log(rate), zero, zero + _USUAL)

    def _scaled(self) -> Float[Array, "round edge"]:
        return jnp.exp(self.log_rate)[:, None] * _lags(len(self.log_rate), self.shape.dtype)

    def mass(self) -> Float[Array, "round slot"]:
        correction = (self.shape[:, None, None] * self.by_shape()).sum(axis=0)
        return correction - jnp.diff(jnp.exp(-self._scaled()))

    def by_rate(self) -> Float[Array, "round slot"]:
        """The slope of `mass` in each round's log rate."""
        return jnp.diff(self._scaled() * jnp.exp(-self._scaled()))

    def by_shape(self) -> Float[Array, "bin round slot"]:
        """Each bin takes its mass from an exponential of rate 1."""
        lag = _lags(len(self.log_rate), self.shape.dtype)[None]
        edge = _LAGS.astype(lag.dtype)[:, None, None]
        return jnp.diff(jnp.clip((lag - edge[:-1]) / np.diff(edge, axis=0), 0, 1) + jnp.exp(-lag))

    def prior(self, seen: Float[Array, " slot"]) -> tuple[Array, Array]:
        """The precision of the log rates and the shape, and its pull on them.

        A lag that was never `seen` is left to the exponential.
        """
        horizon, dtype = len(self.log_rate), self.shape.dtype
        rates = (np.eye(horizon) - 1 / horizon) / _OWN_RATE**2 + 1 / (horizon * _MEAN_RATE) ** 2
        longest = jnp.max(jnp.where(seen > 0, edges(horizon)[:-1].astype(dtype), 0))
        shape = jnp.where(_LAGS[:-1].astype(dtype) < longest, 1 / self.doubt, 1e8)
        precision = jnp.diag(jnp.pad(shape, (horizon, 0))) + np.pad(rates, (0, BINS)).astype(dtype)
        return precision, -(precision * jnp.append(self.log_rate, self.shape)[None]).sum(axis=1)

    def moved(self, step: Float[Array, " round+bin"], variance: Float[Array, " bin"]) -> "Response":
        """After a Newton step, as far as its linear model holds."""
        step = step / jnp.maximum(2 * jnp.abs(step).max(), 1)
        shape = self.shape + step[-BINS:]
        squares = shape**2 + variance
        doubt = (squares + squares.mean()) / 2 + _USUAL**2
        return Response(self.log_rate + step[:-BINS], shape, doubt)

    def rate(self) -> Float[Array, " round"]:
        """That of the exponential with the same mean of 2 ** -(whole rounds of lag)."""
        lag = _lags(len(self.log_rate), self.shape.dtype)[:, :-1]
        mean = jnp.clip((self.mass() * jnp.exp2(-lag)).sum(axis=1), 1e-4, 1 - 1e-4)
        return jnp.log((1 - mean / 2) / (1 - mean))
