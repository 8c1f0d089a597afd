"""The terms of an intensity. Each has some columns, a kernel in the lag, and a prior.

A term at time t reads only the auctions before t, except as `Traits` says. It is one of two kinds:

- A `Delayed` term gives each win an effect, which arrives with the ads' own delay.
- A `Fixed` term has a kernel of its own. It defines only its integral from time 0 to t. That gives
  the exposure, and its derivative in t gives the columns at a conversion.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ib_jax._core.xla import add_at, take
from ib_jax.estimators.likelihood.history import Covariates
from ib_jax.estimators.likelihood.priors import Prior, independent, smooth_curve, vague

DEGREE = 4
"""Of demand as a polynomial in how often a user wins. It follows an exponential closely."""

Entry = tuple[Any, Any]
"""For each auction, one column of a term and the value in it. The other columns hold 0."""


class Past(NamedTuple):
    """Points in time, and the pairs that join each to an earlier auction of its user."""

    users: Covariates  # By point.
    features: Float[Array, "feature point"] | None
    point: Int[Array, " pair"]
    auctions: Covariates  # By pair.
    filled: Float[Array, " pair"]  # 0 where there is no pair.
    num_points: int

    def total(self, rows: Float[Array, "pair column"]) -> Float[Array, "point column"]:
        """The sum over each point's earlier auctions."""
        zero = jnp.zeros((self.num_points, rows.shape[1]), rows.dtype)
        return add_at(zero, self.point, rows * self.filled[:, None])


@dataclass(frozen=True)
class Axis:
    """A covariate that picks a column. Between two knots, its fraction splits the weight."""

    name: str
    size: int
    continuous: bool = False

    def entries(self, covariates: Covariates) -> list[Entry]:
        """Of NumPy or JAX arrays."""
        place = covariates[self.name]
        if not self.continuous:
            return [(place.astype(np.int32), 1)]
        knot = place.clip(0, self.size - 2).astype(np.int32)
        fraction = place - knot.astype(place.dtype)
        return [(knot, 1 - fraction), (knot + 1, fraction)]


@dataclass(frozen=True)
class Delayed:
    """An auction's effect: if it was won, a function of some `axes`."""

    axes: tuple[Axis, ...]
    priors: tuple[Prior, ...]

    def entries(self, covariates: Covariates) -> list[Entry]:
        found: list[Entry] = [(0, covariates["won"])]
        for axis in self.axes:
            found = [
                (column * axis.size + knot, value * share)
                for column, value in found
                for knot, share in axis.entries(covariates)
            ]
        return found


class Fixed(ABC):
    @property
    @abstractmethod
    def priors(self) -> tuple[Prior, ...]:
        """The coefficients are a sum of independent parts, one for each of these."""

    @abstractmethod
    def integral(self, past: Past, time: Float[Array, " point"]) -> Float[Array, "point column"]:
        """Each column's, up to a constant that is 0 at time 0."""


@dataclass(frozen=True)
class Constant(Fixed):
    """One rate, or one for each value of a covariate of the user."""

    by: Axis | None = None

    @property
    def priors(self) -> tuple[Prior, ...]:
        return (independent(self.by.size if self.by else 1, "rate", learnt=bool(self.by)),)

    def integral(self, past: Past, time: Array) -> Array:
        if self.by is None:
            return time[:, None]
        levels = jnp.arange(self.by.size, dtype=jnp.int32)[None]
        return jnp.where(past.users[self.by.name][:, None] == levels, time[:, None], 0)


@dataclass(frozen=True)
class Ages(Fixed):
    """A rate between each two `edges` of the user's age."""

    edges: tuple[float, ...]

    @property
    def priors(self) -> tuple[Prior, ...]:
        size = len(self.edges) - 1
        return smooth_curve(np.arange(size), "rate"), independent(size, "rate")

    def integral(self, past: Past, time: Array) -> Array:
        return time_between(self.edges, time)


@dataclass(frozen=True)
class Calendar(Fixed):
    """A rate in each of equal `parts` of a cycle, whose length is in weeks.

    Without a length, the cycle is the whole data set.
    """

    parts: int
    length: float | None = None

    @property
    def priors(self) -> tuple[Prior, ...]:
        return (independent(self.parts, "rate"),)

    def integral(self, past: Past, time: Array) -> Array:
        length = past.users["span"] if self.length is None else self.length
        # Padding has a calendar of zeros.
        pace, length = (jnp.where(x > 0, x, 1) for x in (past.users["pace"], length))
        edges = tuple(np.linspace(0, 1, self.parts + 1))

        def passed(cycles: Array) -> Array:
            whole = jnp.floor(cycles)
            return whole[:, None] / self.parts + time_between(edges, cycles - whole)

        first = past.users["start"] / length
        return (passed(first + pace * time / length) - passed(first)) * (length / pace)[:, None]


@dataclass(frozen=True)
class Echo(Fixed):
    """The conversions that follow an auction between each two `edges` of lag, times `weight`."""

    weight: str
    edges: tuple[float, ...]
    learnt: bool = False  # Whether the prior's scale is.
    sloped: bool = False  # Whether each bin has a slope too.
    by: Axis | None = None  # Given, each of its columns has an echo of its own.

    @property
    def priors(self) -> tuple[Prior, ...]:
        size = (len(self.edges) - 1) * (1 + self.sloped) * (self.by.size if self.by else 1)
        return (independent(size, self.weight, self.learnt),)

    def integral(self, past: Past, time: Array) -> Array:
        lag = take(time, past.point) - past.auctions["time"]
        passed = time_between(self.edges, lag) / jnp.asarray(np.diff(self.edges), time.dtype)[None]
        if self.sloped:
            passed = jnp.hstack([passed, passed * (1 - passed)])
        weight = past.auctions[self.weight]
        if self.by is None:
            return past.total(passed * weight[:, None])
        rows = jnp.zeros((past.num_points * self.by.size, passed.shape[1]), time.dtype)
        for column, share in self.by.entries(past.auctions):
            values = passed * (weight * share * past.filled)[:, None]
            rows = add_at(rows, past.point * self.by.size + column, values)
        return rows.reshape(past.num_points, -1)


@dataclass(frozen=True)
class Traits(Fixed):
    """Who the user is. Each trait has its own quadratic in exp(-age / `horizon`).

    Busy users buy more, so one trait is the number of auctions so far. A count over the whole log
    would give away who bought, if buyers stop being bid on.

    Users for whom rivals bid more may buy more too. The other traits are the `surplus_traits` of
    the whole log. They alone read the future, but unless prices are confounded that part has mean
    0 whoever bought. Wins so far would not do, because they look like a slow effect of ads.
    """

    horizon: int

    @property
    def priors(self) -> tuple[Prior, ...]:
        size = 3 * (1 + DEGREE)
        return independent(3, "activity").within(0, size), vague(size - 3, "rate").within(3, size)

    def integral(self, past: Past, time: Array) -> Array:
        def areas(age: Array) -> Array:
            fading = (-self.horizon / k * jnp.expm1(-k * age / self.horizon) for k in (1, 2))
            return jnp.stack([age, *fading], axis=1)

        # The count steps at each auction, and the step lasts from then on.
        steps = past.auctions["auction"][:, None]
        busy = past.total(steps) * areas(time) - past.total(steps * areas(past.auctions["time"]))
        surplus = (past.users[f"surplus {k}"][:, None] * areas(time) for k in range(1, DEGREE + 1))
        return jnp.hstack([busy, *surplus])


def surplus_traits(power_sum: Callable[[int], Any], auctions: Any) -> Covariates:
    """Estimates of the powers of how much more often than others each user wins.

    A surprise is a win less its chance, and `power_sum(k)` is the sum of each user's k-th powers
    of them. Trait k is about the mean product of k different surprises, by Newton's identities.
    """
    sums, products = [power_sum(k) for k in range(1, DEGREE + 1)], [1.0]
    for k in range(1, DEGREE + 1):
        products.append(sum((-1) ** i * products[k - 1 - i] * sums[i] for i in range(k)) / k)
    # Two more auctions steady those who have few, as in Laplace's rule of succession.
    return {
        f"surplus {k}": products[k] * math.factorial(k) / (auctions + 2) ** k
        for k in range(1, DEGREE + 1)
    }


def time_between(edges: tuple[float, ...], time: Float[Array, " n"]) -> Float[Array, "n bin"]:
    """How much of each bin lies before `time`. Its slope is 1 from a bin's lower edge on."""
    low, high = (jnp.asarray(x, time.dtype)[None] for x in (edges[:-1], edges[1:]))
    time = time[:, None]
    return jnp.where(time < low, 0, jnp.where(time < high, time, high) - low)


def in_bin(edges: tuple[float, ...], time: Float[Array, " n"]) -> Float[Array, "n bin"]:
    """1 in the bin that holds `time`."""
    return jax.jvp(lambda time: time_between(edges, time), (time,), (jnp.ones_like(time),))[1]
