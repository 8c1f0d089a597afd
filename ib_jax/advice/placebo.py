"""Looking for an effect where there can be none: on what a fit leaves unexplained."""

import numpy as np

from ib_jax.advice.contrast import (
    Auctions,
    Contrast,
    Conversions,
    auctions_of,
    contrast,
    conversions_of,
)
from ib_jax.advice.histories import Histories
from ib_jax.advice.log_results import RealTimeFit

_DRAWS = 2


def uncredited(h: Histories, fit: RealTimeFit) -> Conversions:
    """The conversions, and each win's credit as a few negative ones, spread as its delays are."""
    credit = np.repeat(fit.surface.of_wins(h) @ fit.effects.mean / _DRAWS, _DRAWS)
    user, time, rounds = (np.repeat(x[h.won], _DRAWS) for x in (h.user, h.time, h.round))
    u = (np.arange(len(user)) % _DRAWS + np.random.default_rng(0).random(len(user))) / _DRAWS
    every_round = (fit.arrived + 2 * np.arange(h.horizon)[:, None]).ravel()
    time = time + np.interp(u + 2 * rounds, every_round, np.tile(fit.edges, h.horizon))
    seen = (time < h.until[user]) & (u < fit.arrived[rounds, -1])
    credits = user[seen], 1 + time[seen], -credit[seen]
    return Conversions(*map(np.append, conversions_of(h), credits))


def leftover(h: Histories, remaining: Conversions, by_holdout: bool) -> Contrast:
    """The ads' apparent effect within a round. It is negative if they have too much credit."""
    if h.has_losses or by_holdout:
        auctions = auctions_of(h, by_holdout)
    else:  # The controls are rounds with no impression.
        won = np.zeros((h.num_users, h.horizon), bool)
        won[h.user[h.won], h.round[h.won]] = True
        user, index = np.nonzero(np.arange(h.horizon) < h.until[:, None])
        won = won[user, index]
        auctions = Auctions(user, index + 1.0, won, won, h.segment[h.first[user]])
    return contrast(auctions, remaining, 1 + h.until, window=1)
