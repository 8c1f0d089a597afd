"""The exact consequences of a bid table."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ib_jax._core import checks
from ib_jax._core.part import per_round
from ib_jax._core.record import Record
from ib_jax.auctions import chance_and_cost
from ib_jax.model import Model, check_model


class Outcomes(Record):
    """Expectations for one episode.

    Attributes:
        utility: The value of the conversions that ads cause, less spend.
        spend: The sum of payments.
        wins: The number of impressions.
        conversions: The conversions that ads cause, seen or not.
        win_probability: [H, H], the chance of reaching each cell and winning there.
    """

    utility: Array
    spend: Array
    wins: Array
    conversions: Array
    win_probability: Array


def outcomes(model: Model, policy: Any) -> Outcomes:
    """The expected utility, spend, wins and conversions of one episode under `policy`."""
    check_model(model)
    return _outcomes(model, checks.table("policy", policy, model.horizon, at_least=0))


def evaluate(model: Model, policy: Any) -> Array:
    """The exact expected utility of one episode. At a bid of 0, gradients are from the right."""
    return outcomes(model, policy).utility


@jax.jit
def _outcomes(model: Model, policy: Array) -> Outcomes:
    def one_round(bids: Array, h: Array) -> tuple[Array, Array]:
        chance, cost = chance_and_cost(model.auction, model.market, bids, h)
        rate = per_round(model.auction_rate, h)
        return rate * chance, rate * cost

    def advance(reach: Array, chance: Array) -> tuple[Array, Array]:
        won = reach * chance
        return jnp.concatenate([won.sum(keepdims=True), (reach - won)[:-1]]), reach

    chance, cost = jax.vmap(one_round)(policy, jnp.arange(model.horizon))
    reach = lax.scan(advance, jnp.zeros_like(chance[0]).at[0].set(1), chance)[1]
    won = reach * chance
    conversions = (won * jnp.tril(model.beta)).sum(axis=1)
    spend = (reach * cost).sum()
    utility = (model.value * conversions).sum() - spend
    return Outcomes(utility, spend, won.sum(), conversions.sum(), won)
