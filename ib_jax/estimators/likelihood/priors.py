"""Normal priors on the coefficients of terms, and learning their scales from the data."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag
from jaxtyping import Float, Int

from ib_jax._core import checks

# A learnt scale has the Lomax density (1 + scale / size) ** -this. It then exceeds its natural size
# with a chance of 1%, as Simpson, Rue, Riebler, Martins and Sørbye (2017) advise. The heavy tail
# lets clear data overrule that.
_POWER = 1 + math.log2(100)
NUM_SCALES = 32
"""The most in one model. Scale 0 is always 1, and serves every prior that is not learnt."""


@dataclass(frozen=True)
class Prior:
    """Coefficients `scale * unit * root @ u`, where u is standard normal.

    A unit is the size of a coefficient that would explain every conversion by itself.
    """

    root: tuple[tuple[float, ...], ...]
    unit: str
    learnt: bool = True  # Otherwise the scale is 1.

    def within(self, first: int, size: int) -> "Prior":
        """On some of a term's `size` columns, from `first` on."""
        padding = (first, size - first - len(self.root)), (0, 0)
        return replace(self, root=_frozen(np.pad(self.root, padding)))


def independent(size: int, unit: str, learnt: bool = True) -> Prior:
    return Prior(_frozen(np.eye(size)), unit, learnt)


def vague(size: int, unit: str) -> Prior:
    """All but flat: a standard deviation is ten times what would explain every conversion."""
    return Prior(_frozen(10 * np.eye(size)), unit, learnt=False)


def common(size: int, unit: str) -> Prior:
    """One level for all the columns."""
    return Prior(_frozen(np.ones((size, 1))), unit, learnt=False)


def polynomial(places: Float[np.ndarray, " knot"], degree: int, unit: str) -> Prior:
    """Legendre's of degrees from 1 up, over the range of `places`."""
    centred = 2 * (places - places.min()) / (np.ptp(places) or 1) - 1
    return Prior(
        _frozen(np.polynomial.legendre.legvander(centred, degree)[:, 1:]), unit, learnt=False
    )


def smooth_curve(places: Float[np.ndarray, " knot"], unit: str) -> Prior:
    """A Matérn process of smoothness 3/2, whose length scale is half the range of `places`."""
    distance = 2 * 3**0.5 * np.abs(places[:, None] - places) / (np.ptp(places) or 1)
    variances, curves = np.linalg.eigh((1 + distance) * np.exp(-distance))
    # The curves that are left out have a hundredth of the largest one's standard deviation.
    kept = variances > 1e-4 * variances[-1]
    return Prior(_frozen(curves[:, kept] * variances[kept] ** 0.5), unit)


def fatigue(log_gaps: Float[np.ndarray, " knot"]) -> tuple[Prior, Prior]:
    """Of an effect by the time since the last ad: a free quadratic, and a smooth curve about it.

    One more win takes from the next, so it adds less than the mean win does. A prior that drew the
    whole curve towards a flat one would take the first for the second, and understate the total.
    """
    return polynomial(log_gaps, 2, "win"), smooth_curve(log_gaps, "win")


def trend(ages: Float[np.ndarray, " knot"]) -> tuple[Prior, Prior]:
    """Of an effect by the user's age. Its slope is free, lest a decline pass for a quick delay."""
    return polynomial(ages, 1, "win"), smooth_curve(ages, "win")


def product(a: Prior, b: Prior) -> Prior:
    """On a grid whose rows vary as `a` says, and whose columns as `b` does."""
    return replace(a, root=_frozen(np.kron(np.array(a.root), np.array(b.root))))


def _frozen(matrix: np.ndarray) -> tuple[tuple[float, ...], ...]:
    return tuple(map(tuple, matrix.tolist()))


class Basis(NamedTuple):
    """Coefficients `matrix @ u`. Each coordinate of u has the standard deviation of its scale."""

    matrix: Float[Array, "coefficient coordinate"]
    scale: Int[np.ndarray, " coordinate"]  # Which one.

    @classmethod
    def of(cls, priors: Sequence[Prior], units: Mapping[str, Any]) -> "Basis":
        """Of one term."""
        roots = [jnp.asarray(x.root, checks.float_type()) * units[x.unit] for x in priors]
        scales = np.cumsum([x.learnt for x in priors]) * [x.learnt for x in priors]
        return cls(jnp.hstack(roots), np.repeat(scales, [root.shape[1] for root in roots]))

    def by_feature(self, root: Float[Array, "feature feature"]) -> "Basis":
        """With a coefficient for each feature in each column."""
        return Basis(jnp.kron(self.matrix, root), np.repeat(self.scale, len(root)))


def joined(bases: Sequence[Basis]) -> Basis:
    """Of several terms, each with scales of its own."""
    matrix = block_diag(jnp.zeros((0, 0), checks.float_type()), *(x.matrix for x in bases))
    return Basis(matrix, numbered([basis.scale for basis in bases]))


def numbered(scales: Sequence[np.ndarray]) -> Int[np.ndarray, " coordinate"]:
    """End to end, with the learnt scales of each numbered after those of the last."""
    firsts = np.cumsum([0, *(scale.max(initial=0) for scale in scales)])
    assert firsts[-1] < NUM_SCALES
    parts = (np.where(x > 0, x + first, 0) for x, first in zip(scales, firsts, strict=False))
    return np.concatenate([np.zeros(0), *parts]).astype(np.int32)


def first_scales() -> Float[Array, " scale"]:
    """The modes of their logs' priors."""
    return jnp.full(NUM_SCALES, 1 / (_POWER - 1), checks.float_type()).at[0].set(1)


def relearn(
    scales: Float[Array, " scale"],
    scale: Int[Array, " coordinate"],
    mean: Float[Array, " coordinate"],
    variance: Float[Array, " coordinate"],
    size: Float[Array, " coordinate"],
) -> Float[Array, " scale"]:
    """MacKay's step towards the posterior mode of the log scales.

    `mean` and `variance` are those of the coordinates' posterior under the present `scales`, and
    `size` is the natural size of each one's scale, or more.
    """
    squares, variances, count = (
        jax.ops.segment_sum(x, scale, NUM_SCALES) for x in (mean**2, variance, jnp.ones_like(mean))
    )
    measured = jnp.maximum(count - variances / scales**2, 0)
    sizes = jnp.ones_like(scales).at[scale].min(size)
    return (
        jnp.sqrt((squares + scales**2) / (measured + _POWER * scales / (sizes + scales)))
        .at[0]
        .set(1)
    )
