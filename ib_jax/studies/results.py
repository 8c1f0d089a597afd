"""A study's results, as tidy tables."""

import dataclasses
import math
from typing import Any

import numpy as np

Run = tuple[str, str, int]
"""The model's name, the learner's name and the seed."""


@dataclasses.dataclass(frozen=True, eq=False)
class StudyResult:
    """Every run's regret curve. A table is a list of rows, which data-frame libraries accept.

    Attributes:
        episodes: [K], the checkpoints.
        regret: The cumulative regret [K] of each (model, learner, seed).
        optimum: Each model's optimal utility for one episode.
        key: The study's key data. A run is `ib.learn(jax.random.fold_in(key, seed), ...)`.
        versions: The software that made the runs: several sets, if it changed before a resume.
    """

    episodes: np.ndarray
    regret: dict[Run, np.ndarray]
    optimum: dict[str, float]
    key: list[int]
    versions: list[dict[str, str]]

    def table(self) -> list[dict[str, Any]]:
        """One row for each model, learner, seed and checkpoint."""
        return [
            {
                "model": model,
                "learner": learner,
                "seed": seed,
                "episodes": episodes,
                "regret": regret,
                "share": self._share(model, regret, episodes),
            }
            for (model, learner, seed), curve in self.regret.items()
            for episodes, regret in zip(self.episodes.tolist(), curve.tolist(), strict=True)
        ]

    def summary(self, checkpoint: int = -1) -> list[dict[str, Any]]:
        """One row for each model and learner: the mean regret, with its 95% Student interval.

        `share` is regret over what the optimal policy earns. With one seed, the intervals are None.
        """
        groups: dict[tuple[str, str], list[float]] = {}
        for (model, learner, _), curve in self.regret.items():
            groups.setdefault((model, learner), []).append(float(curve[checkpoint]))
        rows, episodes = [], int(self.episodes[checkpoint])
        for (model, learner), values in groups.items():
            ends = dict(zip(("", "_low", "_high"), mean_interval(values), strict=True))
            rows.append(
                {"model": model, "learner": learner, "seeds": len(values), "episodes": episodes}
                | {f"regret{end}": value for end, value in ends.items()}
                | {f"share{end}": self._share(model, x, episodes) for end, x in ends.items()}
            )
        return rows

    def _share(self, model: str, regret: float | None, episodes: int) -> float | None:
        earned = self.optimum[model] * episodes
        return None if regret is None or earned <= 0 else regret / earned


def mean_interval(values: Any) -> tuple[float, float | None, float | None]:
    """The mean and the ends of its 95% Student interval."""
    mean, n = float(np.mean(values)), len(values)
    if n < 2:
        return mean, None, None
    from scipy.special import stdtrit  # Slow to import, and needed nowhere else.

    half = float(stdtrit(n - 1, 0.975) * np.std(values, ddof=1)) / math.sqrt(n)
    return mean, mean - half, mean + half
