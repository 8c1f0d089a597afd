"""Backward induction over rounds and gaps."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ib_jax import _checks
from ib_jax._part import per_round
from ib_jax._record import Record
from ib_jax.model import Model, check_model
from ib_jax.planning.best_bid import best_bid


class Plan(Record):
    """The optimal bid table `policy` [H, H], and its expected utility `value` for one episode."""

    policy: Array
    value: Array


def plan(model: Model, bids: Any = None) -> Plan:
    """The optimal policy, over all bids up to `model.max_bid` or over the grid `bids`.

    Sitting out, a bid of 0, is always allowed. Plan a batch of models with `jax.vmap`.
    """
    check_model(model)
    return _plan(model, None if bids is None else check_grid(model, bids))


def check_grid(model: Model, bids: Any) -> Array:
    """`bids`, checked and sorted."""
    grid = _checks.finite("bids", bids, at_least=0)
    if grid.ndim != 1 or grid.size == 0:
        raise ValueError(f"bids: got shape {grid.shape}, expected a flat list of at least one bid.")
    if _checks.is_traced(grid):
        return jnp.sort(grid)
    if not _checks.is_traced(model.max_bid):
        highest = np.max(np.asarray(model.max_bid))
        _checks.require("bids", grid, grid <= highest, f"at most max_bid, {highest:g}")
    return _checks.to_device(np.sort(grid))


@jax.jit
def _plan(model: Model, grid: Array | None) -> Plan:
    def choose(value_next: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        h, beta = inputs
        # A win resets the gap and a loss lengthens it. The last column wraps round, but the only
        # round that reaches it is the last, after which every value is 0.
        after_loss = jnp.roll(value_next, -1)
        worth = per_round(model.value, h) * beta + value_next[0] - after_loss
        bid, gain = best_bid(model, worth, h, grid)
        return after_loss + per_round(model.auction_rate, h) * gain, bid

    beta = jnp.tril(model.beta)
    rounds = jnp.arange(model.horizon, dtype=jnp.int32)
    value, policy = lax.scan(choose, jnp.zeros_like(beta[0]), (rounds, beta), reverse=True)
    return Plan(jnp.tril(policy), value[0])
