"""What markets, auctions and delays have in common: parameters that may vary by round."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from ib_jax._core import checks
from ib_jax._core.record import Record, assign, leaf_names


def per_round(parameter: Any, h: Any) -> Array:
    """The value in round index `h` (from 0) of a parameter that is one number or one per round."""
    return parameter if jnp.ndim(parameter) == 0 else jnp.asarray(parameter)[h]


class Part(Record):
    """A pluggable part of a model. Each field is one number, or one per round."""

    _bounds: ClassVar[dict[str, dict[str, float]]] = {}
    vectors: ClassVar[tuple[str, ...]] = ()
    """The fields that hold a list of some other length, and are not read by round."""

    def __post_init__(self) -> None:
        for name in leaf_names(self):
            value = checks.finite(name, getattr(self, name), **self._bounds.get(name, {}))
            assign(self, **{name: checks.to_device(value)})

    def at(self, parameter: Any, h: Any, like: Any) -> Array:
        """`parameter` in round index `h` (from 0), broadcast against the array `like`."""
        value = per_round(parameter, h)
        missing = max(jnp.ndim(like) - jnp.ndim(value), 0)
        return jnp.reshape(value, (1,) * missing + jnp.shape(value))

    def _check_horizon(self, label: str, horizon: int) -> None:
        for name in leaf_names(self):
            if name not in self.vectors:
                checks.check_per_round(f"{label}.{name}", getattr(self, name), horizon)
