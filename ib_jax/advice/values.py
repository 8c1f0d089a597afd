"""What a conversion that an ad causes is worth, from the log's order values."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ib_jax.advice.histories import Histories
from ib_jax.logs.logs import Logs

_LEAST_ORDERS = 20


class Values(NamedTuple):
    by_segment: Float[np.ndarray, " segment"]
    mean: float
    relative_se: float = 0.0


def check_orders(logs: Logs, column: str) -> None:
    orders = logs._conversions.value
    if orders is None or logs._value_column != column:
        raise ValueError(
            f"value: got {column!r}, expected a number, or the column of order values that was "
            f"read. Pass columns={{'conversion_value': {column!r}}} to ib.read_logs."
        )
    if np.count_nonzero(orders > 0) < _LEAST_ORDERS:
        raise ValueError(
            f"value: the column {column!r} has {np.count_nonzero(orders > 0)} positive order "
            f"values, where at least {_LEAST_ORDERS} are needed. Give a number instead."
        )


def order_values(h: Histories, orders: np.ndarray, shares: np.ndarray) -> Values:
    """Each segment's mean, shrunk together, and corrected if ads bring other orders than the rest.

    `shares` [conversion] is the chance that an ad caused each.
    """
    known = ~np.isnan(orders)
    span = h.until.max() + h.horizon
    latest = np.searchsorted(h.user * span + h.time, h.buyer * span + h.bought, "right") - 1
    segment = h.segment[np.maximum(latest, h.first[h.buyer])][known]
    mean, share = float(orders[known].mean(dtype=float)), np.clip(shares[known], 0, 1)
    size = orders[known] / mean

    count = np.bincount(segment, minlength=h.num_segments)
    excess = np.bincount(segment, size - 1, h.num_segments) / np.maximum(count, 1)
    noise = np.var(size - excess[segment]) + 1e-12
    spread = max(count @ excess**2 - noise * (np.count_nonzero(count) - 1), 0) / max(
        count.sum() - count @ count / count.sum(), 1
    )
    sizes = 1 + excess * count * spread / (count * spread + noise)

    # Order sizes against shares, carried on to a share of 1.
    residual, centred = size / sizes[segment] - 1, share - share.mean()
    lever = (1 - share.mean()) * centred / max(centred @ centred, 1e-12)
    shift, variance = lever @ residual, lever**2 @ residual**2
    kept = max(1 - 4 * variance / max(shift**2, 1e-300), 0)
    factor = mean * max(1 + kept * shift, 0.01)
    caused = np.average(sizes[segment], weights=share + 1e-9)
    return Values(
        factor * sizes, float(factor * caused), (noise / len(size) + kept * variance) ** 0.5
    )
