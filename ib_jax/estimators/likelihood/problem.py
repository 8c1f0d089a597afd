"""What the solver is asked: its coordinates, their prior, and their bounds."""

import math
from dataclasses import field
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from ib_jax._core.record import STATIC, Record
from ib_jax._core.xla import dot, set_at, take
from ib_jax.delays import Delay
from ib_jax.estimators.likelihood.design import Coefficients
from ib_jax.estimators.likelihood.information import Information, Rows


class Family(Protocol):
    """Delays as a function of unconstrained offsets. It is a pytree."""

    @property
    def size(self) -> int: ...

    def build(self, offsets: Array) -> Delay: ...


class Bounds(NamedTuple):
    normals: Float[Array, "cell bound feature"]  # See `bounds`.
    flat: Float[Array, " feature"]  # Coefficients that give every user a typical effect.
    metric: Float[Array, "feature feature"]  # The precision of such coefficients.
    positive: Bool[Array, " dense"]  # The dense coordinates that may not be negative either.


class Learning(NamedTuple):
    """What it takes to learn the priors' scales."""

    scale: Int[Array, " x"]  # Each coordinate's.
    share: Float[Array, " x"]  # Weights that give the share of the conversions that ads cause.


class Problem(Record):
    """The coordinates x are some dense ones, and then the own coefficients of `cells`.

    `basis` maps the dense ones to the delayed and the fixed coefficients and the delay's offsets.
    `shared`, if given, maps them to the cells of each row, and no cell then has its own.
    The prior is normal, with independent coordinates.
    """

    family: Any  # A `Family`.
    sizes: tuple[int, int] = field(metadata=STATIC)  # Of the delayed and the fixed coefficients.
    features: tuple[int, ...] = field(metadata=STATIC)  # The shape of a user's.
    rows: Rows
    cells: Int[Array, " cell"]  # Slots. Those that have a row come first, in its order.
    basis: Float[Array, "delayed+fixed+offset dense"]
    shared: Float[Array, "row*feature dense"] | None
    mean: Float[Array, " x"]
    precision: Float[Array, " x"]  # At a scale of 1.
    learning: Learning | None
    bounds: Bounds | None
    floor: Float[Array, ""]
    # The search stops when a step would move no sum of the coordinates by more than this many
    # standard errors. It then takes that step, which leaves a small part of that distance.
    tolerance: float = field(metadata=STATIC)

    @property
    def num_dense(self) -> int:
        return self.basis.shape[1]

    @property
    def width(self) -> int:
        """A cell's number of coefficients."""
        return math.prod(self.features)

    def split(self, x: Float[Array, " x"]) -> tuple[Array, Float[Array, "cell feature"]]:
        return x[: self.num_dense], x[self.num_dense :].reshape(-1, self.width)

    def offsets(self, x: Float[Array, " x"]) -> Float[Array, " offset"]:
        return dot(self.basis[sum(self.sizes) :], self.split(x)[0])

    def coefficients(self, x: Float[Array, " x"]) -> Coefficients:
        dense, own = self.split(x)
        if self.shared is None:
            zero = jnp.zeros((len(self.rows.of_slot), self.width), x.dtype)
            cells = set_at(zero, self.cells, own)
        else:
            by_row = dot(self.shared, dense).reshape(-1, self.width)
            cells = take(jnp.pad(by_row, ((0, 1), (0, 0))), self.rows.of_slot)
        delayed, fixed = jnp.split(dot(self.basis[: sum(self.sizes)], dense), [self.sizes[0]])
        delay = self.family.build(self.offsets(x))
        return Coefficients(cells.reshape(-1, *self.features), delayed, fixed, delay)

    def gradient(self, x: Float[Array, " x"], of_coefficients: Coefficients) -> Float[Array, " x"]:
        """By the chain rule."""
        return jax.vjp(self.coefficients, x)[1](of_coefficients)[0]

    def directions(self, x: Float[Array, " x"]) -> Delay:
        """The derivative of the delay's fields in each offset, stacked on the first axis."""
        offsets = self.offsets(x)
        eye = jnp.eye(len(offsets), dtype=x.dtype)
        return jax.vmap(lambda way: jax.jvp(self.family.build, (offsets,), (way,))[1])(eye)

    def matrix(self, information: Information) -> Float[Array, "row row"]:
        """The information among the dense coordinates and the cells that have a row."""
        cells, mixed = information.blocks()
        dense, mixed = dot(self.basis.T, dot(information.dense, self.basis)), dot(mixed, self.basis)
        if self.shared is None:
            return jnp.block([[dense, mixed.T], [mixed, cells]])
        crossed = dot(self.shared.T, mixed)
        return dense + crossed + crossed.T + dot(self.shared.T, dot(cells, self.shared))

    def prior_precision(self, scales: Float[Array, " scale"]) -> Float[Array, " x"]:
        if self.learning is None:
            return self.precision
        return self.precision / take(scales, self.learning.scale) ** 2


def rows_for(slots: Int[Array, " row"], num_slots: int) -> Rows:
    """A row for each of these slots."""
    dropped = jnp.full(num_slots, len(slots), jnp.int32)
    return Rows(set_at(dropped, slots, jnp.arange(len(slots), dtype=jnp.int32)), slots)
