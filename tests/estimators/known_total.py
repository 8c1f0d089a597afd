"""Episodes whose total effect and mean delay are set directly, from NumPy code of its own."""

import numpy as np

import ib_jax as ib


def make(seed, total, mean_delay, users=8000, horizon=10, holdout=0.0, shape=1.0):
    """Every win causes as many conversions, with Gamma delays of this shape."""
    random, until = np.random.default_rng(seed), horizon + 11.0
    held = random.random((users, horizon)) < holdout
    won = (random.random(held.shape) < 0.5) & ~held
    caused = np.repeat(np.arange(won.size), random.poisson(won.ravel() * total * users / won.sum()))
    organic = np.repeat(np.arange(users), random.poisson(0.05 * (until - 1), users))
    lag = random.gamma(shape, mean_delay / shape, len(caused))
    episode = np.concatenate([caused // horizon, organic])
    time = np.concatenate([caused % horizon + 1 + lag, random.uniform(1, until, len(organic))])
    seen = time.astype(np.float32) < until
    return ib.Episodes.from_events(
        won, episode[seen], time[seen], observed_until=until, held_out=held if holdout else None
    )
