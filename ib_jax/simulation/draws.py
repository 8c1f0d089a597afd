"""A block's random numbers, and the prices that they give.

Episode i reads its random numbers from the key of group i // 1024, at addresses made of its lane
i % 1024, a purpose and a counter. Nothing else about the request changes it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ib_jax._core.blocks import MAX_WIDTH, Block
from ib_jax._core.draws import Words, threefry, uniform, uniform_pair
from ib_jax._core.features import Features
from ib_jax._core.numerics import count_below
from ib_jax._core.record import Record
from ib_jax.auctions import Auction, wins
from ib_jax.audience import price_factor
from ib_jax.episodes import table_bids
from ib_jax.markets import Market
from ib_jax.simulation.user_types import UserTypes

PRICE, COUNT, CONVERSION, THINNING, SIT_OUT, TYPE, DEMAND, ARRIVAL, KIND = (
    np.uint32(purpose * MAX_WIDTH) for purpose in range(9)
)


class Draws(NamedTuple):
    key: Words
    first_lane: Array
    width: int

    @classmethod
    def of(cls, words: Words, number: Array, width: int) -> "Draws":
        group, part = jnp.divmod(number.astype(jnp.uint32), np.uint32(MAX_WIDTH // width))
        return cls(threefry(words, group, 0), part * width, width)

    @property
    def episodes(self) -> Array:
        return jnp.arange(self.width, dtype=jnp.int32)

    def address(self, purpose: np.uint32, episode: Array) -> Array:
        return self.first_lane + purpose + episode.astype(jnp.uint32)

    def uniform(self, purpose: np.uint32, episode: Array, counter: Any = 0) -> Array:
        return uniform(threefry(self.key, self.address(purpose, episode), counter)[0])

    def pair(self, purpose: np.uint32, episode: Array, counter: Array) -> tuple[Array, Array]:
        return uniform_pair(self.key, self.address(purpose, episode), counter)

    def scales(self, user_types: UserTypes) -> tuple[Array, Array]:
        """Each episode's factors on organic demand and on prices."""
        return user_types._scales(self.uniform(TYPE, self.episodes))

    def kinds(self, edges: Float[Array, " kind-1"]) -> Int[Array, " episode"]:
        return count_below(edges, self.uniform(KIND, self.episodes))

    def prices(
        self, market: Market, user_types: UserTypes | None, horizon: int, factor: Array | None
    ) -> Float[Array, "round episode"]:
        """`factor` is that of each episode's kind."""
        rounds = jnp.arange(horizon, dtype=jnp.int32)
        pairs = self.pair(PRICE, self.episodes[None], rounds[: (horizon + 1) // 2, None])
        hob = jax.vmap(market.quantile)(jnp.concatenate(pairs)[:horizon], rounds)
        hob = hob if factor is None else hob * factor[None]
        return hob if user_types is None else hob * self.scales(user_types)[1][None]


def price_factors(slope: Array | None, features: Features) -> Float[Array, " episode"] | None:
    return None if slope is None or features is None else price_factor(slope, features)


class RedrawnPrices(Record):
    """A simulated block's prices. Drawing them again is cheaper than writing them down."""

    words: Words
    market: Market
    user_types: UserTypes | None
    auction: Auction
    policy: Array
    price_slope: Float[Array, " feature"] | None

    def __call__(self, block: Block) -> Float[Array, "round episode"]:
        draws = Draws.of(self.words, block.number, block.width)
        factor = price_factors(self.price_slope, block.features)
        hob = draws.prices(self.market, self.user_types, block.horizon, factor)
        # Another program may round the last bit otherwise. A price must still agree with its win.
        bid = table_bids(block, self.policy)
        agrees = wins(self.auction, bid, hob, block.rounds) == block.won
        return jnp.where(agrees, hob, jnp.where(block.won, bid, jnp.nextafter(bid, np.inf)))
