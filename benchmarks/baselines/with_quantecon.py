"""The planning problem as one QuantEcon DiscreteDP a round, built from SciPy's lognormal."""

from typing import Any

import numpy as np
from quantecon.markov import DiscreteDP
from scipy import sparse, stats


def rounds(model: Any, bids: np.ndarray, every_gap: bool = False) -> list[DiscreteDP]:
    """Sparse problems, in which round h decides only its h reachable gaps unless `every_gap`."""
    horizon, reserve, problems = model.horizon, float(model.auction.reserve), []
    beta = np.asarray(model.beta, np.float64)
    for h in range(horizon):
        median, sigma = (
            float(np.broadcast_to(x, horizon)[h]) for x in (model.market.median, model.market.sigma)
        )
        law, tilted = (
            stats.lognorm(sigma, scale=median),
            stats.lognorm(sigma, scale=median * np.exp(sigma**2)),
        )
        chance = np.where(bids >= reserve, law.cdf(bids), 0)
        if model.auction.truthful:
            above = law.mean() * (tilted.cdf(bids) - tilted.cdf(reserve))
            cost = np.where(bids >= reserve, reserve * law.cdf(reserve) + above, 0)
        else:
            cost = chance * bids
        gaps = horizon if every_gap else h + 1
        # Every state needs an action, so each unreachable gap gets one.
        state = np.concatenate(
            [np.repeat(np.arange(gaps), len(bids)), np.arange(gaps, horizon + 1)]
        )
        action = np.concatenate(
            [np.tile(np.arange(len(bids)), gaps), np.zeros(horizon + 1 - gaps, int)]
        )
        worth = float(model.value) * np.append(beta[h], 0)[state]
        win, pair = chance[action], np.arange(len(state))
        targets = np.concatenate([0 * state, np.minimum(state + 1, horizon)])
        moves = sparse.csr_matrix(
            (np.concatenate([win, 1 - win]), (np.tile(pair, 2), targets)), (len(state), horizon + 1)
        )
        # Setting the discount afterwards avoids a warning about infinite-horizon solvers.
        problems.append(DiscreteDP(win * worth - cost[action], moves, 0.5, state, action))
        problems[-1].beta = 1.0
    return problems


def solve(problems: list[DiscreteDP]) -> float:
    """Bellman steps from the last round back, with the policy; returns the optimum."""
    value = np.zeros(problems[0].num_states)
    for problem in reversed(problems):
        value = problem.bellman_operator(value, sigma=np.empty(len(value), int))
    return float(value[0])
