"""What the fit of a log shows, on the host and in float64."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float

from ib_jax import delays
from ib_jax._core import checks
from ib_jax._core.record import unchecked
from ib_jax._core.xla import light_jit
from ib_jax.advice.surface import Surface
from ib_jax.delays import Delay
from ib_jax.estimators.delay_scale import SPACING
from ib_jax.estimators.free_delay import FreeDelay

_FREE = 30  # Times a typical effect: the standard deviation of a cell that is left free.


class Normal(NamedTuple):
    mean: Float[np.ndarray, " term"]
    covariance: Float[np.ndarray, "term term"]

    def total(self, weights: Float[np.ndarray, " term"]) -> tuple[float, float]:
        """A weighted sum of the terms, and its standard error."""
        return float(weights @ self.mean), max(float(weights @ self.covariance @ weights), 0) ** 0.5

    def mapped(self, matrix: Float[np.ndarray, "sum term"]) -> "Normal":
        return Normal(matrix @ self.mean, matrix @ self.covariance @ matrix.T)


class RealTimeFit(NamedTuple):
    surface: Surface
    effects: Normal  # Of the surface's coefficients, the cells' last.
    unshrunk: Normal  # The same with each cell left free.
    family: str
    delay: Delay
    delay_se: Delay
    edges: Float[np.ndarray, " edge"]
    arrived: Float[np.ndarray, "round edge"]  # The share of an effect that comes before each edge.
    shares: Float[np.ndarray, " conversion"] | None  # The chance that an ad caused each.
    log_likelihood: float
    converged: bool
    vague_delay: bool  # Whether the delay's time scale is unsure by over a factor of two.
    misfits: bool  # Whether the data reject the family that was asked for.


def _likeliest(problem: Any, total: Any) -> tuple[Normal, np.ndarray, np.ndarray]:
    """The posterior at the likeliest scale, the information, and the prior's precision."""
    search, metric = total.best
    information = metric.matrix.astype(float) * search.point.conversions
    precision = problem.precision / search.scales[problem.learning.scale].astype(float) ** 2
    covariance = float(total.inflation) * np.linalg.inv(information + np.diag(precision))
    return Normal(search.trial.astype(float), covariance), information, precision


def shows_bend(problem: Any, total: Any) -> bool:
    """By the Savage-Dickey ratio, less Akaike's charge for the learnt scale of its prior."""
    (mean, covariance), _, precision = _likeliest(problem, total)
    bend = np.flatnonzero(problem.basis[-problem.family.bins :].any(axis=0))
    mean, covariance = mean[bend], covariance[np.ix_(bend, bend)]
    volume = np.linalg.slogdet(covariance * precision[bend])[1]
    return bool((mean @ np.linalg.solve(covariance, mean) + volume) / 2 > 1)


def results_of(problem: Any, total: Any, surface: Surface, binned: bool) -> dict[str, Any]:
    """The effects are averaged over the delay's scales. The rest is at the likeliest.

    `problem` and `total` are the engine's `Problem` and `Total`, with NumPy arrays.
    """
    search, cells, inflation = total.best.search, len(surface.cells), float(total.inflation)
    point, basis = search.point, problem.basis.astype(float)
    best, information, precision = _likeliest(problem, total)

    # One Newton step frees the cells. A rare one's information misses the conversions that did not
    # come, so it gets one more.
    loose = precision.copy()
    loose[-cells:] = (_FREE * surface.typical) ** -2
    score = point.score - information @ (best.mean - point.x)
    missing = np.pad(
        score[-cells:] ** 2 / (1 + surface.cell_wins * surface.typical), (len(score) - cells, 0)
    )
    inverse = np.linalg.inv(information + np.diag(loose + missing))
    free = Normal(best.mean + inverse @ ((precision - loose) * best.mean), inflation * inverse)

    effects = Normal(total.mean[1:].astype(float), total.covariance[1:, 1:].astype(float))
    smooth, dense = len(effects.mean) - cells, basis.shape[1]
    to_surface = np.zeros((smooth + cells, dense + cells))
    to_surface[:smooth, :dense], to_surface[smooth:, dense:] = basis[:smooth], np.eye(cells)
    parts = zip(effects, free.mapped(to_surface), best.mapped(to_surface), strict=True)
    return {
        "effects": effects,
        "unshrunk": Normal(*(mixed + freed - own for mixed, freed, own in parts)),
        "edges": np.array(problem.family.edges),
        "arrived": search.coefficients.delay.arrived.astype(float),
        "log_likelihood": float(point.log_likelihood),
        "converged": bool(total.converged),
        "vague_delay": bool(total.scale_variance > SPACING**2),
        **_law(problem, search, best, binned),
    }


def _law(problem: Any, search: Any, best: Normal, binned: bool) -> dict[str, Any]:
    """The delay as a histogram, or else as a member of its family."""
    base, rows = problem.family.base, problem.basis[sum(problem.sizes) :].astype(float)
    bins = problem.family.bins
    rows = np.pad(rows, ((0, 0), (0, len(best.mean) - rows.shape[1])))
    offsets, dtype = best.mapped(rows), problem.floor.dtype
    if binned:
        weights = np.maximum(np.diff(search.coefficients.delay.arrived).mean(axis=0), 0)
        se = np.diagonal(
            offsets.mapped(np.diff(search.directions.arrived).mean(axis=1).T).covariance
        )
        law: Delay = delays.Histogram(problem.family.edges, weights)
        errors = {"edges": np.zeros(bins + 1, dtype), "weights": np.sqrt(np.abs(se)).astype(dtype)}
        return {
            "family": "histogram",
            "delay": law,
            "delay_se": unchecked(law, **checks.to_device(errors)),
        }
    own = offsets.mean[:-bins], np.sqrt(np.diagonal(offsets.covariance)[:-bins])
    law, law_se = _member(base, *(x.astype(dtype) for x in own))
    names = {kind: name for name, kind in delays.FAMILIES.items()}
    return {"family": names.get(type(law), type(law).__name__), "delay": law, "delay_se": law_se}


@light_jit
def _member(base: FreeDelay, offsets: Array, se: Array) -> tuple[Delay, Delay]:
    return base.build(offsets), base.standard_errors(offsets, se)
