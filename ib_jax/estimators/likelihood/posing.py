"""The two problems that `fit` solves: one for the total effect, and one for the table."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import block_diag
from jaxtyping import Float, Int

from ib_jax._core.numerics import ratio
from ib_jax._core.xla import add_at, dot, take
from ib_jax.delays import Delay
from ib_jax.estimators.delay_scale import Scales, Stretch
from ib_jax.estimators.free_delay import FreeDelay
from ib_jax.estimators.likelihood import priors
from ib_jax.estimators.likelihood.bounds import inverse_root
from ib_jax.estimators.likelihood.demand import LEAST_LOST
from ib_jax.estimators.likelihood.design import Design
from ib_jax.estimators.likelihood.history import reachable_slots
from ib_jax.estimators.likelihood.priors import Basis
from ib_jax.estimators.likelihood.problem import Bounds, Learning, Problem, rows_for
from ib_jax.estimators.likelihood.rounds import Totals
from ib_jax.estimators.likelihood.total import TOLERANCE, Total, delay_basis, floor_for

# The information matrix has at most this many rows of cells, which take 26 MiB. Beyond H = 70, or
# sooner with features, only the busiest cells have one.
_ROWS = 2560
# In the total's model, this many coefficients of the busiest cells may depart from the smooth ones.
_OWN = 128
_TOLERANCE = 0.25


class Summary(NamedTuple):
    """What the problems need to know of the episodes."""

    design: Design
    totals: Totals
    conversions: Float[Array, ""]
    until: Float[Array, ""]  # The latest end of observation.

    @property
    def features(self) -> tuple[int, ...]:
        return self.totals.loads.shape[-1:] if self.design.source.by_features else ()  # type: ignore[attr-defined]

    @property
    def users(self) -> Array:
        return self.totals.gram[0, 0]

    @property
    def has_controls(self) -> Array:
        return self.totals.wins.sum() <= (1 - LEAST_LOST) * self.totals.auctions

    def units(self) -> dict[str, Array]:
        """The size of each kind of coefficient that would explain every conversion."""
        totals, count = self.totals, jnp.maximum(self.conversions, 1)
        rate, echo = ratio(count, totals.windows[0]), jnp.where(self.has_controls, count, 0)
        # A constant needs a rate of its own only if no sum of the features is one.
        is_spanned = dot(self.nearest_to_one(), totals.gram[0, 1:]) > 0.999 * self.users
        return {
            "win": count / jnp.maximum(totals.wins.sum(), 1),
            "auction": ratio(echo, totals.auctions),
            "first": echo / self.users,
            "rate": rate,
            "activity": ratio(rate * self.users, totals.auctions),
            "spare": jnp.where(is_spanned, 0, rate),
        }

    def feature_root(self) -> Float[Array, "feature feature"]:
        """Of the covariance of coefficients that give a user an effect near 1 (Zellner's prior)."""
        gram = self.totals.gram[1:, 1:]
        return inverse_root(gram[None] * len(gram) / self.users)[0]

    def nearest_to_one(self) -> Float[Array, " feature"]:
        """Weights of the features, by least squares."""
        root = inverse_root(self.totals.gram[None, 1:, 1:])[0]
        return dot(root, dot(self.totals.gram[0, 1:], root))

    def flat(self) -> Float[Array, " feature"]:
        """Positive coefficients under which the wins would explain every conversion."""
        sums = self.totals.gram[0, 1:]
        return ratio(self.units()["win"] * self.users / len(sums), sums)

    def loads(self) -> Float[Array, "slot feature"]:
        """Per user, in the rounds that anyone was watched after."""
        watched = jnp.arange(1, self.design.horizon + 1, dtype=self.until.dtype) < self.until
        loads = jnp.where(watched[:, None, None], self.totals.loads, 0) / self.users
        return jnp.pad(loads, ((0, 0), (0, 1), (0, 0))).reshape(-1, loads.shape[-1])

    def cells(self) -> tuple[Int[Array, " cell"], int]:
        """Their slots, from the busiest on, and how many have a row."""
        slots = jnp.asarray(reachable_slots(self.design.horizon))
        wins = take(jnp.pad(self.totals.wins, ((0, 0), (0, 1))).ravel(), slots)
        rows = min(len(slots), max(_ROWS // self.totals.loads.shape[-1], 1))
        return take(slots, lax.top_k(wins, len(slots))[1]), rows

    def demand(self) -> Basis:
        return self.design.basis(self.units(), self.feature_root() if self.features else None)

    def problem(self, start: Delay, **fields: Any) -> Problem:
        sizes = self.design.sizes(*self.features or (None,))
        return Problem(family=FreeDelay(start), sizes=sizes, features=self.features, **fields)


def pose_total(
    summary: Summary, start: Delay, given: Array
) -> tuple[Problem, Array, Scales, Array]:
    """The problem, its start, the prior of the delay's scale, and the total's weights.

    The coordinates are those of demand, of the effects, and of the delay. An effect is a level, a
    smooth curve in the gap, one in the round, and the cell's own departure from these.
    """
    horizon, units, (cells, size) = summary.design.horizon, summary.units(), summary.cells()
    width, dtype = summary.totals.loads.shape[-1], summary.until.dtype
    h, column = jnp.divmod(cells[:size], horizon + 1)
    # A first impression is like one after a gap of twice the horizon.
    gaps = np.log(np.append(np.arange(1, horizon), 2 * horizon))
    own = priors.independent(min(size, max(_OWN // width, 1)), "win").within(0, size)
    parts = [
        (Basis.of([priors.common(size, "win"), own], units), jnp.arange(size)),
        (Basis.of(priors.fatigue(gaps), units), jnp.where(column == h, horizon - 1, column)),
        (Basis.of(priors.trend(np.arange(horizon)), units), h),
    ]
    matrix = jnp.hstack([take(part.matrix, place) for part, place in parts])
    effects = Basis(matrix, priors.numbered([part.scale for part, _ in parts]))
    effects = effects.by_feature(summary.feature_root())

    free, demand = FreeDelay(start), summary.demand()
    stretch = Stretch.of(free, horizon)
    delay = delay_basis(free, stretch)
    basis = priors.joined([demand, effects._replace(matrix=effects.matrix[:0]), delay])
    shared = jnp.pad(effects.matrix, ((0, 0), (len(demand.scale), len(delay.scale))))
    # The cells without a row of their own share the last.
    rows = rows_for(cells[:size], horizon * (horizon + 1))
    rows = rows._replace(of_slot=rows.of_slot.at[cells[size:]].set(size - 1))
    by_row = add_at(jnp.zeros((size + 1, width), dtype), rows.of_slot, summary.loads())[:-1]
    weights = dot(by_row.ravel(), shared)
    share = weights * summary.users / jnp.maximum(summary.conversions, 1)
    problem = summary.problem(
        start,
        rows=rows,
        cells=cells[:0],
        basis=basis.matrix,
        shared=shared,
        mean=jnp.zeros(len(basis.scale), dtype),
        precision=jnp.ones(len(basis.scale), dtype),
        learning=Learning(jnp.asarray(basis.scale), share),
        bounds=None,
        tolerance=TOLERANCE,
        floor=floor_for(units["rate"], summary.conversions, len(basis.scale)),
    )
    wins, window = summary.totals.wins.sum(axis=1), summary.totals.windows[0] / summary.users
    left = jnp.maximum(window - jnp.arange(horizon, dtype=dtype), 0)
    watched = jnp.where(dot(wins, left) > 0, ratio(dot(wins, left), wins.sum()), 1)
    # The search starts where a constant rate explains every conversion.
    first = len(summary.features)
    x = dot(summary.totals.gram[0, 1:], basis.matrix[first : first + width])
    x = ratio(x * width, summary.users * units["rate"])
    scales = Scales.of(stretch.log_scale, watched, given)
    return problem, x, scales, weights[:, None]


def pose_table(
    summary: Summary, start: Delay, extremes: Array | None, first: tuple[Problem, Total] | None
) -> tuple[Problem, Float[Array, " x"]]:
    """The problem of maximum likelihood, and where its search starts.

    The coordinates are those of demand, of the delay, and then the cells. `first` is the total's
    problem and solution, if there is organic demand.
    """
    horizon, (cells, size), flat = summary.design.horizon, summary.cells(), summary.flat()
    prior, demand = FreeDelay(start).prior(), summary.demand().matrix
    whiten = jnp.linalg.cholesky(prior).T
    dense, dtype = demand.shape[1] + len(prior), prior.dtype
    x, precision, share = jnp.zeros(dense, dtype), jnp.ones(dense, dtype), jnp.ones((), dtype)
    floor, positive = jnp.zeros((), dtype), np.zeros(dense, bool)
    if first is not None:
        total, found, terms = first[0], first[1].best.search, demand.shape[1]
        x = jnp.append(found.trial[:terms], dot(whiten, total.offsets(found.trial)))
        precision = precision.at[:terms].set(total.prior_precision(found.scales)[:terms])
        # Cells start where they explain the total's share of the conversions, or a little.
        share = jnp.clip(
            first[1].mean[0] * summary.users / jnp.maximum(summary.conversions, 1), 0.05, 1
        )
        if terms == 1:  # A single rate can be kept positive. Several need the floor.
            positive[0], x = True, x.at[0].max(0.05)
        else:
            floor = total.floor

    normals = jnp.ones((len(cells), 1, 1), dtype)
    if extremes is not None:  # A cell's mean winner keeps its exposure from turning negative.
        normals = jnp.broadcast_to(extremes[None], (len(cells), *extremes.shape))
        normals = jnp.hstack([normals, take(summary.loads(), cells)[:, None]])
    # The precision of effects that are ten times as large as would explain every conversion.
    metric = summary.totals.gram[1:, 1:] / summary.users / (10 * summary.units()["win"]) ** 2
    x = jnp.append(x, jnp.tile(share * flat, len(cells)))
    problem = summary.problem(
        start,
        rows=rows_for(cells[:size], horizon * (horizon + 1)),
        cells=cells,
        basis=block_diag(demand, jnp.linalg.inv(whiten)),
        shared=None,
        mean=jnp.zeros_like(x),
        precision=jnp.pad(precision, (0, len(x) - dense)),
        learning=None,
        bounds=Bounds(normals, flat, metric, jnp.asarray(positive)),
        floor=floor,
        tolerance=_TOLERANCE,
    )
    return problem, x
