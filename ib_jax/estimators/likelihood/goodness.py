"""A test of the delay family.

Cut each round's fitted delay law at fixed quantiles. If the family is right, the conversions
attributed to each slice match their expectation; the differences are the score for giving each
slice its own weight. The test ignores that parameters were fitted, so it is conservative.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaincc
from jaxtyping import Float

from ib_jax._core.blocks import Block, Win
from ib_jax._core.features import table_at
from ib_jax._core.numerics import ratio
from ib_jax._core.xla import dot
from ib_jax.estimators.likelihood.causes import Cause, Causes, Parameters, fold_causes
from ib_jax.estimators.likelihood.score import seen_share

_CUTS = np.array([0.02, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.97, 2])
ENOUGH = 2**19
"""Conversions that show any misfit that matters."""


class Slices(NamedTuple):
    """Conversions up to each cut."""

    observed: Float[Array, " cut"]
    expected: Float[Array, " cut"]
    variance: Float[Array, "cut cut"]

    def test(self) -> tuple[Array, Array]:
        """The p-value, and the share of attributed conversions that lie in the wrong slice."""
        observed, expected = (jnp.diff(x, prepend=0) for x in (self.observed, self.expected))
        # A slice that drew fewer conversions than expected must not look more precise for it.
        sure = ratio(jnp.trace(self.variance), observed.sum(), 1.0)
        variance = self.variance + jnp.diag(jnp.maximum(expected - observed, 0) * sure + 1)
        statistic = dot(observed - expected, jnp.linalg.solve(variance, observed - expected))
        misplaced = ratio(jnp.abs(observed - expected).sum() / 2, expected.sum())
        return gammaincc(len(observed) / 2, jnp.maximum(statistic, 0) / 2), misplaced


def slices(block: Block, parameters: Parameters) -> Slices:
    cuts, delay = jnp.asarray(_CUTS[:, None], block.dtype), parameters.delay
    features = parameters.features_in(block)

    def expect(_: Array, win: Win, below: Array) -> Array:
        seen = jnp.minimum(seen_share(block, delay, win)[None], cuts)
        return below + table_at(parameters.beta, win.cell, features)[None] * seen

    def observe(below: Array, cause: Cause) -> Array:
        return below + jnp.where(
            delay.cdf(cause.lag, cause.round)[None] <= cuts, cause.share[None], 0
        )

    def add_page(sums: Slices, causes: Causes) -> Slices:
        below = causes.fold(observe, jnp.zeros((len(cuts), len(causes.inverse)), block.dtype))
        within = jnp.diff(below, axis=0, prepend=0)
        variance = sums.variance + dot(within, within.T)
        return sums._replace(observed=sums.observed + below.sum(axis=1), variance=variance)

    zero = jnp.zeros((len(cuts), block.width), block.dtype)
    expected = block.fold_wins(block.win_bits, expect, zero).sum(axis=1)
    start = Slices(zero[:, 0], expected, jnp.zeros((len(cuts),) * 2, block.dtype))
    return fold_causes(block, parameters, add_page, start)
