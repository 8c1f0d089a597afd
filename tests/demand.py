"""Episodes with organic demand as it really is, from NumPy code of its own."""

import numpy as np

import ib_jax as ib


def make(
    seed,
    users,
    horizon,
    effect,
    *,
    organic=0.05,
    echo=0.0,
    fade=0.0,
    spread=0.0,
    pricier=0.0,
    quick=0.0,
    mean_delay=1.5,
    holdout=0.0,
    moved=1.0,
    on_the_round=False,
    features=None,
):
    """The episodes, and the conversions per user that their wins cause. Rounds are days.

    A share `moved` of the users carry the whole effect. `features` is one row, for them all.
    """
    random, until = np.random.default_rng(seed), horizon + 11.0
    keenness = random.normal(size=users)
    times = np.arange(1, horizon + 1) + 0.5 * random.random((users, horizon))
    won = 0.6 * random.normal(size=times.shape) + pricier * keenness[:, None] < 0
    times = np.floor(times) if on_the_round else times
    held = random.random(won.shape) < holdout if holdout else None
    won = won & ~held if holdout else won
    response = (random.random((users, 1)) < moved) / moved if moved < 1 else 1
    means, last = np.zeros(times.shape), np.full(users, -np.inf)
    for h in range(horizon):
        means[:, h] = effect * won[:, h] * -np.expm1((last - h) / 2)
        last = np.where(won[:, h], h, last)

    def draw(means):
        return np.repeat(np.arange(means.size), random.poisson(means.ravel()))

    caused, online = draw(means * response), draw(np.full(times.shape, echo))
    lag = random.exponential(np.where(random.random(len(caused)) < quick, 0.01, mean_delay))
    buyer = draw(organic * (until - 1) * np.exp(spread * keenness - spread**2 / 2))
    age = random.uniform(1, until, len(buyer))
    kept = random.random(len(buyer)) < (1 - fade) ** ((age - 1) / horizon)
    episode = np.concatenate([caused // horizon, online // horizon, buyer[kept]])
    after = times.ravel()[online] + random.exponential(0.02, len(online))
    time = np.concatenate([times.ravel()[caused] + lag, after, age[kept]])
    seen = time < until
    episodes = ib.Episodes.from_events(
        won,
        episode[seen],
        time[seen],
        observed_until=until,
        auction_time=None if on_the_round else times,
        held_out=held,
        features=None if features is None else np.tile(features, (users, 1)),
    )
    return episodes, means.sum() / users
