"""The empirical distribution of the highest other bid, in fixed space.

Prices are counted in bins 1.1% wide, over the 24 octaves below the highest bid, so the money unit
is irrelevant. A bin stands at the highest price seen in it, where the distribution is exact.

With features, a price is counted as the average kind of user would have met it. A cheap kind can
afford more of those, so the bins go on for 8 octaves above the highest bid.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from ib_jax._core.checks import float_type
from ib_jax._core.numerics import count_below, lookup, ratio
from ib_jax._core.record import Record
from ib_jax._core.xla import add_at, max_at, running_total
from ib_jax.audience import Audience
from ib_jax.markets import Market
from ib_jax.model import Campaign, Model, bidder_model

_PER_OCTAVE = 64
_BINS, _ABOVE = 24 * _PER_OCTAVE, 8 * _PER_OCTAVE


class SeenPrices(Record):
    counts: Array  # [H, bins]; the last bin is out of reach
    highest: Array  # [H, bins]

    @classmethod
    def empty(cls, horizon: int, features: bool = False) -> "SeenPrices":
        shape = horizon, _BINS + features * _ABOVE
        return cls(jnp.zeros(shape, jnp.int32), jnp.zeros(shape, float_type()))

    def add(
        self,
        campaign: Campaign,
        hob: Float[Array, "round episode"],
        offered: Bool[Array, "round episode"],
    ) -> "SeenPrices":
        bins, top = self.counts.shape[1], self._top(campaign)[:, None]
        place = jnp.clip(_place(hob, top, bins), 0, bins - 2).astype(jnp.int32)
        first = bins * jnp.arange(len(hob), dtype=jnp.int32)[:, None]
        index = (first + jnp.where(hob > top, bins - 1, place)).ravel()
        counts = add_at(self.counts.ravel(), index, offered.astype(jnp.int32).ravel())
        highest = max_at(self.highest.ravel(), index, jnp.where(offered, hob, 0).ravel())
        return SeenPrices(counts.reshape(-1, bins), highest.reshape(-1, bins))

    def _top(self, campaign: Campaign) -> Float[Array, " round"]:
        """Where the last bin starts."""
        octaves = (self.counts.shape[1] - _BINS) // _PER_OCTAVE
        return jnp.broadcast_to(campaign.max_bid * 2**octaves, len(self.counts))

    def model(
        self, campaign: Campaign, beta: Array, episodes: Array, audience: Audience | None = None
    ) -> Model:
        """The model in which `beta` and these prices are the truth."""
        auctions = self.counts.sum(axis=1).astype(beta.dtype)
        # A round with no price yet is planned against the whole range of bids.
        blind, bins = auctions[:, None] == 0, np.arange(self.counts.shape[1])[None]
        spread = (2 ** ((bins + 1.5 - _BINS) / _PER_OCTAVE)).astype(beta.dtype)
        prices = jnp.where(blind, jnp.reshape(campaign.max_bid, (-1, 1)) * spread, self.highest)
        weights = jnp.where(blind, spread * (spread < 1), self.counts.astype(beta.dtype))
        running = running_total(jnp.stack([weights, weights * prices]))
        market = _Bins(prices, running / running[:1, :, -1:], self._top(campaign))
        rate = ratio(auctions, episodes.astype(beta.dtype), 1.0)
        return bidder_model(campaign, beta, market, rate, audience)


def _place(price: Array, top: Array, bins: int) -> Array:
    return bins - 1 + jnp.log2(price / top) * _PER_OCTAVE


class _Bins(Market):
    """A histogram in which a price's place needs no search. `h` is one round."""

    prices: Float[Array, "round bin"]  # 0 in an empty bin.
    running: Float[Array, "2 round bin"]  # The chance and the partial mean, up to each bin's end.
    top: Float[Array, " round"]

    def __post_init__(self) -> None:
        """Its fields come from a kernel."""

    @functools.partial(jax.jit, static_argnums=3)
    def _moment(self, price: Array, h: Any, power: int) -> Array:
        # Rounding may put a price on either side of the nearest edge, so both bins are compared.
        bins = self.prices.shape[1]
        edge = jnp.clip(jnp.rint(_place(price, self.top[h], bins)), 1, bins - 1).astype(jnp.int32)
        below, above = (price >= lookup(self.prices, h, edge - k) for k in (1, 0))
        last = edge - 2 + jnp.where(below, jnp.where(above, 2, 1), 0).astype(jnp.int32)
        return jnp.where(last < 0, 0, lookup(self.running[power], h, jnp.maximum(last, 0)))

    def cdf(self, price: Array, h: Any) -> Array:
        return self._moment(price, h, 0)

    def partial_mean(self, price: Array, h: Any) -> Array:
        return self._moment(price, h, 1)

    def quantile(self, u: Array, h: Any) -> Array:
        return lookup(self.prices, h, count_below(self.running[0, :, :-1], u, h))

    def landmarks(self, h: Any) -> Array:
        return self.prices[h]


def break_even(campaign: Campaign) -> Array:
    """The beta that would justify the highest bid: the only scale known before any data."""
    return ratio(jnp.max(campaign.max_bid), jnp.max(campaign.value), 1.0)
