"""A noisy beta table, smoothed over rounds and gaps as strongly as the data support.

    beta[h, gap] = curve(gap) * trend(h) + the cell's own part

How far the curve and the trend bend, and how large the own parts are, is averaged over a grid of
priors by their marginal likelihoods. So a table with no such structure, or a single outlying cell,
is left alone, and a cell with no data is given its curve times its trend.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ib_jax._core.numerics import ratio
from ib_jax._core.xla import add_at, dot, paired

# Standard deviations are relative to a typical beta.
_BENDS = 0.03, 0.1, 0.3, 0.9  # Of a line's slowest cosine. Cosine k has 1 / k**2 of it.
_JUMPS = {0.02: 0.8, 0.1: 0.15, 0.4: 0.05}  # Of one gap or round alone, with its prior chance.
_SPREADS = 2.0 ** np.arange(-5, 2)  # Of a cell's own part.
_OUTLIERS = 0.02
_COSINES = 7
_PASSES = 2


class Smoothed(NamedTuple):
    """Posterior means and standard deviations."""

    mean: Any
    sd: Any


class _Pass(NamedTuple):
    cells: Smoothed
    spread: Float[Array, " cell"]  # The variance of the own part.
    centre: Float[Array, " cell"]
    trend: Float[Array, " cell"]


def gap_groups(horizon: int) -> np.ndarray:
    """[H, H]: 0 for a first impression, the gap for a later one, and -1 above the diagonal."""
    h, gap = np.indices((horizon, horizon))
    return np.where(gap < h, gap + 1, np.where(gap == h, 0, -1))


def smooth(
    beta: Float[Array, "round gap"],
    precision_at: Callable[[Array], Array],
    level: Float[Array, ""],
) -> Smoothed:
    """Fits the curve, the trend and the cells in turn.

    Args:
        beta: The estimates, which must be finite.
        precision_at: Their inverse variances if the truth is the given table; 0 with no data.
        level: A positive typical beta, which stands in where there are no data.
    """
    horizon = len(beta)
    h, _ = lower = np.tril_indices(horizon)
    y, gap = beta[lower] / level, gap_groups(horizon)[lower]
    cell = np.tril(np.cumsum(np.tri(horizon, dtype=np.int32)).reshape(beta.shape) - 1)
    # Fatigue fades as the gap grows, so a first impression is like one after an endless gap.
    # Cosines are flat at 0 and 1, so the ends that may be steep lie well inside.
    gap_places = np.append(0, np.arange(1, horizon) ** -0.5) * 2 / 3
    round_places = np.linspace(1 / 6, 5 / 6, horizon)

    def refine(_: Array, last: _Pass) -> _Pass:
        guess = (jnp.maximum(last.cells.mean, 0) + last.centre) / 2
        precision = precision_at(guess[cell] * level)[lower] * level**2
        weight = precision / (1 + precision * last.spread)

        def factor(other: Array, group: np.ndarray, places: np.ndarray, offset: float) -> Smoothed:
            (terms,) = paired(weight * other * y, weight * other**2)
            sums = add_at(jnp.zeros(horizon, terms.dtype), jnp.asarray(group), terms)
            line = _line(sums.real, sums.imag, places, offset)
            return Smoothed(jnp.maximum(line.mean, 0.02)[group], line.sd[group])

        curve = factor(last.trend, gap, gap_places, 1)
        trend = factor(curve.mean, h, round_places, 0)
        centre = curve.mean * trend.mean
        doubt = (curve.sd * trend.mean) ** 2 + (curve.mean * trend.sd) ** 2
        return _Pass(*_cells(y, precision, centre, doubt), centre, trend.mean)

    one = jnp.ones_like(y)
    cells = lax.fori_loop(0, _PASSES, refine, _Pass(Smoothed(one, one), one / 16, one, one)).cells
    return Smoothed(*(jnp.tril(x[cell]) * level for x in cells))


def _line(
    total: Float[Array, " point"], mass: Float[Array, " point"], places: np.ndarray, offset: float
) -> Smoothed:
    """A line about 1 through `total / mass`, whose precision is `mass`, at places in [0, 1].

    It is a sum of cosines, a constant with deviation `offset`, and a jump at each point.
    """
    k = np.arange(min(len(places), _COSINES) + 1)
    bend, size = np.array([*itertools.product(_BENDS, _JUMPS)]).T[:, :, None]
    scales = np.where(k > 0, bend / np.maximum(k, 1) ** 2, offset)
    basis, jump, belief = (
        jnp.asarray(x, mass.dtype)
        for x in (
            scales[:, None] * np.cos(np.pi * np.outer(places, k))[None],  # [prior, point, cosine]
            size**2,
            np.log([_JUMPS[s] for s in size[:, 0]]),
        )
    )
    y, mass = ratio(total - mass, mass)[None], mass[None]
    kept = 1 / (1 + mass * jump)
    weight = mass * kept
    information = dot(basis.mT * weight[:, None], basis) + jnp.eye(len(k), dtype=y.dtype)[None]
    root = jnp.linalg.cholesky(information)
    whitened = lax.linalg.triangular_solve(root, basis, lower=True, transpose_a=True)
    explained = (whitened * (weight * y)[:, :, None]).sum(axis=1)
    fitted = (whitened * explained[:, None]).sum(axis=2)

    misfit = (weight * y * (y - fitted) - jnp.log(kept)).sum(axis=1)
    evidence = belief - misfit / 2 - jnp.log(jnp.diagonal(root, axis1=1, axis2=2)).sum(axis=1)
    variances = kept * jump + kept**2 * (whitened**2).sum(axis=2)
    return _mix(jax.nn.softmax(evidence)[:, None], 1 + y + kept * (fitted - y), variances)


def _cells(y: Array, precision: Array, centre: Array, doubt: Array) -> tuple[Smoothed, Array]:
    """Each cell, about a centre whose variance is `doubt`; and the variance of its own part."""
    count, scale = len(_SPREADS), jnp.maximum(centre, 0.25) ** 2
    # Under prior i the cells have spread i, but for a few outliers, which have any.
    priors = jnp.asarray((1 - _OUTLIERS) * np.eye(count) + _OUTLIERS / count, y.dtype)
    spreads = jnp.asarray(_SPREADS[:, None] ** 2, y.dtype)
    own = spreads * scale[None]
    kept = 1 / (1 + own * precision[None])
    misfit = ((y - centre) ** 2 * precision)[None] * kept
    density = jnp.sqrt(kept) * jnp.exp((misfit[-1:] - misfit) / 2)

    likelihood = dot(priors, density)
    belief = jax.nn.softmax(jnp.log(likelihood).sum(axis=1))
    chance = density * dot(priors.T, belief[:, None] / likelihood)
    cells = _mix(chance, y[None] + kept * (centre - y)[None], kept * (own + kept * doubt[None]))
    return cells, scale / (chance / spreads).sum(axis=0)


def _mix(chance: Array, means: Array, variances: Array) -> Smoothed:
    mean = (chance * means).sum(axis=0)
    return Smoothed(mean, jnp.sqrt((chance * (variances + (means - mean[None]) ** 2)).sum(axis=0)))
