"""An impression's effect, as terms of the Poisson engine.

    effect = level + curve(since) + trend(since, age) + own curve(since, segment) + cell

`since` is the time since the last impression, and a cell is a round and a gap. All but the level
shrink to 0 as far as the data allow.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ib_jax.advice.histories import Histories
from ib_jax.advice.sparse import sparse_rows
from ib_jax.estimators.likelihood import priors
from ib_jax.estimators.likelihood.design import entries_of, size_of
from ib_jax.estimators.likelihood.terms import Axis, Delayed

_AGES = 8
# Knots in the rounds since the last impression, for the parts that depend on more than that. With
# many segments, each gets only two.
_COARSE, _COARSEST, _MANY = (1 / 32, 1 / 2, 2, 8), (1 / 32, 2), 16
_CELLS = 1275  # The most that are fitted: all of them at H = 50.


class Surface(NamedTuple):
    rests: Float[np.ndarray, " knot"]  # Of `since`. The last stands for no impression yet.
    ages: Float[np.ndarray, " age"]
    num_segments: int
    typical: float  # An effect that would explain every conversion.
    cells: Int[np.ndarray, " cell"]  # Sorted flat indices of those that have a coefficient.
    cell_wins: Int[np.ndarray, " cell"]

    @classmethod
    def of(cls, histories: Histories) -> "Surface":
        horizon = histories.horizon
        finest = np.floor(np.log2(min(2**-10, 100 / histories.round_seconds)))
        longer = np.unique(np.round(2 ** np.arange(0, 10, 0.5)))
        longer = longer[: np.searchsorted(longer, horizon) + 1]
        rests = np.concatenate([2 ** np.arange(finest, 0), longer, [1.5 * longer[-1]]])
        ages = horizon * np.linspace(0, 1, min(horizon + 1, _AGES)) ** 1.5
        cell = histories.cell[histories.won]
        wins, cells = (
            np.bincount(cell[cell >= 0], None, horizon**2),
            np.flatnonzero(np.tri(horizon)),
        )
        cells = np.sort(cells[np.argsort(-wins[cells], kind="stable")[:_CELLS]])
        typical = len(histories.buyer) / len(cell)
        return cls(rests, ages, histories.num_segments, typical, cells, wins[cells])

    @property
    def coarse(self) -> tuple[float, ...]:
        return _COARSE if self.num_segments <= _MANY else _COARSEST

    def axes(self) -> list[Axis]:
        """Those along which the effect varies broadly."""
        axes = [Axis("coarse", len(self.coarse), True), Axis("age", len(self.ages), True)]
        return axes + [Axis("segment", self.num_segments)] * (self.num_segments > 1)

    def terms(self) -> tuple[Delayed, ...]:
        """All but the cells."""
        knots, (coarse, age, *segment) = len(self.rests), self.axes()
        first = priors.independent(1, "win").within(knots - 1, knots)
        by_rest = priors.smooth_curve(np.log(self.coarse), "win")
        slope, bend = priors.trend(self.ages)
        trend = (
            priors.product(slope, priors.common(coarse.size, "win")),
            priors.product(bend, by_rest),
        )
        own = priors.product(priors.independent(self.num_segments, "win"), by_rest)
        return (
            Delayed((), (priors.common(1, "win"),)),
            Delayed((Axis("since", knots, True),), (*priors.fatigue(np.log(self.rests)), first)),
            Delayed((age, coarse), trend),
            *(Delayed((axis, coarse), (own,)) for axis in segment),
        )

    def places(self, since: np.ndarray, age: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
        """Each continuous axis's covariate: a knot's index, and the fraction of the way on."""
        log_since = np.log(np.maximum(since, self.rests[0]))
        fine = np.interp(log_since, np.log(self.rests[:-1]), range(len(self.rests) - 1))
        yield "since", fine + (since == np.inf)
        yield "coarse", np.interp(log_since, np.log(self.coarse), range(len(self.coarse)))
        yield "age", np.interp(age, self.ages, range(len(self.ages)))

    def basis(
        self, since: np.ndarray, age: np.ndarray, segment: np.ndarray, cell: np.ndarray
    ) -> Any:
        """[impression, coefficient], sparse. The level comes first, then the curve's knots."""
        terms, covariates = self.terms(), dict(self.places(since, age), segment=segment, won=1.0)
        place = np.minimum(np.searchsorted(self.cells, cell), len(self.cells) - 1)
        smooth = entries_of(terms, covariates), sum(map(size_of, terms))
        return sparse_rows([smooth, ([(place, self.cells[place] == cell)], len(self.cells))])

    def of_wins(self, histories: Histories) -> Any:
        """`basis` at each win."""
        columns = histories.since, histories.age, histories.segment, histories.cell
        return self.basis(*(column[histories.won] for column in columns))
