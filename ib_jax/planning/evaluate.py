"""The exact consequences of a bid table."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from ib_jax._core.record import Record
from ib_jax.auctions import chance_and_cost
from ib_jax.model import Model, check_model, check_policy
from ib_jax.planning.kinds import each_kind, mean_over_kinds


class Outcomes(Record):
    """Expectations for one episode. With an audience, they are means over users.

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
    return _outcomes(model, check_policy(model, policy))


def evaluate(model: Model, policy: Any) -> Array:
    """The exact expected utility of one episode. At a bid of 0, gradients are from the right."""
    return outcomes(model, policy).utility


@jax.jit
def chances_and_costs(model: Model, bids: Float[Array, "round gap"]) -> tuple[Array, Array]:
    """Each cell's chance of a win and expected payment, if its round has an auction."""
    return jax.vmap(lambda row, h: chance_and_cost(model.auction, model.market, row, h))(
        bids, jnp.arange(model.horizon)
    )


@jax.jit
def reach(chance: Float[Array, "round gap"]) -> Float[Array, "round gap"]:
    """The chance of coming to each cell, from that of winning once there.

    A win resets the gap; a loss lengthens it by one.
    """

    def advance(here: Array, chance: Array) -> tuple[Array, Array]:
        won = here * chance
        return jnp.concatenate([won.sum(keepdims=True), (here - won)[:-1]]), here

    return lax.scan(advance, jnp.zeros_like(chance[0]).at[0].set(1), chance)[1]


@jax.jit
def _outcomes(model: Model, policy: Float[Array, "*kind round gap"]) -> Outcomes:
    return mean_over_kinds(model, each_kind(_of_one_kind, model, policy))


def _of_one_kind(model: Model, policy: Float[Array, "round gap"]) -> Outcomes:
    rate = jnp.reshape(model.auction_rate, (-1, 1))
    chance, cost = (rate * table for table in chances_and_costs(model, policy))
    reached = reach(chance)
    won = reached * chance
    conversions = (won * jnp.tril(model.beta)).sum(axis=1)
    spend = (reached * cost).sum()
    utility = (model.value * conversions).sum() - spend
    return Outcomes(utility, spend, won.sum(), conversions.sum(), won)
