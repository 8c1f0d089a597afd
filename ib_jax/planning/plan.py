"""Backward induction over rounds and gaps."""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ib_jax._core import checks
from ib_jax._core.part import per_round
from ib_jax._core.record import Record
from ib_jax._core.schedule import wide
from ib_jax._core.xla import one_kernel, staged
from ib_jax.auctions import SecondPrice
from ib_jax.markets import Lognormal, Uniform
from ib_jax.model import Campaign, Model, check_model
from ib_jax.planning.best_bid import Grid, best_bid
from ib_jax.planning.kinds import each_kind, mean_over_kinds

_MANY_KINDS = 4096


class Plan(Record):
    """The optimal bid table `policy` [H, H], and its expected utility `value` for one episode.

    With an audience, `policy` is [M, H, H] and `value` is the mean over users.
    """

    policy: Array
    value: Array


def plan(model: Model, bids: Any = None) -> Plan:
    """The optimal policy, over all bids up to `model.max_bid` or over the grid `bids`.

    Sitting out, a bid of 0, is always allowed. Plan a batch of models with `jax.vmap`.
    """
    check_model(model)
    grid = None if bids is None else check_grid(model, bids)
    small = type(model.market) in (Uniform, Lognormal) and type(model.auction) is SecondPrice
    small = small and model.audience is None and not wide() and not staged(model, grid)
    if small and (grid is None or len(grid) > 1):  # One bid would fold into a constant.
        return _small_plan(model, None if grid is None else Grid.of(grid))
    return _plan(model, grid)


def check_grid(model: Model | Campaign, bids: Any) -> Array:
    """`bids`, checked and sorted."""
    is_ready = isinstance(bids, Array) and bids.dtype == checks.float_type()
    grid = bids if is_ready else checks.numeric("bids", bids)
    if grid.ndim != 1 or grid.size == 0:
        raise ValueError(f"bids: got shape {grid.shape}, expected a flat list of at least one bid.")
    if checks.is_traced(grid):
        return lax.cond(jnp.all(grid[1:] >= grid[:-1]), lambda bids: bids, jnp.sort, grid)
    grid, highest = np.asarray(grid), np.finfo(grid.dtype).max
    if not checks.is_traced(model.max_bid):
        highest = np.asarray(model.max_bid).max()
    # The checks below would take as long as a plan.
    if is_ready and 0 <= grid[0] <= grid[-1] <= highest and (grid[1:] >= grid[:-1]).all():
        return bids
    checks.finite("bids", grid, at_least=0)
    checks.require("bids", grid, grid <= highest, f"at most max_bid, {highest:g}")
    return checks.to_device(np.sort(grid))


@jax.jit
def _plan(model: Model, bids: Array | None) -> Plan:
    grid = None if bids is None else Grid.of(bids)
    # Narrower rows are compiled anew, which pays only for a grid or for many kinds of user.
    stretches = 1 if grid is None else min(model.horizon // 16 + 1, 4)
    if model.audience is not None and len(model.audience.features) >= _MANY_KINDS:
        stretches = min(model.horizon // 3 + 1, 4)
    plans = each_kind(functools.partial(_induct, grid=grid, stretches=stretches), model)
    return plans.replace(value=mean_over_kinds(model, plans.value))


def _induct(model: Model, grid: Grid | None, stretches: int = 1) -> Plan:
    def choose(value_next: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        h, beta = inputs
        # A win resets the gap and a loss lengthens it.
        after_loss = value_next[1:]
        worth = per_round(model.value, h) * beta + value_next[0] - after_loss
        bid, gain = best_bid(model, worth, h, grid)
        return jnp.pad(after_loss + per_round(model.auction_rate, h) * gain, (0, 1)), bid

    # Round h has only h gaps, so earlier stretches of rounds work on narrower rows.
    horizon, beta = model.horizon, jnp.tril(model.beta)
    ends = [horizon * k // stretches for k in range(stretches, -1, -1)]
    value, rows = jnp.zeros(horizon + 1, beta.dtype), []
    for end, start in itertools.pairwise(ends):
        inputs = jnp.arange(start, end, dtype=jnp.int32), beta[start:end, :end]
        value, policy = lax.scan(choose, value[: end + 1], inputs, reverse=True)
        rows.append(jnp.pad(policy, ((0, 0), (0, horizon - end))))
    return Plan(jnp.tril(jnp.concatenate(rows[::-1])), value[0])


_small_plan = jax.jit(functools.partial(one_kernel, _induct))
