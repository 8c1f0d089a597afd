"""Markets: the law of the highest other bid (HOB) in each round."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from ib_jax._core import checks
from ib_jax._core.numerics import count_below, lookup
from ib_jax._core.part import Part, per_round
from ib_jax._core.record import assign, unchecked
from ib_jax._core.special import normal_cdf, normal_quantile
from ib_jax._core.xla import running_total

__all__ = ["Histogram", "Lognormal", "Market", "Uniform"]

ROUNDING = 16
"""Units in the last place by which two programs may differ on a scaled price."""


class Market(Part, ABC):
    """Subclass it and write `cdf`, `partial_mean` and `quantile`.

    `h` is the round's index, from 0. Read a parameter with `self.at(parameter, h, price)`.
    """

    log_concave: ClassVar[bool] = False
    """Whether `cdf` is continuous and log-concave, which spares the planner a search."""

    @abstractmethod
    def cdf(self, price: Array, h: Any) -> Array:
        """P(HOB <= price)."""

    @abstractmethod
    def partial_mean(self, price: Array, h: Any) -> Array:
        """E[HOB; HOB <= price]."""

    @abstractmethod
    def quantile(self, u: Array, h: Any) -> Array:
        """The least price whose `cdf` reaches `u`, for `u` at least 2**-24 from 0 and from 1."""

    def landmarks(self, h: Any) -> Array:
        """Prices at which the planner starts its search for the best bid. Include every atom."""
        tail = 2.0 ** -np.arange(24, 8, -1)
        u = np.concatenate([tail, np.arange(1, 256) / 256, 1 - tail[::-1]])
        return self.quantile(jnp.asarray(u, checks.float_type()), h)


class Uniform(Market):
    """Uniform on [low, high]."""

    low: Any = 0.0
    high: Any = 1.0

    _bounds: ClassVar = {"low": {"at_least": 0}}
    log_concave: ClassVar = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if checks.is_traced(self):
            return
        low, high = np.asarray(self.low), np.asarray(self.high)
        if low.ndim and high.ndim and low.shape != high.shape:
            raise ValueError(f"low and high: shapes {low.shape} and {high.shape} differ.")
        checks.require("high", high, high > low, "above low (a fixed price is a histogram)")

    def _clipped(self, price: Array, h: Any) -> tuple[Array, Array, Array]:
        low, high = self.at(self.low, h, price), self.at(self.high, h, price)
        # Unlike jnp.clip, this has the derivative from the right at both ends.
        return low, high, jnp.where(price < low, low, jnp.where(price < high, price, high))

    def cdf(self, price: Array, h: Any) -> Array:
        low, high, price = self._clipped(price, h)
        return (price - low) / (high - low)

    def partial_mean(self, price: Array, h: Any) -> Array:
        low, high, price = self._clipped(price, h)
        return (price - low) / (high - low) * (price + low) / 2

    def quantile(self, u: Array, h: Any) -> Array:
        low, high = self.at(self.low, h, u), self.at(self.high, h, u)
        return low + u * (high - low)


class Lognormal(Market):
    """log(HOB) is normal with mean log(median) and standard deviation sigma."""

    median: Any
    sigma: Any

    _bounds: ClassVar = {"median": {"above": 0}, "sigma": {"above": 0}}
    log_concave: ClassVar = True

    def _normal_cdf(self, price: Array, h: Any, shift: Any) -> Array:
        median, sigma = self.at(self.median, h, price), self.at(self.sigma, h, price)
        z = (jnp.log(jnp.where(price > 0, price, 1)) - jnp.log(median)) * (1 / sigma) - shift
        return jnp.where(price > 0, normal_cdf(z), 0)

    def cdf(self, price: Array, h: Any) -> Array:
        return self._normal_cdf(price, h, 0.0)

    def partial_mean(self, price: Array, h: Any) -> Array:
        median, sigma = self.at(self.median, h, price), self.at(self.sigma, h, price)
        return median * jnp.exp(sigma**2 / 2) * self._normal_cdf(price, h, sigma)

    def quantile(self, u: Array, h: Any) -> Array:
        return self.at(self.median, h, u) * jnp.exp(self.at(self.sigma, h, u) * normal_quantile(u))


class Histogram(Market):
    """Point masses. `prices` and `weights` (unnormalised) are [K], or [H, K] to vary by round."""

    prices: Any
    weights: Any

    vectors: ClassVar = ("prices", "weights")

    def __post_init__(self) -> None:
        prices = checks.finite("prices", self.prices, at_least=0)
        weights = checks.finite("weights", self.weights, at_least=0)
        shapes_fit = {prices.ndim, weights.ndim} <= {1, 2} and all(
            a == b > 0 for a, b in zip(prices.shape[::-1], weights.shape[::-1], strict=False)
        )
        if not shapes_fit:
            raise ValueError(
                f"prices and weights: got shapes {prices.shape} and {weights.shape}, expected one "
                "weight per price, as [K] or [H, K] with K >= 1."
            )
        xp = jnp if checks.is_traced(prices, weights) else np
        total = weights.sum(axis=-1)
        checks.require("the sum of weights", total, (total > 0) & (total < np.inf), "positive")
        order = xp.argsort(prices, axis=-1, stable=True)
        if prices.ndim == 1:
            prices, weights = xp.take(prices, order), xp.take(weights, order, axis=-1)
        else:
            weights = xp.take_along_axis(xp.broadcast_to(weights, prices.shape), order, axis=-1)
            prices = xp.take_along_axis(prices, order, axis=-1)
        assign(self, prices=checks.to_device(prices), weights=checks.to_device(weights))

    @classmethod
    def from_samples(cls, prices: Any) -> "Histogram":
        """The empirical distribution of observed prices. Masked ones are left out."""
        if isinstance(prices, np.ma.MaskedArray):
            prices = prices.compressed()
        return cls(*np.unique(checks.finite("prices", prices, at_least=0), return_counts=True))

    def _check_horizon(self, label: str, horizon: int) -> None:
        for name, array in (("prices", self.prices), ("weights", self.weights)):
            if array.shape[:-1] not in ((), (horizon,)):
                raise ValueError(
                    f"{label}.{name}: got {len(array)} rows, expected one list or {horizon} "
                    "(one per round)."
                )

    def _row(self, h: Any) -> tuple[Array, Array]:
        """Prices and weights, of round `h` alone when it is one round."""
        if jnp.ndim(h) > 0:
            if self.weights.ndim > self.prices.ndim:
                return jnp.broadcast_to(self.prices, self.weights.shape), self.weights
            return self.prices, self.weights
        prices, weights = (
            x if x.ndim == 1 else per_round(x, h) for x in (self.prices, self.weights)
        )
        return prices, weights

    def _moment(self, price: Array, h: Any, power: int) -> Array:
        prices, weights = self._row(h)
        running = running_total(weights * prices**power) / running_total(weights)[..., -1:]
        running = jnp.concatenate([jnp.zeros_like(running[..., :1]), running], axis=-1)
        return lookup(running, h, count_below(prices, jnp.asarray(price), h, inclusive=True))

    def cdf(self, price: Array, h: Any) -> Array:
        return self._moment(price, h, 0)

    def partial_mean(self, price: Array, h: Any) -> Array:
        return self._moment(price, h, 1)

    def quantile(self, u: Array, h: Any) -> Array:
        prices, weights = self._row(h)
        running = jnp.cumsum(weights, axis=-1)
        return lookup(prices, h, count_below(running[..., :-1] / running[..., -1:], u, h))

    def landmarks(self, h: Any) -> Array:
        return self._row(h)[0]


FAMILIES: dict[str, type[Market]] = {
    "uniform": Uniform,
    "lognormal": Lognormal,
    "histogram": Histogram,
}
_PRICES = {Uniform: ("low", "high"), Lognormal: ("median",), Histogram: ("prices",)}


class Scaled(Market):
    """Another market, with every price times `factor`."""

    market: Market
    factor: Any

    def __post_init__(self) -> None:
        """Its fields come from a checked model."""

    def _check_horizon(self, label: str, horizon: int) -> None:
        self.market._check_horizon(label, horizon)

    @property
    def log_concave(self) -> bool:  # type: ignore[override]
        return self.market.log_concave

    def cdf(self, price: Array, h: Any) -> Array:
        return self.market.cdf(price / self.factor, h)

    def partial_mean(self, price: Array, h: Any) -> Array:
        return self.factor * self.market.partial_mean(price / self.factor, h)

    def quantile(self, u: Array, h: Any) -> Array:
        return self.factor * self.market.quantile(u, h)

    def landmarks(self, h: Any) -> Array:
        """Rounded up, so that each still reaches its atom when the factor is divided out."""
        prices = self.market.landmarks(h)
        up = jnp.where(self.factor == 1, 1, 1 + ROUNDING * np.finfo(prices.dtype).eps)
        return prices * self.factor * up


def scaled(market: Market, factor: Array) -> Market:
    """`Scaled`, but in the market's own family if that is built in, so that a file can hold it."""
    if type(market) not in _PRICES:
        return Scaled(market, factor)
    return unchecked(market, **{x: getattr(market, x) * factor for x in _PRICES[type(market)]})
