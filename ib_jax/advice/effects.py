"""A fit's effects, summed as advice needs them: in all, by segment, and by round and gap."""

from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ib_jax._core import checks
from ib_jax.advice.contrast import Contrast
from ib_jax.advice.histories import Histories
from ib_jax.advice.log_results import Normal, RealTimeFit
from ib_jax.advice.sparse import summing
from ib_jax.estimators.estimate import Estimate
from ib_jax.estimators.shrinkage import smooth

Z_95 = 1.959964

_BATCH = 1_000_000
_smooth = jax.jit(lambda beta, precision, level: smooth(beta, lambda _: precision, level).mean)


class Tallies(NamedTuple):
    """Sums of the surface's basis over the log's wins, as sparse matrices. A cell is flat."""

    opening: Any  # [cell, coefficient], of the first impression of each round.
    whole: Any  # [cell, coefficient], of all its impressions.
    watched: Any  # The same, each counted by the share of its effect that was watched.
    segments: Any  # [segment, coefficient]


class Effects(NamedTuple):
    fit: RealTimeFit
    tallies: Tallies
    wins: Int[np.ndarray, "round gap"]  # Rounds that were won.
    num_users: int
    uses_contrast: bool = False  # Whether the total is the experiment's and not the model's.

    @classmethod
    def of(cls, h: Histories, fit: RealTimeFit) -> "Effects":
        parts = [_tally(part, fit) for part in h.batches(_BATCH) if part.won.any()]
        tallies = Tallies(*map(sum, zip(*parts, strict=True)))
        wins = tallies.opening[:, [0]].toarray().reshape(h.horizon, h.horizon)
        return cls(fit, tallies, wins.round().astype(int), h.num_users)

    def total(self, watched: bool = False) -> Contrast:
        """Conversions per user."""
        table = self.tallies.watched if watched else self.tallies.whole
        return Contrast(*self.fit.effects.total(table.sum(axis=0) / self.num_users))

    def by_segment(self) -> list[Contrast]:
        """Conversions in all."""
        return [Contrast(*self.fit.effects.total(row)) for row in self.tallies.segments.toarray()]

    def by_rest(self, sums: Float[np.ndarray, " coefficient"]) -> Float[np.ndarray, " knot"]:
        """From a sum of the basis over wins, those at each time since the last impression."""
        return sums[1 : 1 + len(self.fit.surface.rests)]

    def is_measured(self) -> Bool[np.ndarray, " knot"]:
        wins = self.by_rest(self.tallies.whole.sum(axis=0))
        return wins >= min(10, wins.max())

    def measured_rests(self) -> tuple[float, float]:
        """The least and the greatest time since the last impression that several wins had."""
        rests = self.fit.surface.rests
        seen = rests[self.is_measured()]
        return float(seen[0]), float(seen[seen < rests[-1]].max(initial=seen[0]))

    def is_clear(self) -> bool:
        """Whether the total's 95% interval is above 0, or by Bonferroni's rule a segment's."""
        segments = self.by_segment()
        needed = NormalDist().inv_cdf(1 - 0.025 / len(segments))
        total = self.total()
        return total.effect > Z_95 * total.se or any(x.effect > needed * x.se for x in segments)

    def with_total(self, total: Contrast) -> "Effects":
        """Scales the effects to add up to `total`. If they show no shape, it shifts them."""
        weights, (own, se) = self.tallies.whole.sum(axis=0) / self.num_users, self.total()
        along = self.fit.effects.mean if own > 3 * se else np.eye(1, len(weights))[0]
        along = along / (weights @ along)

        def moved(found: Normal) -> Normal:
            kept = found.covariance - np.outer(along, weights @ found.covariance)
            kept -= np.outer(kept @ weights, along)
            mean = found.mean + along * (total.effect - weights @ found.mean)
            return Normal(mean, kept + np.outer(along, along) * total.se**2)

        fit = self.fit._replace(effects=moved(self.fit.effects), unshrunk=moved(self.fit.unshrunk))
        # The contrast has counted only what was watched.
        tallies = self.tallies._replace(watched=self.tallies.whole)
        return self._replace(fit=fit, tallies=tallies, uses_contrast=True)

    def with_doubt(self, bias: float) -> "Effects":
        """Counts a bias that a check has found, in conversions per user, as error in the level."""
        mean, covariance = self.fit.effects
        covariance = covariance.copy()
        covariance[0, 0] += (bias * self.num_users / self.tallies.whole[:, [0]].sum()) ** 2
        return self._replace(fit=self.fit._replace(effects=Normal(mean, covariance)))

    def table(self, sums: Any) -> tuple[Float[np.ndarray, "round gap"], np.ndarray]:
        """Each cell's own mean for a won round, and its error: infinite if it is not measured."""
        (mean, covariance), surface = self.fit.unshrunk, self.fit.surface
        wins, rows = np.maximum(self.wins, 1), sums[surface.cells]
        variance = np.full(wins.size, np.inf)
        variance[surface.cells] = rows.multiply(rows @ covariance).sum(axis=1)
        variance[self.wins.ravel() == 0] = np.inf
        se = np.sqrt(np.maximum(variance, 0)).reshape(wins.shape) / wins
        return (sums @ mean).reshape(wins.shape) / wins, np.where(
            se < 15 * surface.typical, se, np.inf
        )

    def steadied(self) -> Float[np.ndarray, "round gap"]:
        """The effect of a round's first impression, to bid on. It is never negative."""
        beta, se = self.table(self.tallies.opening)
        if not (known := se < np.inf).any():
            return np.zeros(known.shape)
        wins = self.wins[known]
        # A count's own error shrinks with the count, so a lucky low cell would look precise.
        noise = np.maximum(se[known] ** 2, np.average(se[known] ** 2 * wins, weights=wins) / wins)
        level = max(np.average(beta[known], weights=wins), (1 / noise).sum() ** -0.5, 1e-12)
        precision = np.zeros(known.shape)
        precision[known] = 1 / np.maximum(noise, (1e-4 * level) ** 2)
        return self.is_clear() * np.maximum(np.asarray(_smooth(beta * known, precision, level)), 0)

    def estimate(self, h: Histories, organic: bool) -> Estimate:
        beta, se = self.table(self.tallies.whole)
        (effect, effect_se), (caused, caused_se) = self.total(), self.total(watched=True)
        count, time = len(h.buyer) / h.num_users, h.until.mean()
        figures = {
            "beta": beta,
            "beta_se": np.tril(se),
            "effect": effect,
            "effect_se": effect_se,
            "organic_rate": organic * max(count - caused, 0) / time,
            "organic_rate_se": organic * np.hypot(caused_se, (count / h.num_users) ** 0.5) / time,
            "log_likelihood": self.fit.log_likelihood,
        }
        arrays = {name: np.asarray(x, checks.float_type()) for name, x in figures.items()} | {
            "identified": se < np.inf,
            "wins": self.wins.astype(np.int32),
            "converged": np.asarray(self.fit.converged),
        }
        return Estimate(**jax.device_put(arrays), delay=self.fit.delay, delay_se=self.fit.delay_se)


def _tally(h: Histories, fit: RealTimeFit) -> Tallies:
    basis, cell, size = fit.surface.of_wins(h), h.cell[h.won], h.horizon**2
    opens = cell >= 0
    cell = cell[np.maximum.accumulate(np.arange(len(cell)) * opens)]
    edges = np.arange(fit.arrived.size).reshape(fit.arrived.shape)
    place = (
        np.interp((h.until[h.user] - h.time)[h.won], fit.edges, edges[0]) + edges[h.round[h.won], 0]
    )
    seen = np.interp(place, edges.ravel(), fit.arrived.ravel())
    by_cell = (summing(cell, size, weight) @ basis for weight in (opens, 1.0, seen))
    return Tallies(*by_cell, summing(h.segment[h.won], h.num_segments) @ basis)  # type: ignore[call-arg]
