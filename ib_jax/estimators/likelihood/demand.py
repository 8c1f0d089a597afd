"""The terms of flexible organic demand: conversions that no ad causes."""

import numpy as np

from ib_jax.estimators.likelihood.terms import Ages, Axis, Calendar, Echo, Fixed, Traits

LEAST_LOST = 0.01
"""The share of auctions that must be lost. Where every auction is won, an echo is an ad."""

_AGES, _ERAS = 8, 24
_BROAD_LAGS = 0.0, 1 / 16, 1.0, 16.0


def lag_edges(horizon: int) -> tuple[float, ...]:
    """Bins of lag that double in width, up to the horizon or beyond."""
    powers = np.arange(-9, np.log2(max(horizon, 16)) + 1)
    return (0.0, *(2.0**powers).tolist())


def flexible_terms(horizon: int, calendar: bool) -> tuple[Fixed, ...]:
    """Demand varies with age, the calendar and the user.

    A user's first auction has an echo of its own, since it may be the visit that brought them in.
    """
    during = np.unique(np.linspace(0, horizon, _AGES + 1).round())
    after = horizon + max(horizon / _AGES, 1) * np.array([1, 3, 7, np.inf])
    cycles = Calendar(_ERAS), Calendar(7, 1.0), Calendar(8, 1 / 7)
    return (
        Ages((*during.tolist(), *after.tolist())),
        *cycles * calendar,
        Traits(horizon),
        Echo("first", _BROAD_LAGS, learnt=True),
    )


def echoes(echo: Echo, axes: list[Axis]) -> tuple[Echo, ...]:
    """An echo of auctions, won or lost, and how it varies along the axes that an effect does.

    People buy because they are online, so a win must beat a loss like it. The echo has a kernel of
    its own, which must be able to follow the ads' delay. If it shared that delay, a strong echo
    would fix its scale, and hide a slower effect.
    """
    return echo, *(Echo(echo.weight, _BROAD_LAGS, learnt=True, by=axis) for axis in axes)
