"""The Poisson likelihood of conversions whose intensity is

    demand(t) + sum over earlier wins of effect(since, age, segment) * delay(t - time of the win).

Coefficients have either sign, since bounds would bias the effect, so the intensity may fall below
a small floor. There a conversion is weighed as at the floor, and probes correct the integral:

    score = sum over conversions of slope / max(intensity, floor)
            - integral of slope * min(intensity / floor, 1).

That has mean 0 at the truth whatever the floor, and is the usual score above it.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ib_jax.estimators.real_time.demand import Term
from ib_jax.estimators.real_time.lags import Lags
from ib_jax.estimators.real_time.points import Points
from ib_jax.estimators.real_time.surface import Surface, sparse_rows


class Parameters(NamedTuple):
    demand: Float[np.ndarray, " term"]
    delay: Float[np.ndarray, " offset"]
    effect: Float[np.ndarray, " coefficient"]

    def flat(self) -> np.ndarray:
        return np.concatenate(self)

    def moved(self, step: np.ndarray) -> "Parameters":
        return Parameters(*np.split(self.flat() + step, np.cumsum([len(x) for x in self[:2]])))


class Value(NamedTuple):
    """The log-likelihood, with what its derivatives need."""

    height: float
    caused: Float[np.ndarray, " point"]  # The ads' part of the intensity.
    intensity: Float[np.ndarray, " point"]
    delayed: Any  # [point, win], the delay's density.
    effects: Float[np.ndarray, " win"]
    arrived: Float[np.ndarray, " slot"]  # A slot is a stage and an edge.
    slopes: Float[np.ndarray, "slot offset"]


class Sums(NamedTuple):
    """Of all users. Parameters are in the order of `Parameters.flat`."""

    height: float
    scores: Float[np.ndarray, "group parameter"]
    information: Float[np.ndarray, "parameter parameter"]
    shares: Float[np.ndarray, " conversion"]  # The chance that an ad caused each.


class Likelihood:
    """For some users, with fixed terms."""

    def __init__(
        self, points: Points, terms: list[Term], surface: Surface, lags: Lags, floor: float
    ) -> None:
        h, edges = points.histories, len(points.edges)
        self.points, self.surface, self.floor = points, surface, floor
        self.conversions = len(h.buyer)
        self.terms = np.hstack([np.empty((len(points.user), 0)), *(t.values for t in terms)])
        self.integrals = np.hstack(
            [np.empty((points.num_groups, 0)), *(t.integrals for t in terms)]
        )

        wins = np.flatnonzero(h.won)
        self.winner, row = h.user[wins], lags.stage(h.round[wins]) * edges
        self.basis = surface.of_wins(h)
        ends = [(row + k[wins], w[wins] * points.weight[self.winner]) for k, w in points.watched]
        self.ends = sparse_rows([(ends, lags.stages * edges)])
        self.exposure = (self.basis.T @ self.ends).toarray()  # [coefficient, slot]

        pairs = h.won[points.auction]
        win = (np.cumsum(h.won) - 1)[points.auction[pairs]]
        # Only wins that precede a point are needed again and again.
        is_paired = np.bincount(win, minlength=len(wins)) > 0
        self.paired_wins, self.win = np.flatnonzero(is_paired), (np.cumsum(is_paired) - 1)[win]
        self.paired_basis = paired = self.basis[self.paired_wins]
        smooth = paired.shape[1] - surface.num_cells
        self.smooth_basis, self.cell_basis = paired[:, :smooth], paired[:, smooth:]
        self.point, self.slot = points.point[pairs], row[win] + points.lag[pairs]
        self.per_width = np.tile(np.append(1 / np.diff(points.edges), 0), lags.stages)

    def value(self, lags: Lags, at: Parameters) -> Value:
        arrived, slopes = lags.arrived(at.delay)
        arrived, slopes = arrived.ravel(), slopes.reshape(arrived.size, -1)
        density = np.diff(arrived, append=0) * self.per_width
        delayed = self.points.paired(
            self.point, self.win, density[self.slot], len(self.paired_wins)
        )
        effects = self.paired_basis @ at.effect
        caused = delayed @ effects
        intensity = self.terms @ at.demand + caused

        count, floor = self.conversions, self.floor
        short = np.maximum(1 - intensity / floor, 0)
        height = (np.log(np.maximum(intensity[:count], floor)) - short[:count]).sum()
        height -= self.integrals.sum(axis=0) @ at.demand + at.effect @ self.exposure @ arrived
        height -= floor / 2 * (short[count:] ** 2 / self.points.density[count:]).sum()
        return Value(float(height), caused, intensity, delayed, effects, arrived, slopes)

    def derivatives(self, at: Parameters, value: Value) -> tuple[np.ndarray, np.ndarray]:
        """The score and the expected information."""
        slopes, (pull, root) = self._slopes(value), self._weights(value)
        expected = [
            self.integrals.sum(axis=0),
            at.effect @ self.exposure @ value.slopes,
            self.exposure @ value.arrived,
        ]
        score = np.concatenate([pull @ part for part in slopes]) - np.concatenate(expected)
        return score, _information(*slopes, root)

    def sums(self, lags: Lags, at: Parameters) -> Sums:
        """The same, with the score of each group of users."""
        points, value = self.points, self.value(lags, at)
        (dense, of_cells), (pull, root) = self._slopes(value), self._weights(value)
        pulls = points.by_group(points.user, pull)
        watched = points.by_group(self.winner, self.ends @ value.arrived)
        caused = points.by_group(self.winner, self.basis @ at.effect) @ self.ends
        expected = [self.integrals, caused @ value.slopes, (watched @ self.basis).toarray()]
        scores = np.hstack([pulls @ dense, (pulls @ of_cells).toarray()]) - np.hstack(expected)
        shares = (value.caused * pull)[: self.conversions]
        return Sums(value.height, scores, _information(dense, of_cells, root), shares)

    def _slopes(self, value: Value) -> tuple[Float[np.ndarray, "point parameter"], Any]:
        """Of the intensity. Those in the cells are apart, and sparse."""
        of_density = np.diff(value.slopes, axis=0, append=0) * self.per_width[:, None]
        effects = value.effects[self.win]
        by_slot = self.points.paired(self.point, self.slot, effects, len(of_density))
        of_effect = (value.delayed @ self.smooth_basis).toarray()
        dense = np.hstack([self.terms, by_slot @ of_density, of_effect])
        return dense, value.delayed @ self.cell_basis

    def _weights(self, value: Value) -> tuple[np.ndarray, np.ndarray]:
        """Each point's weight in the score, and the root of that in the information."""
        count, density = self.conversions, self.points.density
        raised = np.maximum(value.intensity, self.floor)
        pull = np.append(
            1 / raised[:count], (raised - value.intensity)[count:] / self.floor / density[count:]
        )
        # Points of both kinds together come at the rate `intensity + density`.
        return pull, (raised * (np.maximum(value.intensity, 0) + density)) ** -0.5


def _information(dense: np.ndarray, sparse: Any, root: Float[np.ndarray, " point"]) -> np.ndarray:
    """The cross products of slopes, each row times `root`. It overwrites `dense`."""
    dense *= root[:, None]
    sparse = sparse.multiply(root[:, None]).tocsr()
    cross = sparse.T @ dense
    return np.block([[dense.T @ dense, cross.T], [cross, (sparse.T @ sparse).toarray()]])
