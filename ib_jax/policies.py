"""Simple bid tables to compare a plan with."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ib_jax._core import checks
from ib_jax._core.part import per_round
from ib_jax.model import Campaign, Model, check_model, check_policy
from ib_jax.planning.best_bid import best_bid
from ib_jax.planning.kinds import each_kind

__all__ = ["flat", "frequency_capped", "myopic"]


def flat(model: Model | Campaign, bid: Any) -> Array:
    """The same bid in every round, at every gap."""
    return jnp.tril(jnp.full((model.horizon,) * 2, checks.number("bid", bid, at_least=0)))


def myopic(model: Model) -> Array:
    """The best bid for each auction alone, ignoring what a win does to later impressions."""
    check_model(model)
    return _myopic(model)


def frequency_capped(model: Model | Campaign, bid: Any, min_gap: int) -> Array:
    """Bid `bid` (a number or a table), but sit out until `min_gap` rounds after each impression."""
    min_gap = checks.count("min_gap", min_gap)
    table = flat(model, bid) if checks.depth(bid) == 0 else bid
    allowed = (np.arange(model.horizon) + 1 >= min_gap) | np.eye(model.horizon, dtype=bool)
    table = check_policy(model, table, "bid")
    return jnp.where(np.broadcast_to(allowed, table.shape), table, 0)


@jax.jit
def _myopic(model: Model) -> Array:
    return each_kind(_myopic_table, model)


def _myopic_table(model: Model) -> Array:
    def one_round(beta: Array, h: Array) -> Array:
        return best_bid(model, per_round(model.value, h) * beta, h, None)[0]

    return jnp.tril(jax.vmap(one_round)(model.beta, jnp.arange(model.horizon)))
