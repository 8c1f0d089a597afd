"""Kinds of users that the bidder can tell apart by their features."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ib_jax._core import checks
from ib_jax._core.features import check_features, weighted
from ib_jax._core.record import Record, assign
from ib_jax.markets import ROUNDING


class Audience(Record):
    """M kinds of users. Each episode draws one, which the bidder knows.

    Attributes:
        features: [M, d], never negative. One-hot rows are segments, and a large sample of rows
            stands for continuous features.
        share: [M], how common each kind is (unnormalised). The default is equally.
        price_slope: [d]. Kind m's prices are the market's times exp(features[m] @ price_slope).
    """

    features: Any
    share: Any = None
    price_slope: Any = None

    def __post_init__(self) -> None:
        features = check_features(self.features, "kind of user")
        kinds, count = features.shape
        share = np.full(kinds, 1 / kinds) if self.share is None else self.share
        share = checks.finite("share", share, at_least=0)
        slope = np.zeros(count) if self.price_slope is None else self.price_slope
        slope = checks.finite("price_slope", slope)
        for name, array, size, each in (
            ("share", share, kinds, "row"),
            ("price_slope", slope, count, "column"),
        ):
            if array.shape != (size,):
                raise ValueError(
                    f"{name}: got shape {array.shape}, expected {size} (one per {each} of "
                    "features)."
                )
        total = share.sum()
        checks.require("the sum of share", total, (total > 0) & (total < np.inf), "positive")
        exponent = (features * slope[None]).sum(axis=1)
        checks.require("features @ price_slope", exponent, abs(exponent) < 50, "within 50 of 0")
        arrays = checks.to_device({"features": features, "share": share, "price_slope": slope})
        assign(self, **arrays)

    def _mean(self, by_kind: Float[Array, "kind ..."]) -> Array:
        """Over users."""
        weights = jnp.expand_dims(self.share / self.share.sum(), tuple(range(1, by_kind.ndim)))
        return (weights * by_kind).sum(axis=0)

    def _edges(self) -> Float[Array, " kind-1"]:
        """The uniform draws at which the kind changes."""
        traced = checks.is_traced(self.share)
        running = jnp.cumsum(self.share) if traced else np.cumsum(np.asarray(self.share, float))
        return checks.to_device((running[:-1] / running[-1]).astype(self.share.dtype))


def price_factor(
    slope: Float[Array, " feature"], features: Float[Array, "feature lane"]
) -> Float[Array, " lane"]:
    """It is rounded down, so that a bid of a listed price wins however a program rounds."""
    exponent = weighted(slope, features)
    return jnp.exp(exponent) * jnp.where(exponent == 0, 1, 1 - ROUNDING * np.finfo(slope.dtype).eps)
