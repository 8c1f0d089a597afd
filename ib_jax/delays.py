"""Delays: the law of the lag, in rounds, from an impression to a conversion that it causes."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammainc, gammaln

from ib_jax._core import checks
from ib_jax._core.numerics import count_below, lookup, ratio
from ib_jax._core.part import Part
from ib_jax._core.record import assign, unchecked
from ib_jax._core.special import incomplete_beta, log_beta
from ib_jax._core.xla import take

__all__ = [
    "Beta",
    "Delay",
    "Exponential",
    "Gamma",
    "Histogram",
    "Logistic",
    "TruncatedExponential",
]

_POSITIVE = {"above": 0.0}


class _Bracket(NamedTuple):
    steps: Array
    x: Array
    low: Array
    high: Array
    done: Array


class Delay(Part, ABC):
    """Subclass it and write `log_pdf` and `cdf`; both are only asked about positive, finite lags.

    `h` is the impression's round index, from 0. Read a parameter with `self.at(parameter, h, lag)`.
    """

    fixed: ClassVar[tuple[str, ...]] = ()
    """The fields that fitting leaves alone."""
    signed: ClassVar[tuple[str, ...]] = ()
    """The fields that may be zero or negative. Fitting keeps the others positive."""

    @abstractmethod
    def log_pdf(self, lag: Array, h: Any) -> Array:
        """The log density, -inf outside the support."""

    @abstractmethod
    def cdf(self, lag: Array, h: Any) -> Array:
        """P(delay <= lag)."""

    def quantile(self, u: Array, h: Any) -> Array:
        """The inverse of `cdf`. This default takes Newton steps in log(lag) inside a bracket."""

        def step(at: _Bracket) -> _Bracket:
            excess = self.cdf(jnp.exp(at.x), h) - u
            low, high = jnp.where(excess < 0, at.x, at.low), jnp.where(excess < 0, at.high, at.x)
            newton = at.x - jnp.clip(excess / jnp.exp(self.log_pdf(jnp.exp(at.x), h) + at.x), -2, 2)
            inside = (newton >= low) & (newton <= high) & (at.steps < 12)
            x = jnp.where(at.done, at.x, jnp.where(inside, newton, (low + high) / 2))
            done = at.done | (jnp.abs(x - at.x) < 1e-5) | (jnp.abs(excess) < 2e-7)
            return _Bracket(at.steps + 1, x, low, high, done)

        zero = jnp.zeros(jnp.broadcast_shapes(jnp.shape(u), jnp.shape(h)), checks.float_type())
        start = _Bracket(jnp.int32(0), zero, zero - 30, zero + 30, zero > 0)
        return jnp.exp(lax.while_loop(lambda at: (at.steps < 40) & ~at.done.all(), step, start).x)

    def _has_full_support(self) -> bool:
        """Whether every positive lag is known to be possible."""
        return type(self) in (Exponential, Logistic, Gamma)

    def stretched(self, factor: Array) -> "Delay":
        """The law of `factor` times the delay; `factor` is one number, or one per round."""
        return _Stretched(self, factor)


class _Stretched(Delay):
    base: Delay
    factor: Any

    vectors: ClassVar = ("base",)

    def __post_init__(self) -> None:
        """Both fields come from a kernel, already checked."""

    def _check_horizon(self, label: str, horizon: int) -> None:
        self.base._check_horizon(label, horizon)
        checks.check_per_round(f"{label}.factor", self.factor, horizon)

    def log_pdf(self, lag: Array, h: Any) -> Array:
        factor = self.at(self.factor, h, lag)
        return self.base.log_pdf(lag / factor, h) - jnp.log(factor)

    def cdf(self, lag: Array, h: Any) -> Array:
        return self.base.cdf(lag / self.at(self.factor, h, lag), h)


class Exponential(Delay):
    """The paper's delay, with density rate * exp(-rate * lag)."""

    rate: Any = 1.0

    _bounds: ClassVar = {"rate": _POSITIVE}

    def log_pdf(self, lag: Array, h: Any) -> Array:
        rate = self.at(self.rate, h, lag)
        return jnp.log(rate) - rate * lag

    def cdf(self, lag: Array, h: Any) -> Array:
        return -jnp.expm1(-self.at(self.rate, h, lag) * lag)

    def quantile(self, u: Array, h: Any) -> Array:
        return -jnp.log(1 - u) / self.at(self.rate, h, u)

    def stretched(self, factor: Array) -> Self:
        return unchecked(self, rate=self.rate / factor)


class TruncatedExponential(Delay):
    """An exponential delay, given that it is at most `limit`."""

    rate: Any
    limit: Any

    _bounds: ClassVar = {"rate": _POSITIVE, "limit": _POSITIVE}
    fixed: ClassVar = ("limit",)

    def _parameters(self, h: Any, like: Array) -> tuple[Array, Array, Array]:
        rate, limit = self.at(self.rate, h, like), self.at(self.limit, h, like)
        return rate, limit, -jnp.expm1(-rate * limit)

    def log_pdf(self, lag: Array, h: Any) -> Array:
        rate, limit, mass = self._parameters(h, lag)
        return jnp.where(lag <= limit, jnp.log(rate / mass) - rate * lag, -jnp.inf)

    def cdf(self, lag: Array, h: Any) -> Array:
        rate, limit, mass = self._parameters(h, lag)
        return -jnp.expm1(-rate * jnp.minimum(lag, limit)) / mass

    def quantile(self, u: Array, h: Any) -> Array:
        rate, _, mass = self._parameters(h, u)
        return -jnp.log1p(-u * mass) / rate

    def stretched(self, factor: Array) -> Self:
        return unchecked(self, rate=self.rate / factor, limit=self.limit * factor)


class Logistic(Delay):
    """A logistic delay, given that it is positive."""

    location: Any
    scale: Any

    _bounds: ClassVar = {"scale": _POSITIVE}
    signed: ClassVar = ("location",)

    def _parameters(self, h: Any, like: Array) -> tuple[Array, Array, Array]:
        location, scale = self.at(self.location, h, like), self.at(self.scale, h, like)
        return location, scale, jax.nn.log_sigmoid(location / scale)

    def log_pdf(self, lag: Array, h: Any) -> Array:
        location, scale, log_mass = self._parameters(h, lag)
        z = jnp.abs(lag - location) / scale
        return -z - 2 * jnp.log(1 + jnp.exp(-z)) - (jnp.log(scale) + log_mass)

    def cdf(self, lag: Array, h: Any) -> Array:
        location, scale, _ = self._parameters(h, lag)
        return -jnp.expm1(-lag / scale) * jax.nn.sigmoid((lag - location) / scale)

    def quantile(self, u: Array, h: Any) -> Array:
        location, scale, _ = self._parameters(h, u)
        return scale * (jax.nn.softplus(jnp.log(u) + location / scale) - jnp.log1p(-u))

    def stretched(self, factor: Array) -> Self:
        return unchecked(self, location=self.location * factor, scale=self.scale * factor)


class Gamma(Delay):
    """Density proportional to lag**(shape - 1) * exp(-rate * lag)."""

    shape: Any
    rate: Any

    _bounds: ClassVar = {"shape": _POSITIVE, "rate": _POSITIVE}

    def log_pdf(self, lag: Array, h: Any) -> Array:
        shape, rate = self.at(self.shape, h, lag), self.at(self.rate, h, lag)
        constant = self.at(self.shape * jnp.log(self.rate) - gammaln(self.shape), h, lag)
        return constant + (shape - 1) * jnp.log(lag) - rate * lag

    def cdf(self, lag: Array, h: Any) -> Array:
        return gammainc(self.at(self.shape, h, lag), self.at(self.rate, h, lag) * lag)

    def stretched(self, factor: Array) -> Self:
        return unchecked(self, rate=self.rate / factor)


class Beta(Delay):
    """`limit` times a Beta(a, b) variable."""

    a: Any
    b: Any
    limit: Any

    _bounds: ClassVar = {"a": _POSITIVE, "b": _POSITIVE, "limit": _POSITIVE}
    fixed: ClassVar = ("limit",)

    def _share(self, lag: Array, h: Any) -> tuple[Array, Array]:
        x = lag / self.at(self.limit, h, lag)
        # Rounding can put a lag on the limit, or a hair past it: that counts as just inside.
        return x <= 1 + 1e-5, jnp.minimum(x, 1 - 1e-7)

    def log_pdf(self, lag: Array, h: Any) -> Array:
        a, b = self.at(self.a, h, lag), self.at(self.b, h, lag)
        constant = self.at(log_beta(self.a, self.b) + jnp.log(self.limit), h, lag)
        inside, x = self._share(lag, h)
        return jnp.where(
            inside, (a - 1) * jnp.log(x) + (b - 1) * jnp.log1p(-x) - constant, -jnp.inf
        )

    def cdf(self, lag: Array, h: Any) -> Array:
        area = incomplete_beta(
            self.at(self.a, h, lag), self.at(self.b, h, lag), self._share(lag, h)[1]
        )
        return jnp.where(lag < self.at(self.limit, h, lag), area, 1)

    def stretched(self, factor: Array) -> Self:
        return unchecked(self, limit=self.limit * factor)


class Histogram(Delay):
    """A constant density between neighbouring `edges`, with unnormalised `weights` [K].

    `edges` is [K + 1], or [H, K + 1] to vary by round.
    """

    edges: Any
    weights: Any

    vectors: ClassVar = ("edges", "weights")
    fixed: ClassVar = ("edges",)

    def __post_init__(self) -> None:
        edges = checks.finite("edges", self.edges, at_least=0)
        weights = checks.finite("weights", self.weights, at_least=0)
        if weights.ndim != 1 or edges.ndim not in (1, 2) or edges.shape[-1] != len(weights) + 1:
            raise ValueError(
                f"edges and weights: got shapes {edges.shape} and {weights.shape}, expected K + 1 "
                "edges and K weights."
            )
        checks.require("edges", edges[..., 1:], edges[..., 1:] > edges[..., :-1], "increasing")
        checks.require("the sum of weights", weights.sum(), weights.sum() > 0, "positive")
        assign(self, edges=checks.to_device(edges), weights=checks.to_device(weights))

    def _check_horizon(self, label: str, horizon: int) -> None:
        if self.edges.shape[:-1] not in ((), (horizon,)):
            raise ValueError(
                f"{label}.edges: got {len(self.edges)} rows, expected one list or {horizon} "
                "(one per round)."
            )

    def _running(self) -> Array:
        running = jnp.cumsum(jnp.pad(self.weights, (1, 0)))
        return running / running[-1]

    def _bin(self, lag: Array, h: Any) -> tuple[Array, Array, Array]:
        index = count_below(self.edges[..., 1:-1], lag, h, inclusive=True)
        return index, lookup(self.edges, h, index), lookup(self.edges, h, index + 1)

    def log_pdf(self, lag: Array, h: Any) -> Array:
        index, low, high = self._bin(lag, h)
        mass = self.weights / self.weights.sum()
        log_mass = jnp.where(mass > 0, jnp.log(jnp.where(mass > 0, mass, 1)), -np.inf)
        inside = (lag >= low) & (lag <= high)
        return jnp.where(inside, take(log_mass, index) - jnp.log(high - low), -np.inf)

    def cdf(self, lag: Array, h: Any) -> Array:
        index, low, high = self._bin(lag, h)
        within = jnp.clip((lag - low) / (high - low), 0, 1)
        return (
            take(self._running(), index) * (1 - within) + take(self._running(), index + 1) * within
        )

    def quantile(self, u: Array, h: Any) -> Array:
        running = self._running()
        index = count_below(running[1:-1], u)
        within = ratio(u - take(running, index), take(jnp.diff(running), index))
        low, high = lookup(self.edges, h, index), lookup(self.edges, h, index + 1)
        return low + within * (high - low)

    def stretched(self, factor: Array) -> Self:
        edges, factor = jnp.broadcast_arrays(
            jnp.atleast_2d(self.edges), jnp.reshape(factor, (-1, 1))
        )
        return unchecked(self, edges=(edges * factor)[0 if len(edges) == 1 else slice(None)])


FAMILIES: dict[str, type[Delay]] = {
    "exponential": Exponential,
    "truncated_exponential": TruncatedExponential,
    "logistic": Logistic,
    "beta": Beta,
    "gamma": Gamma,
    "histogram": Histogram,
}


def seen_by(delay: Delay, lag: Array, h: Any) -> Array:
    """`delay.cdf` for any lag, negative and infinite ones too, with finite gradients."""
    inside = (lag > 0) & (lag < np.inf)
    return jnp.where(inside, delay.cdf(jnp.where(inside, lag, 1), h), jnp.where(lag > 0, 1.0, 0.0))
