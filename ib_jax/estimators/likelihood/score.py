"""The log-likelihood and its score, in one pass over the pairs.

log L = sum over conversions of log intensity(t) - integral of the intensity over the windows
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ib_jax._core.numerics import ratio
from ib_jax._core.record import leaf_names, unchecked
from ib_jax._core.schedule import add_up, apart, merge
from ib_jax._core.xla import add_at, dot, light_jit, paired, take, unpaired
from ib_jax.delays import Delay, seen_by
from ib_jax.estimators.likelihood.data import Data, Exposures, Part
from ib_jax.estimators.likelihood.design import Coefficients, Design
from ib_jax.estimators.likelihood.intensity import Intensity, Pairs, expected
from ib_jax.estimators.likelihood.pairs import Chunk


class Observed(NamedTuple):
    """The sum over the points."""

    value: Float[Array, ""]
    gradient: Coefficients
    information: Float[Array, " slot *feature_pair"]  # Within each cell.
    conversions: Float[Array, ""]


class Expected(NamedTuple):
    """The integral. Its gradient in a coefficient is that coefficient's exposure."""

    value: Float[Array, ""]
    gradient: Coefficients


class Sums(NamedTuple):
    observed: Observed
    expected: Expected

    @property
    def log_likelihood(self) -> Array:
        return self.observed.value - self.expected.value

    @property
    def score(self) -> Coefficients:
        return jax.tree.map(jnp.subtract, self.observed.gradient, self.expected.gradient)


def evaluate(data: Data, at: Coefficients, floor: Any, stride: Any = 1) -> Sums:
    """On every `stride`-th block. A table of exposures counts by their share of the conversions."""
    sample = data.sample(stride)
    found = add_up(observed, sample, data.design, at, floor)
    if data.exposures is None:
        return Sums(found, add_up(integral, sample, data.design, at))
    return Sums(found, _tabulated(data.exposures, at, found.conversions, data.conversions))


def by_round_fields(delay: Delay) -> list[str]:
    return [name for name in leaf_names(delay) if name not in delay.vectors]


def slope_in(name: str, pairs: Pairs, delay: Delay) -> Float[Array, " pair"]:
    """Of the log density in a field. A pair reads only one round's, so one direction serves all."""

    def log_density(value: Array) -> Array:
        return pairs.log_density(unchecked(delay, **{name: value}))

    value = getattr(delay, name)
    return jax.jvp(log_density, (value,), (jnp.ones_like(value),))[1]


class _Tally(NamedTuple):
    """An `Observed` in the making."""

    by_slot: tuple[Array, ...]  # Paired: each slope of the delay, then the cells' own sums.
    by_feature: tuple[Array, ...]  # With features, the cells' own sums are here.
    delayed: Float[Array, " delayed"]
    others: tuple[Any, ...]


def observed(part: Part, design: Design, at: Coefficients, floor: Array) -> Observed:
    """The gradient is written out, which takes half the time of `jax.grad`."""
    delay, names, features = at.delay, by_round_fields(at.delay), at.cells.shape[1:]
    vectors = {name: getattr(delay, name) for name in delay.vectors}

    def add(tally: _Tally, chunk: Chunk) -> _Tally:
        found = Intensity.of(chunk, design.horizon, at, floor)
        pairs = found.pairs
        # The derivative of the sum in the pair's effect, and the chance that it was the cause.
        credit = found.density * apart(take, found.weight, pairs.point)
        share = credit * found.effect
        square = (credit if chunk.probe_rate is None else _rooted(found)) ** 2

        columns = [jnp.where(share == 0, 0, share * slope_in(x, pairs, delay)) for x in names]
        rows: tuple[Array, ...] = ()
        if pairs.features is None:
            columns += credit, square
        else:
            products = pairs.features[:, :, None] * pairs.features[:, None]
            rows = credit[:, None] * pairs.features, square[:, None, None] * products
        of_vectors = jax.vjp(lambda x: pairs.log_density(unchecked(delay, **x)), vectors)[1]
        others = (
            found.value.sum(),
            chunk.counted.sum(dtype=jnp.int32),
            dot(found.weight * found.per_unit, chunk.fixed),
            of_vectors(share)[0],
        )
        add_by_slot = functools.partial(jax.tree.map, lambda x, y: add_at(x, pairs.slot, y))
        return _Tally(
            add_by_slot(tally.by_slot, paired(*columns)),
            add_by_slot(tally.by_feature, rows),
            add_at(tally.delayed, pairs.columns, pairs.values * credit[None]),
            merge(tally.others, others),
        )

    zeros, zero = jax.tree.map(jnp.zeros_like, at), jnp.zeros(len(at.cells), at.cells.dtype)
    start = _Tally(
        paired(*[zero] * (len(names) + (0 if features else 2))),
        (zeros.cells, jnp.zeros(at.cells.shape + features, zero.dtype)) if features else (),
        zeros.delayed,
        (zero[0], jnp.int32(0), zeros.fixed, {x: getattr(zeros.delay, x) for x in vectors}),
    )
    tally = part.fold(design, add, start, ends=False)

    *slopes, cells, information = *unpaired(tally.by_slot), *tally.by_feature
    value, conversions, fixed, fields = tally.others
    for name, slope in zip(names, slopes, strict=True):
        by_round = slope.reshape(design.horizon, -1).sum(axis=1)
        fields[name] = by_round if jnp.ndim(getattr(delay, name)) else by_round.sum()
    gradient = Coefficients(cells, tally.delayed, fixed, unchecked(delay, **fields))
    return Observed(value, gradient, information, conversions.astype(value.dtype))


def _rooted(found: Intensity) -> Float[Array, " pair"]:
    return found.density * take(found.root, found.pairs.point)


def integral(part: Part, design: Design, at: Coefficients) -> Expected:
    def add(total: Expected, ends: Chunk) -> Expected:
        found = jax.value_and_grad(lambda at: expected(ends, design.horizon, at).sum())(at)
        return merge(total, Expected(*found))

    start = Expected(jnp.zeros((), at.cells.dtype), jax.tree.map(jnp.zeros_like, at))
    return part.fold(design, add, start, ends=True)


@light_jit
def _tabulated(table: Exposures, at: Coefficients, sampled: Array, conversions: Array) -> Expected:
    def total(at: Coefficients) -> Array:
        rounds = jnp.arange(len(table.lags), dtype=jnp.int32)[:, None]
        cells = at.cells.reshape(*table.cells.shape[:2], 1, *at.cells.shape[1:]) * table.cells
        effects = cells.sum(axis=(1, *range(3, cells.ndim))) + dot(at.delayed, table.delayed)
        caused = (effects * seen_by(at.delay, table.lags, rounds)).sum()
        return (caused + dot(table.fixed, at.fixed)) * ratio(sampled, conversions, 1.0)

    return Expected(*jax.value_and_grad(total)(at))
