import numpy as np

import ib_jax as ib


def bidding_log(rng, count, beta, lag, organic=0.0, until=np.inf, features=None, slope=None):
    """Episodes at a flat bid that our simulator did not make. `beta` is [d, H, H]."""
    horizon, x = beta.shape[-1], np.ones((count, 1)) if features is None else features
    hob = rng.random((count, horizon)) * (1 if slope is None else np.exp(x @ slope)[:, None])
    won, gap = hob <= 0.4, np.zeros(count, int)
    window = until - 1 if organic else 0
    owner = np.repeat(np.arange(count), rng.poisson(organic * window, count))
    owners, times = [owner], [1 + rng.random(len(owner)) * window]
    for h in range(horizon):
        effect = won[:, h] * np.einsum("nd,dn->n", x, beta[:, h, gap])
        owners.append(np.repeat(np.arange(count), rng.poisson(effect)))
        times.append(h + 1 + lag(len(owners[-1])))
        gap = np.where(won[:, h], 0, gap + 1)
    owner, time = np.concatenate(owners), np.concatenate(times)
    seen = time < until
    return ib.Episodes.from_events(
        won, owner[seen], time[seen], hob, observed_until=until, features=features
    )
