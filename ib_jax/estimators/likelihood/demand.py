"""The terms of flexible organic demand: conversions that no ad causes."""

import numpy as np

from ib_jax.estimators.likelihood.priors import independent
from ib_jax.estimators.likelihood.terms import Ages, Axis, Calendar, Delayed, Echo, Fixed, Traits

LEAST_LOST = 0.01
"""The share of auctions that must be lost. Where every auction is won, an echo is an ad."""

_AGES, _ERAS = 8, 24


def lag_edges(horizon: int, finest: float = 2.0**-9) -> tuple[float, ...]:
    """Bins of lag that double in width, up to the horizon or beyond."""
    powers = np.arange(np.log2(finest), np.log2(max(horizon, 16)) + 1)
    return (0.0, *(2.0**powers).tolist())


def flexible_terms(horizon: int, lags: tuple[float, ...], calendar: bool) -> tuple[Fixed, ...]:
    """Demand varies with age, the calendar and the user, and follows auctions, won or lost.

    A user's first auction has an echo of its own, since it may be the visit that brought them in.
    """
    during = np.unique(np.linspace(0, horizon, _AGES + 1).round())
    after = horizon + max(horizon / _AGES, 1) * np.array([1, 3, 7, np.inf])
    cycles = Calendar(_ERAS), Calendar(7, 1.0), Calendar(8, 1 / 7)
    return (
        Ages((*during.tolist(), *after.tolist())),
        *cycles * calendar,
        Traits(horizon),
        Echo("auction", lags),
        Echo("first", lags),
    )


def delayed_echoes(weight: str, axes: list[Axis]) -> tuple[Delayed, ...]:
    """Echoes with the ads' own delay, which vary as an effect may: a win must beat a like loss."""
    return tuple(Delayed(weight, (axis,), (independent(axis.size, weight),)) for axis in axes)
