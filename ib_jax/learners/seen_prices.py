"""The empirical distribution of the highest other bid, in fixed space.

Prices are counted in bins 1.1% wide, over the 24 octaves below the highest bid, so the money unit
is irrelevant. A bin stands at the highest price seen in it, where the distribution is exact.
"""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from ib_jax._core.checks import float_type
from ib_jax._core.numerics import ratio
from ib_jax._core.record import Record, unchecked
from ib_jax._core.xla import add_at, max_at
from ib_jax.markets import Histogram
from ib_jax.model import Campaign, Model, bidder_model

_PER_OCTAVE = 64
_BINS = 24 * _PER_OCTAVE


class SeenPrices(Record):
    counts: Array  # [H, bins]; the last bin is above the highest bid
    highest: Array  # [H, bins]

    @classmethod
    def empty(cls, horizon: int) -> "SeenPrices":
        return cls(
            jnp.zeros((horizon, _BINS), jnp.int32), jnp.zeros((horizon, _BINS), float_type())
        )

    def add(
        self,
        campaign: Campaign,
        hob: Float[Array, "round episode"],
        offered: Bool[Array, "round episode"],
    ) -> "SeenPrices":
        max_bid = jnp.reshape(campaign.max_bid, (-1, 1))
        octaves = jnp.log2(hob / max_bid)
        place = jnp.clip(_BINS - 1 + octaves * _PER_OCTAVE, 0, _BINS - 2).astype(jnp.int32)
        first = _BINS * jnp.arange(len(hob), dtype=jnp.int32)[:, None]
        index = (first + jnp.where(hob > max_bid, _BINS - 1, place)).ravel()
        counts = add_at(self.counts.ravel(), index, offered.astype(jnp.int32).ravel())
        highest = max_at(self.highest.ravel(), index, jnp.where(offered, hob, 0).ravel())
        return SeenPrices(counts.reshape(-1, _BINS), highest.reshape(-1, _BINS))

    def model(self, campaign: Campaign, beta: Array, episodes: Array) -> Model:
        """The model in which `beta` and these prices are the truth."""
        auctions = self.counts.sum(axis=1).astype(beta.dtype)
        # A round with no price yet is planned against the whole range of bids.
        blind = auctions[:, None] == 0
        spread = jnp.reshape(campaign.max_bid, (-1, 1)) * jnp.linspace(0, 1, _BINS)[None]
        market = unchecked(
            object.__new__(Histogram),
            prices=jnp.where(blind, spread, lax.cummax(self.highest, axis=1)),
            weights=jnp.where(blind, 1, self.counts).astype(beta.dtype),
        )
        rate = ratio(auctions, episodes.astype(beta.dtype), 1.0)
        return bidder_model(campaign, beta, market, rate)


def break_even(campaign: Campaign) -> Array:
    """The beta that would justify the highest bid: the only scale known before any data."""
    return ratio(jnp.max(campaign.max_bid), jnp.max(campaign.value), 1.0)
