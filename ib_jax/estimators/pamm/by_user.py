"""How far users who differ widen PAMM's errors.

A user who buys often has more variable counts than Poisson ones. And one whom ads move more than
others raises the contrasts of all rounds together.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ib_jax._core.blocks import Block
from ib_jax._core.checks import float_type
from ib_jax._core.numerics import ratio
from ib_jax._core.schedule import Blocks, add_up, when, wide
from ib_jax._core.xla import take
from ib_jax.estimators.pamm.contrasts import Contrasts, half_counts

_SAMPLE = 32  # Blocks.
# The sample suffices if it measures the variance to this share, and so the error to half of it.
_PRECISION = 0.05


class Total(NamedTuple):
    """The total effect, and what gives each auction's part in its error."""

    effect: Float[Array, ""]
    effect_se: Float[Array, ""]
    influence: Float[Array, "2 round"]  # The effect's derivative in the halves' contrasts.
    caused: Float[Array, "round gap"]  # What a win adds to the contrasts, weighted by that.


class Squares(NamedTuple):
    """The variance of the sum of residual * surprise, measured in three ways."""

    poisson: Float[Array, ""]
    by_round: Float[Array, ""]
    by_user: Float[Array, ""]
    excess_variance: Float[Array, ""]  # The sampling variance of `by_user - poisson`.

    @classmethod
    def of(cls, block: Block, residual: Float[Array, "round episode"], total: Total) -> "Squares":
        """A residual is a win, less its chance in the matched group."""
        terms, square = total.influence[:, :, None], residual**2
        counts = half_counts(block).astype(block.dtype)
        caused = jnp.where(block.won, take(total.caused.ravel(), block.cells()), 0)
        surprise = terms[0] * counts[0] + terms[1] * counts[1] - caused
        level = ratio((square * surprise).sum(axis=1), square.sum(axis=1))
        error = residual * (surprise - level[:, None])
        poisson = square * (terms[0] ** 2 * counts[0] + terms[1] ** 2 * counts[1])
        poisson, by_user = poisson.sum(axis=0), error.sum(axis=0) ** 2
        return cls(poisson.sum(), (error**2).sum(), by_user.sum(), ((by_user - poisson) ** 2).sum())

    @classmethod
    def alike(cls) -> "Squares":
        """Of users who do not differ."""
        one: Any = np.ones((), float_type())
        return cls(one, one, one, 0 * one)

    def widen(self, sums: Contrasts) -> Contrasts:
        """The contrasts with their measured variances, if those exceed the Poisson ones."""
        factor = jnp.maximum(ratio(self.by_round, self.poisson), 1)
        return sums.replace(
            first_variance=factor * sums.first_variance,
            second_variance=factor * sums.second_variance,
        )

    def across(self) -> Array:
        """The further factor on the variance of the rounds' sum, if clustering raises it."""
        return jnp.maximum(ratio(self.by_user, jnp.maximum(self.by_round, self.poisson)), 1)


def measure(kernel: Callable[..., Squares], blocks: Blocks, *shared: Any) -> Squares:
    """On a sample of the blocks, and on all if the sample is too imprecise."""
    stride = 1 if wide() else blocks.each // _SAMPLE
    if stride <= 1:
        return add_up(kernel, blocks, *shared)
    found = add_up(kernel, blocks.replace(stride=stride), *shared)
    imprecise = found.excess_variance >= (_PRECISION * found.by_user) ** 2
    return when(imprecise, lambda _: add_up(kernel, blocks, *shared), found)
