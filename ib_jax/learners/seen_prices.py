"""The empirical distribution of the highest other bid, in fixed space.

Prices are counted in bins 1.1% wide, over the 24 octaves below the highest bid, so the money unit
is irrelevant. A bin stands at the highest price seen in it, where the distribution is exact.

With features, a price is counted as the average kind of user would have met it. A cheap kind can
afford more of those, so the bins go on for 8 octaves above the highest bid.
"""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from ib_jax._core.checks import float_type
from ib_jax._core.numerics import ratio
from ib_jax._core.record import Record, unchecked
from ib_jax._core.xla import add_at, max_at
from ib_jax.audience import Audience
from ib_jax.markets import Histogram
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
        bins = self.counts.shape[1]
        top = jnp.reshape(campaign.max_bid, (-1, 1)) * 2 ** ((bins - _BINS) // _PER_OCTAVE)
        place = jnp.clip(bins - 1 + jnp.log2(hob / top) * _PER_OCTAVE, 0, bins - 2)
        first = bins * jnp.arange(len(hob), dtype=jnp.int32)[:, None]
        index = (first + jnp.where(hob > top, bins - 1, place.astype(jnp.int32))).ravel()
        counts = add_at(self.counts.ravel(), index, offered.astype(jnp.int32).ravel())
        highest = max_at(self.highest.ravel(), index, jnp.where(offered, hob, 0).ravel())
        return SeenPrices(counts.reshape(-1, bins), highest.reshape(-1, bins))

    def model(
        self, campaign: Campaign, beta: Array, episodes: Array, audience: Audience | None = None
    ) -> Model:
        """The model in which `beta` and these prices are the truth."""
        auctions = self.counts.sum(axis=1).astype(beta.dtype)
        # A round with no price yet is planned against the whole range of bids.
        blind = auctions[:, None] == 0
        spread = (
            jnp.reshape(campaign.max_bid, (-1, 1)) * jnp.linspace(0, 1, self.counts.shape[1])[None]
        )
        market = unchecked(
            object.__new__(Histogram),
            prices=jnp.where(blind, spread, lax.cummax(self.highest, axis=1)),
            weights=jnp.where(blind, 1, self.counts).astype(beta.dtype),
        )
        rate = ratio(auctions, episodes.astype(beta.dtype), 1.0)
        return bidder_model(campaign, beta, market, rate, audience)


def break_even(campaign: Campaign) -> Array:
    """The beta that would justify the highest bid: the only scale known before any data."""
    return ratio(jnp.max(campaign.max_bid), jnp.max(campaign.value), 1.0)
