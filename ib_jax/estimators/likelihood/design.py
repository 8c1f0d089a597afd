"""A model of the intensity: a list of terms, and the columns that they give."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import field
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from ib_jax._core.record import STATIC, Record
from ib_jax.delays import Delay
from ib_jax.estimators.likelihood.history import Covariates, Source
from ib_jax.estimators.likelihood.priors import Basis, joined
from ib_jax.estimators.likelihood.terms import Delayed, Entry, Fixed, Past


class Coefficients(NamedTuple):
    """The intensity is linear in all but the delay."""

    cells: Float[Array, " slot *feature"]
    delayed: Float[Array, " delayed"]
    fixed: Float[Array, " fixed"]
    delay: Delay


class Design(Record):
    """Every model has a coefficient for each cell, and these terms besides.

    With features, each cell and each fixed column is multiplied by each of them. The first fixed
    term then comes once more, in front and without them, in case no sum of them is constant.
    """

    source: Source
    horizon: int = field(metadata=STATIC)
    delayed: tuple[Delayed, ...] = field(default=(), metadata=STATIC)
    fixed: tuple[Fixed, ...] = field(default=(), metadata=STATIC)
    probes: int = field(default=0, metadata=STATIC)  # The fewest in a block; 0 for none at all.

    def delayed_columns(
        self, past: Past
    ) -> tuple[Int[Array, "entry pair"], Float[Array, "entry pair"]] | None:
        """Where each pair's auction has a value, and that value."""
        if not self.delayed:
            return None
        entries = entries_of(self.delayed, past.auctions)
        columns = [jnp.broadcast_to(jnp.int32(column), past.point.shape) for column, _ in entries]
        return jnp.stack(columns), jnp.stack([value * past.filled for _, value in entries])

    def fixed_integrals(self, past: Past, time: Array) -> Float[Array, "point fixed"]:
        parts = [jnp.zeros((len(time), 0), time.dtype)]
        plain = jnp.hstack(parts + [term.integral(past, time) for term in self.fixed])
        if past.features is None:
            return plain
        products = plain[:, :, None] * past.features.T[:, None]
        return jnp.hstack([plain[:, :1], products.reshape(len(time), -1)])

    def sizes(self, features: int | None) -> tuple[int, int]:
        """How many delayed and fixed columns there are."""
        delayed, fixed = (sum(map(size_of, terms)) for terms in (self.delayed, self.fixed))
        if features is None:
            return delayed, fixed
        return delayed, fixed * features + min(fixed, 1)

    def basis(self, units: Mapping[str, Any], features: Array | None = None) -> Basis:
        """The prior of the delayed and the fixed coefficients.

        `features` is a root of the covariance of one column's coefficients.
        """
        delayed, fixed = (
            [Basis.of(x.priors, units) for x in terms] for terms in (self.delayed, self.fixed)
        )
        if features is not None:
            spare = [Basis.of(term.priors, {"rate": units["spare"]}) for term in self.fixed[:1]]
            fixed = spare + [basis.by_feature(features) for basis in fixed]
        return joined(delayed + fixed)


def size_of(term: Delayed | Fixed) -> int:
    return len(term.priors[0].root)


def entries_of(terms: Sequence[Delayed], auctions: Covariates) -> list[Entry]:
    """With the terms' columns side by side."""
    firsts = itertools.accumulate(map(size_of, terms), initial=0)
    return [
        (first + column, value)
        for term, first in zip(terms, firsts, strict=False)
        for column, value in term.entries(auctions)
    ]
