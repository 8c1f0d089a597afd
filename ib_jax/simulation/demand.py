"""Organic demand that changes with age and the calendar, and that follows auctions."""

from dataclasses import field
from typing import Any

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ib_jax._core import checks
from ib_jax._core.record import Record, assign
from ib_jax._core.xla import take
from ib_jax.delays import Delay, Exponential

_WEEK = 7


class Demand(Record):
    """How conversions that no ad causes depart from the model's one organic rate.

    A round is a day of the calendar. The two lists of factors multiply the organic rate.

    Attributes:
        by_age: A factor for each round of a user's life. The last one holds from then on.
        by_day: A factor for each day of the calendar. They repeat, so seven make a weekly cycle.
        arrival_days: Users arrive evenly over this many days, from the start of the first.
        per_auction: The mean number of conversions that follow an auction, won, lost or held out.
        delay: The law of their lag.
    """

    by_age: Any = (1.0,)
    by_day: Any = (1.0,)
    arrival_days: Any = 0.0
    per_auction: Any = 0.0
    delay: Delay = field(default_factory=Exponential)

    def __post_init__(self) -> None:
        for name in ("by_age", "by_day"):
            factors = checks.finite(name, getattr(self, name), at_least=0)
            if factors.ndim != 1 or not factors.size:
                raise ValueError(f"{name}: got shape {factors.shape}, expected a list of factors.")
            assign(self, **{name: checks.to_device(factors)})
        for name in ("arrival_days", "per_auction"):
            assign(self, **{name: checks.number(name, getattr(self, name), at_least=0)})
        checks.instance("delay", self.delay, Delay, "Pick or subclass one in ib.delays.")

    def _extremes(self) -> tuple[Any, Any]:
        """Bounds on `_factor`."""
        return self.by_age.min() * self.by_day.min(), self.by_age.max() * self.by_day.max()

    def _factor(self, arrival: Float[Array, " n"], time: Float[Array, " n"]) -> Float[Array, " n"]:
        age = jnp.minimum(time - 1, len(self.by_age) - 1).astype(jnp.int32)
        day = (arrival + (time - 1)).astype(jnp.int32) % len(self.by_day)
        return take(self.by_age, age) * take(self.by_day, day)

    def _calendar(self, arrival: Float[Array, " n"], days: Array) -> Float[Array, "3 n"]:
        """A block's `calendar`, if each user is watched for `days`."""
        return jnp.stack(jnp.broadcast_arrays(arrival, 1.0, self.arrival_days + days)) / _WEEK
