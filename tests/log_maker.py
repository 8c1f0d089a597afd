"""Logs from a NumPy simulator that shares no code with the package."""

import numpy as np

HORIZON = 3
BETA = np.array([[0.6, 0, 0], [0.15, 0.55, 0], [0.15, 0.35, 0.5]])
MEDIAN, SIGMA = 0.25, 0.6


def make_logs(users, *, bid=0.4, effect=1.0, confounded=False, held_out=None, lag=None, seed=0):
    """The auction log, the conversion log, and the conversions per user that the wins cause.

    Times are epoch seconds, rounds are days, users start over three weeks, and each is watched
    for 7 days. `held_out` is "rounds" or "users"; `lag(random, n)` draws delays.
    """
    random = np.random.default_rng(seed)
    shape = (users, HORIZON)
    keen = (random.random(users) < 0.3) & confounded
    start = 19_800 + 21 * random.random(users)
    time = (
        start[:, None]
        + np.arange(HORIZON)
        + 0.5 * random.random(shape) * np.arange(HORIZON).clip(0, 1)
    )
    held = np.broadcast_to(
        random.random(shape if held_out == "rounds" else (users, 1)) < 0.3, shape
    )
    held = held & (held_out is not None)
    hob = MEDIAN * np.exp(SIGMA * random.normal(size=shape)) * np.where(keen, 2.2, 1)[:, None]
    won = (hob <= bid) & ~held

    # Every kind of log has one to two conversions a user, and so shares one compiled fit.
    organic = np.where(keen, 12, 1) * (0.03 if confounded else 0.09 if effect else 0.2)
    buyer = [np.repeat(np.arange(users), random.poisson(7 * organic))]
    bought = [start[buyer[0]] + 7 * random.random(len(buyer[0]))]
    gap, caused = np.zeros(users, int), 0.0
    for h in range(HORIZON):
        mean = effect * BETA[h, gap] * won[:, h]
        user = np.repeat(np.arange(users), random.poisson(mean))
        delay = lag(random, len(user)) if lag else random.exponential(0.7, len(user))
        buyer, bought = [*buyer, user], [*bought, time[user, h] + delay]
        gap, caused = np.where(won[:, h], 0, gap + 1), caused + mean.mean()
    buyer, bought = np.concatenate(buyer), np.concatenate(bought)
    seen = bought < start[buyer] + 7

    auctions = {
        "user": np.arange(won.size) // HORIZON,
        "time": 86400 * time.ravel(),
        "won": won.ravel(),
        "bid": np.where(held, 0, bid).ravel(),
        "price": np.where(won, hob, np.nan).ravel(),
        "held_out": held.ravel(),
    }
    return auctions, {"user": buyer[seen], "time": 86400 * bought[seen]}, caused
