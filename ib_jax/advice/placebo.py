"""A test for confounding that needs no hold-outs: an ad cannot cause what came before it."""

import numpy as np

from ib_jax.logs.logs import Logs

_Z, _LEAST_RATIO = 4.0, 1.25  # Both beyond chance and large enough to matter.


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
