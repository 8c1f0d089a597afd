"""Checks of a fit: how much users differ, and score tests of columns that the model lacks."""

from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaincc
from jaxtyping import Bool, Float

from ib_jax._core.numerics import ratio
from ib_jax._core.schedule import merge
from ib_jax._core.xla import add_at, dot, take
from ib_jax.delays import seen_by
from ib_jax.estimators.likelihood.curvature import BlockDiagonal, Correlations, Posterior
from ib_jax.estimators.likelihood.data import Part
from ib_jax.estimators.likelihood.demand import lag_edges
from ib_jax.estimators.likelihood.design import Coefficients, Design
from ib_jax.estimators.likelihood.intensity import Intensity, Pairs, change, expected
from ib_jax.estimators.likelihood.pairs import Chunk
from ib_jax.estimators.likelihood.terms import in_bin, time_between

# The fitted delay is cut at these quantiles: its deciles, and once more in each tail.
_CUTS = (0.0, 0.02, *(np.arange(1, 10) / 10).tolist(), 0.98, 2.0)
_COLLINEAR = 1e-3  # Columns that agree to within this share of their variance count as one.


LEVEL = 1e-4
"""Of every test that leads to a warning: a large study should see almost none by chance."""
CRITICAL = NormalDist().inv_cdf(1 - LEVEL)


class Test(NamedTuple):
    p_value: Float[Array, ""]
    misfit: Float[Array, ""]  # The log-likelihood that the tested columns add for each conversion.

    def rejects(self, misplaced: float = 0.03) -> bool:
        """Whether the misfit is beyond chance, and could misplace this share of the conversions.

        Pinsker's inequality bounds that share by the root of half the misfit.
        """
        return bool(np.asarray(self.p_value) < LEVEL and np.asarray(self.misfit) > 2 * misplaced**2)


class Diagnostics(NamedTuple):
    """Sums over users. A user's influence is their score in one direction of the coefficients.

    The columns are the fixed terms and then some that test the delay: the wins' effects in each
    slice of its distribution and, beside organic demand, a free effect in each bin of lag.
    """

    users: Float[Array, ""]
    conversions: Float[Array, ""]
    influence: Float[Array, ""]
    squares: Float[Array, ""]  # Of the users' influences.
    modelled: Float[Array, ""]  # What `squares` would be if the model were true.
    observed: Float[Array, " column"]
    exposure: Float[Array, " column"]
    variance: Float[Array, "column column"]

    @classmethod
    def zero(cls, design: Design, at: Coefficients) -> "Diagnostics":
        columns = jnp.zeros(len(at.fixed) + len(_CUTS) + len(_lags(design)) - 2, at.cells.dtype)
        zero = columns[0]
        return cls(zero, zero, zero, zero, zero, columns, columns, jnp.diag(columns))

    def inflation(self, variance: Array, conversions: Array) -> Float[Array, ""]:
        """The sandwich variance, clustered by user, over the model's own `variance`.

        The sandwich is too small where users are few, so the larger of the two counts (Angrist and
        Pischke, 2009). `conversions` is the number in all the data, of which these may be a sample.
        """
        excess = self.squares - ratio(self.influence**2, self.users) - self.modelled
        return 1 + ratio(jnp.maximum(excess, 0) * ratio(conversions, self.conversions), variance)

    def test(self, tested: Bool[np.ndarray, " column"], inflation: Array) -> Test:
        """Rao's score test of some columns, given the others.

        It ignores that the cells and the delay were fitted, which makes it conservative.
        """
        score, own = self.observed - self.exposure, jnp.diagonal(self.variance)
        # A column's variance misses the conversions that did not come, so each gets one more.
        added = _COLLINEAR * own + score**2 / (1 + ratio(self.observed**2, own))
        added = BlockDiagonal(added, jnp.zeros((0, 1, 1), added.dtype))
        # With the tested columns last, their whitened scores are net of the others.
        order = np.argsort(tested, kind="stable")
        matrix, added = (
            self.variance[np.ix_(order, order)],
            added._replace(scalars=added.scalars[order]),
        )
        root = added._replace(scalars=added.scalars + own[order]).inverse_root()
        whitened = Posterior(root, Correlations.of(matrix, added)).spread(score[order])
        statistic = (whitened[np.count_nonzero(~tested) :] ** 2).sum() / inflation
        count = jnp.maximum(jnp.sum(own[tested] > 0, dtype=own.dtype), 1)
        return Test(gammaincc(count / 2, statistic / 2), ratio(statistic / 2, self.conversions))

    def unexplained(self, design: Design) -> tuple[tuple[float, ...], Float[np.ndarray, " lag"]]:
        """Edges of lag, and a win's excess rate between them, or 0 if that may be chance."""
        edges = _lags(design)
        bins = slice(len(self.observed) - len(edges) + 1, None)
        score, variance = (
            np.subtract(self.observed, self.exposure)[bins],
            np.diagonal(self.variance)[bins],
        )
        return edges, np.divide(
            score, variance, out=0 * score, where=score > CRITICAL * variance**0.5
        )

    def test_delay(self, at: Coefficients, inflation: Array) -> Test:
        return self.test(np.arange(len(self.observed)) >= len(at.fixed), inflation)


def _lags(design: Design) -> tuple[float, ...]:
    return lag_edges(design.horizon) if design.fixed else (0.0,)


def diagnose(
    part: Part, design: Design, at: Coefficients, floor: Array, direction: Coefficients
) -> Diagnostics:
    horizon, dtype = design.horizon, at.cells.dtype
    lags, blank = _lags(design), Diagnostics.zero(design, at)

    def of_wins(pairs: Pairs, by_slice: Array, by_lag: Array) -> Array:
        rows = jnp.hstack([by_slice * pairs.effect(at)[:, None], by_lag])
        has_cell = (pairs.slot % (horizon + 1) < horizon) & (pairs.lag > 0)
        return pairs.total(jnp.where(has_cell[:, None], rows, 0))

    def add_points(sums: Any, chunk: Chunk) -> Any:
        found = Intensity.of(chunk, horizon, at, floor)
        pairs, moved = found.pairs, change(chunk, found, at, direction)
        by_slice = in_bin(_CUTS, seen_by(at.delay, pairs.lag, pairs.round)) * found.density[:, None]
        by_lag = in_bin(lags, pairs.lag) * take(found.per_unit, pairs.point)[:, None]
        columns = [chunk.fixed * found.per_unit[:, None], of_wins(pairs, by_slice, by_lag)]
        scores = jnp.hstack(columns) * found.weight[:, None]
        more = (
            chunk.counted.sum(dtype=dtype),
            ((moved * found.root) ** 2).sum(),
            scores.sum(axis=0),
            dot(scores.T, scores),
        )
        return add_at(sums[0], chunk.user, moved * found.weight), *merge(sums[1:], more)

    def add_ends(sums: Any, ends: Chunk) -> Any:
        pairs = Pairs.of(ends, horizon)
        moved = jax.jvp(lambda at: expected(ends, horizon, at), (at,), (direction,))[1]
        by_slice = time_between(_CUTS, seen_by(at.delay, pairs.lag, pairs.round))
        columns = jnp.hstack([ends.fixed, of_wins(pairs, by_slice, time_between(lags, pairs.lag))])
        more = ends.counted.sum(dtype=dtype), columns.sum(axis=0)
        return add_at(sums[0], ends.user, -moved), *merge(sums[1:], more)

    zero, columns, width = blank.users, blank.observed, design.source.capacity(part.block).users
    start = jnp.zeros(width, dtype), zero, zero, columns, blank.variance
    by_user, conversions, modelled, observed, variance = part.fold(design, add_points, start, False)
    by_user, users, exposure = part.fold(design, add_ends, (by_user, zero, columns), ends=True)
    influence = by_user.sum(), dot(by_user, by_user), modelled
    return Diagnostics(users, conversions, *influence, observed, exposure, variance)
