"""Hidden kinds of users, which confound prices with organic demand."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ib_jax._core import checks
from ib_jax._core.numerics import count_below
from ib_jax._core.record import Record, assign
from ib_jax._core.xla import take


class UserTypes(Record):
    """K kinds of users. Each episode draws one, which nobody sees.

    Attributes:
        share: [K], how common each is (unnormalised).
        organic_scale: [K], the factor on the model's organic rate.
        price_scale: [K], the factor on every highest other bid.
    """

    share: Any
    organic_scale: Any
    price_scale: Any

    def __post_init__(self) -> None:
        arrays = {
            name: checks.finite(name, value, at_least=0) for name, value in vars(self).items()
        }
        share = arrays["share"]
        for name, array in arrays.items():
            if array.ndim != 1 or array.shape != share.shape:
                raise ValueError(f"{name}: got shape {array.shape}, expected one entry per type.")
        checks.require("the sum of share", share.sum(), share.sum() > 0, "positive")
        assign(self, **{name: checks.to_device(array) for name, array in arrays.items()})

    def _scales(self, u: Array) -> tuple[Array, Array]:
        running = jnp.cumsum(self.share)
        kind = count_below(running[:-1] / running[-1], u)
        return take(self.organic_scale, kind), take(self.price_scale, kind)
