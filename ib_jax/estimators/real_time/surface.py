"""An impression's effect, linear in its coefficients:

    level + curve(since) + shape(since) * (trend(age) + segment) + segment's own curve + cell

`shape` is a first fit of the curve, so that trends and segments scale it. A cell is a round and a
gap. All but the level shrink to 0 as far as the data allow.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ib_jax.estimators.real_time import priors
from ib_jax.estimators.real_time.histories import Histories
from ib_jax.estimators.real_time.priors import Prior

RESTS = np.array([1 / 32, 1 / 2, 2, 8])
"""Coarse knots in the rounds since the last impression."""
_AGES = 8
_OCTAVES = 8  # Over which the curve keeps its direction.
_OWN_CURVES = 16  # The most segments that each get a curve of their own.
_CELLS = 1275  # The most that are fitted: all of them at H = 50.

Entry = tuple[Int[np.ndarray, " row"], Any]
"""A column and a value for each row of a sparse matrix."""


class Surface(NamedTuple):
    rests: Float[np.ndarray, " knot"]  # The last stands for no impression yet.
    ages: Float[np.ndarray, " age"]
    num_segments: int
    typical: float  # An effect that would explain every conversion.
    cells: Int[np.ndarray, " cell"]  # Sorted flat indices of those that have a coefficient.
    cell_wins: Int[np.ndarray, " cell"]
    shape: Float[np.ndarray, " knot"] | None = None  # Without it, only the level and the curve.

    @classmethod
    def of(cls, histories: Histories) -> "Surface":
        horizon = histories.horizon
        finest = np.floor(np.log2(min(2**-10, 100 / histories.round_seconds)))
        longer = np.unique(np.round(2 ** np.arange(0, 10, 0.5)))
        longer = longer[: np.searchsorted(longer, horizon) + 1]
        rests = np.concatenate([2 ** np.arange(finest, 0), longer])
        ages = horizon * np.linspace(0, 1, min(horizon + 1, _AGES)) ** 1.5
        cell = histories.cell[histories.won]
        wins = np.bincount(cell[cell >= 0])
        cells = np.sort(np.argsort(-wins, kind="stable")[: min(np.count_nonzero(wins), _CELLS)])
        typical = len(histories.buyer) / len(cell)
        return cls(
            np.append(rests, 1.5 * rests[-1]),
            ages,
            histories.num_segments,
            typical,
            cells,
            wins[cells],
        )

    def priors(self) -> list[Prior]:
        own = np.where(self.rests < self.rests[-1], 0.003, 0.1)
        found = [
            priors.independent(30 * self.typical),
            priors.curve(np.log2(self.rests) / _OCTAVES, self.typical / 2, own),
        ]
        if self.shape is not None:
            found.append(priors.curve(1.5 * self.ages / self.ages[-1], self.typical / 20, 0.02))
            if self.num_segments > 1:
                found.append(priors.alike(self.num_segments, self.typical / 5))
            if 1 < self.num_segments <= _OWN_CURVES:
                found.append(priors.alike(self.num_segments * len(RESTS), self.typical / 20))
            found.append(priors.alike(len(self.cells), self.typical / 50))
        return found

    @property
    def num_cells(self) -> int:
        """Of the coefficients, the last ones."""
        return 0 if self.shape is None else len(self.cells)

    def basis(
        self, since: np.ndarray, age: np.ndarray, segment: np.ndarray, cell: np.ndarray
    ) -> Any:
        """[impression, coefficient], sparse."""
        rest = tents(np.where(since < np.inf, np.minimum(since, self.rests[-2]), since), self.rests)
        blocks = [([(np.zeros(len(age), int), 1.0)], 1), (rest, len(self.rests))]
        if self.shape is not None:
            shape = sum(self.shape[knot] * weight for knot, weight in rest)
            trend = [(knot, shape * weight) for knot, weight in tents(age, self.ages, log=False)]
            blocks.append((trend, len(self.ages)))
            if self.num_segments > 1:
                blocks.append(([(segment, shape)], self.num_segments))
            if 1 < self.num_segments <= _OWN_CURVES:
                own = [(segment * len(RESTS) + k, weight) for k, weight in tents(since, RESTS)]
                blocks.append((own, self.num_segments * len(RESTS)))
            place = np.minimum(np.searchsorted(self.cells, cell), len(self.cells) - 1)
            blocks.append(([(place, self.cells[place] == cell)], len(self.cells)))
        return sparse_rows(blocks)

    def of_wins(self, histories: Histories) -> Any:
        """`basis` at each win."""
        columns = histories.since, histories.age, histories.segment, histories.cell
        return self.basis(*(column[histories.won] for column in columns))


def tents(x: np.ndarray, knots: np.ndarray, log: bool = True) -> list[Entry]:
    """The weights on the two knots around each x. Beyond the ends, all is on the end."""
    x = np.clip(x, knots[0], knots[-1])
    if log:
        x, knots = np.log(x), np.log(knots)
    place = np.interp(x, knots, range(len(knots)))
    knot = np.minimum(place, len(knots) - 2).astype(np.int32)
    return [(knot, 1 - (place - knot)), (knot + 1, place - knot)]


def sparse_rows(blocks: list[tuple[list[Entry], int]]) -> Any:
    """Blocks of columns side by side, each given by its entries and its width."""
    from scipy.sparse import csr_array  # Slow to import.

    rows, each = len(blocks[0][0][0][0]), sum(len(entries) for entries, _ in blocks)
    columns, values = np.empty((rows, each), np.int32), np.empty((rows, each))
    k = offset = 0
    for entries, width in blocks:
        for column, value in entries:
            columns[:, k], values[:, k] = column + offset, value
            k += 1
        offset += width
    starts = np.arange(0, rows * each + 1, each, dtype=np.int32)
    return csr_array((values.ravel(), columns.ravel(), starts), (rows, offset))


def summing(group: np.ndarray, count: int, weight: Any = 1.0) -> Any:
    """[count, row], sparse: its product with a matrix adds up the rows of each group."""
    return sparse_rows([([(group, weight)], count)]).T.tocsr()
