"""Auction rules: what the winner pays."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax

from ib_jax._core.part import Part
from ib_jax.markets import Market

__all__ = ["Auction", "FirstPrice", "SecondPrice"]


class Auction(Part, ABC):
    """A payment rule. Subclass it and write `payment` and `expected_payment`.

    Under every rule a bid wins when it is positive, at least the highest other bid (HOB) and at
    least the reserve. `h` is the round's index, from 0.
    """

    reserve: Any = 0.0

    _bounds: ClassVar = {"reserve": {"at_least": 0}}
    truthful: ClassVar[bool] = False
    """Whether the best bid is what a win is worth, which spares the planner a search."""

    @abstractmethod
    def payment(self, bid: Array, hob: Array, h: Any = None) -> Array:
        """What a winning bid pays. Without `h`, rounds run along the last axis."""

    @abstractmethod
    def expected_payment(self, market: Market, bid: Array, h: Any) -> Array:
        """E[payment; HOB <= bid], for a bid of at least the reserve."""


class SecondPrice(Auction):
    """The winner pays max(HOB, reserve)."""

    truthful: ClassVar[bool] = True

    def payment(self, bid: Array, hob: Array, h: Any = None) -> Array:
        return jnp.maximum(hob, self.at(self.reserve, slice(None) if h is None else h, hob))

    def expected_payment(self, market: Market, bid: Array, h: Any) -> Array:
        reserve = self.at(self.reserve, h, bid)
        # A low HOB is topped up to the reserve.
        top_up = reserve * market.cdf(reserve, h) - market.partial_mean(reserve, h)
        return market.partial_mean(bid, h) + top_up


class FirstPrice(Auction):
    """The winner pays the bid."""

    def payment(self, bid: Array, hob: Array, h: Any = None) -> Array:
        return jnp.asarray(bid)

    def expected_payment(self, market: Market, bid: Array, h: Any) -> Array:
        return bid * market.cdf(bid, h)


RULES: dict[str, type[Auction]] = {"second_price": SecondPrice, "first_price": FirstPrice}


def wins(auction: Auction, bid: Array, hob: Array, h: Any) -> Array:
    """Whether each bid wins."""
    return (bid > 0) & (bid >= hob) & (bid >= auction.at(auction.reserve, h, bid))


def chance_and_cost(auction: Auction, market: Market, bid: Array, h: Any) -> tuple[Array, Array]:
    """The probability that each bid wins, and its expected payment (0 when it loses)."""
    clears = bid >= auction.at(auction.reserve, h, bid)
    # A bid of 0 sits out, even against a price of 0. Subtracting the value at 0, rather than
    # selecting a constant, keeps the derivative from the right, so gradient ascent can leave 0.
    zero = lax.full((1,) * bid.ndim, 0, bid.dtype)

    def settle(at_bid: Array, at_zero: Array) -> Array:
        return jnp.where(clears, at_bid - jnp.where(bid > 0, 0, at_zero), 0)

    cost = auction.expected_payment
    return (
        settle(market.cdf(bid, h), market.cdf(zero, h)),
        settle(cost(market, bid, h), cost(market, zero, h)),
    )
