"""Looking for an effect where there can be none."""

import jax
import numpy as np

from ib_jax.advice.contrast import Auctions, Contrast, Conversions, auctions_of, contrast
from ib_jax.delays import Delay
from ib_jax.logs.logs import Logs, cells, some_users

_Z, _LEAST_RATIO = 4.0, 1.25  # Both beyond chance and large enough to matter.
_DRAWS, _TABLE = 3, 200
_MOST_AUCTIONS = 2_000_000

_quantile = jax.jit(lambda delay, u, h: delay.quantile(u, h))


def has_only_impressions(logs: Logs) -> bool:
    """Whether next to no auction was lost or held out."""
    return bool(logs.first_won.sum() >= 0.99 * logs.has_auction.sum())


def leftover(
    logs: Logs, beta: np.ndarray, delay: Delay, by_holdout: bool, window: float
) -> Contrast:
    """The ads' apparent effect on the conversions that remain when a fit's credit is taken away.

    It is 0 if the fit is right, and negative if the fit credits the ads with too much.
    """
    random = np.random.default_rng(0)
    if window < np.inf:  # The total is far noisier, and needs every user.
        share = _MOST_AUCTIONS / len(logs._auctions.user)
        logs = some_users(logs, random.random(logs.num_users) < share)
    if has_only_impressions(logs) and not by_holdout:  # The controls are rounds with none.
        user, h = np.nonzero(np.arange(1, logs.horizon + 1) < logs.observed_until[:, None])
        auctions = Auctions(user, h + 1.0, logs.won[user, h], logs.won[user, h])
    else:
        auctions = auctions_of(logs, by_holdout)

    # A win's credit is a few negative conversions, spread as the fitted delays are.
    u = (np.arange(_DRAWS)[:, None] + (np.arange(_TABLE) + 0.5) / _TABLE) / _DRAWS
    shape = u.size, logs.horizon
    lags = _quantile(delay, np.broadcast_to(u.reshape(-1, 1), shape), np.indices(shape)[1])
    user, h = np.nonzero(logs.won)
    drawn = np.asarray(lags).reshape(*u.shape, -1)[:, random.integers(_TABLE, size=len(h)), h]
    credit = np.tile(beta.ravel()[cells(logs.won)[user, h]] / _DRAWS, _DRAWS)
    user, time = np.tile(user, _DRAWS), (logs.auction_time[user, h] + drawn).ravel()
    seen = time < logs.observed_until[user]
    remaining = Conversions(
        np.append(logs.episode, user[seen]),
        np.append(logs.time, time[seen]),
        np.append(np.ones(len(logs.time)), -credit[seen]),
    )
    return contrast(auctions, remaining, logs.observed_until, window)


def prior_conversion_ratio(logs: Logs) -> float | None:
    """How often winners had converted before any ad, over losers, if that is clearly not 1.

    In each round it compares the users who were bid on and had seen no ad (Mantel and Haenszel).
    """
    bidding = logs.has_auction if logs.held_out is None else logs.has_auction & ~logs.held_out
    if logs.bid is not None:
        bidding = bidding & (logs.bid != 0)
    first_win = np.where(logs.won.any(axis=1), logs.won.argmax(axis=1), logs.horizon)
    early = logs.time < first_win[logs.episode] + 1
    user, index = logs.episode[early], logs.time[early].astype(int) - 1

    counts = np.zeros(logs.num_users)
    of_winners = of_losers = variance = 0.0
    for h in range(1, logs.horizon):
        counts += np.bincount(user[index == h - 1], minlength=logs.num_users)
        compared = (first_win >= h) & bidding[:, h]
        if compared.any():
            before, won = counts[compared], logs.won[compared, h]
            rate = won.mean()
            of_winners += (1 - rate) * before[won].sum()
            of_losers += rate * before[~won].sum()
            variance += rate * (1 - rate) * before.var() * len(before)
    low, high = sorted([of_winners, of_losers])
    is_clear = high > 10 and high - low > _Z * variance**0.5 and high > _LEAST_RATIO * low
    return of_winners / max(of_losers, 0.5) if is_clear else None
