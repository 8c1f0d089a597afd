"""A test of the delay family for the hold-out estimator, which has no likelihood to compare.

Between an auction and the end of its round, not being held out can act only through that
auction's own win. So at each short lag, the excess of conversions over held-out users must be
what the fitted effect and delay predict.
"""

import numpy as np

from ib_jax.advice.credit import arrived
from ib_jax.estimators.estimate import Estimate
from ib_jax.logs.logs import Logs, cells

REJECT = 18.5  # The chi-squared level of 0.001 for four bins. Fitting makes the test conservative.

_EDGES = (0.25, 0.5, 0.75, 1)  # No finer than the estimator itself resolves time.


def timing_misfit(logs: Logs, estimate: Estimate) -> float:
    """The chi-squared statistic over bins of lag."""
    assert logs.held_out is not None
    rate = logs.held_out.sum(axis=0) / np.maximum(logs.has_auction.sum(axis=0), 1)
    instrument = (rate - logs.held_out) * logs.has_auction

    within = logs.time < logs.horizon + 1
    user, h = logs.episode[within], logs.time[within].astype(int) - 1
    lag = logs.time[within] - logs.auction_time[user, h]
    bins, weights = np.searchsorted(_EDGES[:-1], lag), instrument[user, h] * (lag > 0)
    observed, variance = (np.bincount(bins, w, len(_EDGES)) for w in (weights, weights**2))

    effect = instrument * logs.won * np.asarray(estimate.beta).ravel()[cells(logs.won)]
    ends = np.minimum(np.arange(2, logs.horizon + 2), logs.observed_until[:, None])
    room = ends - logs.auction_time
    expected = [(effect * arrived(estimate.delay, np.minimum(room, edge))).sum() for edge in _EDGES]
    return float(((observed - np.diff(expected, prepend=0)) ** 2 / (variance + 1)).sum())
