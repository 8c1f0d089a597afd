"""The learner protocol, and the form of it that compiles into one loop."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import KW_ONLY, field
from typing import Any, ClassVar, Protocol

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from ib_jax._core import checks
from ib_jax._core.blocks import MAX_WIDTH, PAGE, Block
from ib_jax._core.numerics import power_of_two
from ib_jax._core.record import STATIC, Record, assign
from ib_jax.episodes import Episodes, check_dropped, check_episodes
from ib_jax.model import Campaign
from ib_jax.planning.plan import check_grid


class Learner(Protocol):
    """Any object with these three methods is a learner. It never sees the model."""

    def init(self) -> Any:
        """The state before any episode."""

    def policy(self, key: chex.PRNGKey, state: Any) -> Any:
        """The [H, H] bid table to play next."""

    def update(self, state: Any, episodes: Episodes) -> Any:
        """The state after seeing `episodes`."""


class BlockLearner(Record, ABC):
    """A learner that takes episodes a block at a time, so that no shape depends on a batch's size.

    A batch is: `_digest` of each block (the heavy part, which devices share), `_absorb` of each
    digest, then `_settle`. States have `seen`, the episodes so far, and `dropped`.
    """

    campaign: Campaign
    num_episodes: int = field(metadata=STATIC)
    _: KW_ONLY
    bids: Any = None

    _dropped_because: ClassVar[str]

    def __post_init__(self) -> None:
        checks.instance("campaign", self.campaign, Campaign, "Pass model.campaign.")
        assign(self, num_episodes=checks.count("num_episodes", self.num_episodes))
        if self.bids is not None:
            assign(self, bids=check_grid(self.campaign, self.bids))

    @abstractmethod
    def init(self) -> Any:
        """The state before any episode."""

    def policy(self, key: chex.PRNGKey, state: Any) -> Array:
        """The [H, H] bid table to play next. Under `jit`, it is NaN once `state.dropped` > 0."""
        check_dropped(state.dropped, self._dropped_because)
        return _policy(self, state)

    def update(self, state: Any, episodes: Episodes) -> Any:
        """The state after `episodes`: any number of them, which must record `hob`."""
        check_episodes(episodes)
        if episodes.horizon != self.campaign.horizon:
            raise ValueError(
                f"episodes: they have {episodes.horizon} rounds, and the learner's campaign has "
                f"{self.campaign.horizon}."
            )
        if episodes._blocks.hob is None:
            raise ValueError("episodes: a learner needs the prices. Pass hob to from_events.")
        self._check(episodes)
        state = self._room_for(state, episodes.num_episodes)
        for blocks in _standard_parts(episodes):
            state = self._take(state, blocks, episodes._mesh)
        check_dropped(state.dropped, self._dropped_because)
        return state

    @abstractmethod
    def _take(self, state: Any, blocks: Block, mesh: Mesh | None) -> Any: ...

    @abstractmethod
    def _bids(self, state: Any) -> Array: ...

    @abstractmethod
    def _digest(self, state: Any, block: Block) -> Any: ...

    @abstractmethod
    def _absorb(self, state: Any, digest: Any) -> Any: ...

    def _check(self, episodes: Episodes) -> None:
        """Refuse episodes that this learner cannot use."""
        return

    def _settle(self, state: Any) -> Any:
        return state

    def _room_for(self, state: Any, more: int) -> Any:
        """`state`, able to take `more` episodes."""
        return state

    def _batch(self, state: Any, policy: Array, offered: Array) -> Array:
        """How many of the `offered` episodes `policy` should play."""
        return offered


def _standard_parts(episodes: Episodes) -> Iterator[Block]:
    """The episodes in stacks of two standard shapes: each new shape takes seconds to compile."""
    blocks = episodes._blocks.replace(bid=None, held_out=None, source=None, utility=None)
    if episodes._mesh is not None or checks.is_traced(blocks):
        yield blocks
        return
    used = -(-episodes.num_episodes // blocks.won.shape[-1])
    count = 2 if used <= 16 else 32
    for first in range(0, used, count):
        yield _standard_part(blocks, first, count)


@functools.partial(jax.jit, static_argnums=2)
def _standard_part(blocks: Block, first: Array, count: int) -> Block:
    index = first + jnp.arange(count)
    pages = max(blocks.time.shape[1], power_of_two(1.25 * blocks.won.shape[1]))

    def widen(name: str, leaf: Array) -> Array:
        fill = np.inf if name == "time" else 1 if name in ("until", "auction_time") else 0
        leaf = leaf.at[index].get(mode="fill", fill_value=fill)
        if leaf.ndim == 1:
            return leaf
        paged = name in ("owner", "time")
        shape = (count, pages, PAGE) if paged else (*leaf.shape[:-1], MAX_WIDTH)
        room = [(0, new - old, 0) for new, old in zip(shape, leaf.shape, strict=True)]
        return lax.pad(leaf, np.asarray(fill, leaf.dtype), room)

    return Block(**{name: widen(name, x) for name, x in vars(blocks).items() if x is not None})


@jax.jit
def _policy(learner: BlockLearner, state: Any) -> Array:
    return jnp.where(state.dropped > 0, jnp.nan, learner._bids(state))
