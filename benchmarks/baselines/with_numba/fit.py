"""Maximum likelihood by SciPy's L-BFGS on the Numba likelihood, with standard errors.

It solves `ib.fit`'s problem to the same tolerance, but does not test the delay family.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy import linalg, optimize

from benchmarks.baselines.with_numba import likelihood
from benchmarks.baselines.with_numba.data import Data

# Converged: moved alone, no parameter would shift by more than this many standard errors.
TOLERANCE = 0.02
_EM_STEPS, _ROUNDS = 3, 5


class Fit(NamedTuple):
    beta: ndarray
    beta_se: ndarray
    rate: ndarray
    effect: float
    effect_se: float
    converged: bool
    passes: int


class _Point(NamedTuple):
    x: ndarray
    value: float
    slope: ndarray


def fit(data: Data) -> Fit:
    pairs, horizon = likelihood.pairs(data), data.horizon
    reachable = np.tri(horizon, dtype=bool)
    seen = pairs.wins > 0
    wins, cells = pairs.wins[seen], seen.sum()
    used = np.append(seen[reachable], np.ones(horizon, bool))
    # The same weak prior on the log rates as `ib.fit` has.
    prior = np.eye(horizon) - 1 / horizon + 1 / (3 * horizon) ** 2

    # A few steps of EM, which the gradient gives for nothing, find the scale of every parameter.
    beta, rate = seen * len(data.time) / wins.sum(), np.ones(horizon)
    for _ in range(_EM_STEPS):
        _, d_beta, d_rate = likelihood.score(pairs, beta, rate)
        caused = beta * (d_beta + pairs.wins)
        by_round = caused.sum(axis=1) + 1
        beta, rate = caused / np.maximum(pairs.wins, 1), by_round / (by_round / rate - d_rate)
    # The search runs over sqrt(beta), which needs no bounds, and the log rates, both in about
    # standard errors. `unit` guesses those of beta itself, until the information gives them.
    step = np.append(4 * wins, by_round) ** -0.5
    x = np.append(beta[seen] ** 0.5, np.log(rate)) / step
    unit = np.append((beta[seen] + len(data.time) / wins.sum() / 2) / wins, 1.5 / by_round) ** 0.5
    gradient = np.empty_like(x)  # In beta and the log rates, at the latest point tried.
    tried: list[_Point] = []

    def objective(x: ndarray) -> tuple[float, ndarray]:
        roots, logs = x[:cells] * step[:cells], x[cells:] * step[cells:]
        beta[seen], rate[:], penalty = roots**2, np.exp(logs), prior @ logs
        value, d_beta, d_rate = likelihood.score(pairs, beta, rate)
        gradient[:cells], gradient[cells:] = -d_beta[seen], penalty - d_rate * rate
        value, slope = penalty @ logs / 2 - value, gradient * step
        slope[:cells] *= 2 * roots
        best = min(tried, key=lambda point: point.value, default=None)
        if best and np.abs(x - best.x).max() < 1:
            # Rounding would hide so small a gain from the line search. The slopes still show it.
            value = best.value + (x - best.x) @ (slope + best.slope) / 2
        tried.append(_Point(x.copy(), value, slope))
        return value, slope

    def converged(margin: float = 1) -> bool:
        shift = gradient * unit
        shift[:cells] = np.minimum(shift[:cells], margin * beta[seen] / unit[:cells])
        return np.abs(shift).max() <= TOLERANCE

    def stop(_: ndarray) -> None:
        if converged(margin=2):  # The guess is too wide for a beta near 0.
            raise StopIteration

    for _ in range(_ROUNDS):
        options = {"gtol": 0, "ftol": 0}
        optimize.minimize(objective, x, jac=True, method="L-BFGS-B", callback=stop, options=options)
        matrix = likelihood.information(pairs, beta, rate)[np.ix_(used, used)]
        matrix[cells:, cells:] += prior
        # A beta stuck at 0 has a gradient, which counts as one more conversion's score.
        matrix[np.diag_indices(cells)] += gradient[:cells] ** 2
        x, unit = tried[-1].x, np.diagonal(matrix) ** -0.5
        if converged():
            break

    matrix *= unit[:, None] * unit
    matrix[np.diag_indices(len(matrix))] += 1e-7
    root = linalg.lapack.dtrtri(linalg.cholesky(matrix.T, overwrite_a=True, check_finite=False))[0]
    root = root[:cells] * unit[:cells, None]  # The covariance of beta is root @ root.T.
    beta_se, share = np.where(reachable, np.inf, 0), wins / len(data.history)
    beta_se[seen] = np.linalg.norm(root, axis=1)
    effect, effect_se = share @ beta[seen], np.linalg.norm(share @ root)
    return Fit(beta, beta_se, rate, effect, effect_se, converged(), _EM_STEPS + len(tried))
