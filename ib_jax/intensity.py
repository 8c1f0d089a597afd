"""Bounds on a concrete model's intensity of conversions, over all kinds and runs of wins."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from ib_jax._core import checks
from ib_jax._core.features import for_kinds

if TYPE_CHECKING:
    from ib_jax.model import Model

_KINDS_AT_ONCE = 4096


def organic_rates(model: "Model") -> np.ndarray:
    """Of each kind of user in a concrete model, or one for all."""
    if model.audience is None or not np.ndim(model.organic_rate):
        return np.asarray(model.organic_rate)[None]
    return for_kinds(model.audience.features, model.organic_rate)


def cheapest_path(cost: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The least sum of cost[h, l] * weight[h, t] over an episode's possible wins, for each t."""
    # Row w is the best total among episodes whose last win so far is round w (0 for none).
    best = np.zeros((len(cost) + 1, weight.shape[1]))
    for h, row in enumerate(cost):
        best[h + 1] = np.min(best[: h + 1] + row[h::-1, None] * weight[h], axis=0)
    return best.min(axis=0)


def check_intensity(model: "Model", organic_scale: float = 1.0) -> None:
    """Refuse a model in which some run of wins takes the conversion intensity below zero."""
    if checks.is_traced(model.beta, model.delay, model.audience):
        return
    if np.all(np.asarray(model.beta) >= 0):
        return
    times, density, rates = *_densities(model), organic_rates(model) * organic_scale
    for first, tables in kinds_tables(model):
        organic = (
            rates[first : first + len(tables)] if len(rates) > 1 else rates.repeat(len(tables))
        )
        # Most kinds pass even if every round has its worst cell.
        bound = (np.maximum(-tables.min(axis=2), 0) @ density).max(axis=1, initial=0)
        for m in np.flatnonzero(bound > organic):
            needed = -cheapest_path(tables[m], density)
            if needed.max() > organic[m] * (1 + 1e-5):
                whose = "" if model.audience is None else f" of kind {first + m}"
                raise ValueError(
                    f"beta: its negative entries can take the conversion intensity{whose} below "
                    f"zero, to {organic[m] - needed.max():.3g} at time "
                    f"{times[needed.argmax()]:.3g}. Raise organic_rate to at least "
                    f"{needed.max() / organic_scale:.3g}, or shrink them."
                )


def kinds_tables(model: "Model") -> Iterator[tuple[int, np.ndarray]]:
    """A concrete model's beta for a few kinds at a time, after the number of the first."""
    if model.audience is None:
        yield 0, np.asarray(model.beta)[None]
        return
    features = np.asarray(model.audience.features)
    for first in range(0, len(features), _KINDS_AT_ONCE):
        yield first, for_kinds(features[first : first + _KINDS_AT_ONCE], model.beta)


def _densities(model: "Model") -> tuple[np.ndarray, np.ndarray]:
    """Times, and each round's density of delays then."""
    rounds = np.arange(model.horizon)[:, None]
    with jax.ensure_compile_time_eval():
        # Look just after each impression, all through its delay law, and far into its tail.
        u = np.concatenate([[1e-6, 1e-3], np.arange(1, 64) / 64, [0.999, 1 - 1e-6]])
        lags = np.asarray(model.delay.quantile(jnp.asarray(u[None]), rounds), np.float64)
        lags = np.broadcast_to(lags, (model.horizon, len(u)))
        lags = np.hstack(
            [lags, lags[:, -1:] * [1.001, 2], np.tile([1e-9, 1 - 1e-9], (len(lags), 1))]
        )
        times = np.unique(rounds + 1 + lags)
        times = times[times < float(model.observed_until)]
        lag = times - (rounds + 1)
        log_pdf = model.delay.log_pdf(jnp.asarray(np.where(lag > 0, lag, 1)), rounds)
    return times, np.where(lag > 0, np.exp(np.asarray(log_pdf, np.float64)), 0)
