"""Effects that are safe to bid on: each cell is pulled towards its gap as far as its noise asks."""

from typing import NamedTuple

import numpy as np


class Steadied(NamedTuple):
    beta: np.ndarray  # [H, H], finite and at least 0 in every reachable cell.
    spread: float  # The standard deviation of true effects about what an unseen cell is given.


def gap_groups(horizon: int) -> np.ndarray:
    """[H, H]: 0 for a first impression, the gap for a later one, and -1 above the diagonal."""
    h, gap = np.indices((horizon, horizon))
    return np.where(gap < h, gap + 1, np.where(gap == h, 0, -1))


def steady(beta: np.ndarray, se: np.ndarray, wins: np.ndarray, z: float) -> Steadied:
    """Empirical Bayes in three levels: cells within gaps, gaps along a random walk, then the mean.

    `se` is infinite where a cell is not identified, and `z` is the total effect over its error.
    """
    groups = gap_groups(len(beta))
    known = np.isfinite(se) & (wins > 0) & (groups >= 0)
    if not known.any():
        return Steadied(np.zeros(beta.shape), 0.0)
    group, value, count = groups[known], beta[known], wins[known].astype(float)
    # A count's own error shrinks with the count, so a lucky low cell would look precise.
    noise = np.maximum(se[known] ** 2, np.average(se[known] ** 2 * count, weights=count) / count)
    noise = np.maximum(noise, 1e-30)

    within = _spread(value, noise, group)
    precision = np.bincount(group, 1 / (noise + within), len(beta))
    seen = precision > 0
    means = np.bincount(group, value / (noise + within), len(beta))[seen] / precision[seen]
    between = _spread(means, 1 / precision[seen], np.zeros(len(means), int))
    overall = np.average(means, weights=1 / (1 / precision[seen] + between))

    # Fatigue fades as the gap grows, so a first impression is like one after the longest gap.
    place = np.cumsum(1 / np.arange(1, len(beta) + 1) ** 2)[np.arange(len(beta)) - 1]
    prior = between * np.exp(-np.abs(place[:, None] - place) / 0.5)
    pull = np.linalg.solve(prior[seen][:, seen] + np.diag(1 / precision[seen]), means - overall)
    steadied = (overall + prior[:, seen] @ pull)[groups]
    steadied[known] += (value - steadied[known]) * within / (within + noise)

    # James-Stein: an effect that might be nothing is bid on as if it were nearly nothing.
    steadied *= 1 - 1 / max(z, 1) ** 2
    return Steadied(np.tril(np.maximum(steadied, 0)), float(np.sqrt(within + between)))


def _spread(value: np.ndarray, noise: np.ndarray, group: np.ndarray) -> float:
    """The variance of true values about their group's mean (DerSimonian and Laird)."""
    group = np.unique(group, return_inverse=True)[1]
    weight = 1 / noise
    total = np.bincount(group, weight)
    residual = value - (np.bincount(group, weight * value) / total)[group]
    freedom = len(value) - len(total)
    scale = (total - np.bincount(group, weight**2) / total).sum()
    return (
        max(0.0, ((weight * residual**2).sum() - freedom) / scale) if freedom and scale > 0 else 0.0
    )
