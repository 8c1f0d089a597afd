"""The learner protocol, and the form of it that compiles into one loop."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, field
from typing import Any, ClassVar, Protocol, TypeVar

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ib_jax._core import checks, devices
from ib_jax._core.blocks import MAX_WIDTH, PAGE, Block
from ib_jax._core.numerics import power_of_two
from ib_jax._core.record import STATIC, Record, assign
from ib_jax._core.schedule import Blocks, map_blocks, without_shared
from ib_jax._core.xla import light_jit
from ib_jax.episodes import Episodes, Prices, check_dropped, check_episodes
from ib_jax.model import Campaign
from ib_jax.planning.plan import check_grid

T = TypeVar("T")

Source = Callable[[Any], Block]
"""A pytree that turns an item of `Blocks` into episodes with their prices."""


class Learner(Protocol):
    """Any object with these three methods is a learner. It never sees the model."""

    def init(self) -> Any:
        """The state before any episode."""

    def policy(self, key: chex.PRNGKey, state: Any) -> Any:
        """The [H, H] bid table to play next, or [M, H, H]: one for each kind of user."""

    def update(self, state: Any, episodes: Episodes) -> Any:
        """The state after seeing `episodes`."""


class BlockLearner(Record, ABC):
    """A learner that takes episodes a block at a time, so that no shape depends on a batch's size.

    A batch is a `_take` of its blocks, which `_settle` turns into the next state. States have
    `seen`, the episodes so far, and `dropped`.
    """

    campaign: Campaign
    num_episodes: int = field(metadata=STATIC)
    _: KW_ONLY
    bids: Any = None

    _dropped_because: ClassVar[str]
    _adds_up: ClassVar[bool]  # Whether `_take` is a sum over blocks, which threads can share.

    def __post_init__(self) -> None:
        checks.instance("campaign", self.campaign, Campaign, "Pass model.campaign.")
        assign(self, num_episodes=checks.count("num_episodes", self.num_episodes))
        if self.bids is not None:
            assign(self, bids=check_grid(self.campaign, self.bids))

    @abstractmethod
    def init(self) -> Any:
        """The state before any episode."""

    def policy(self, key: chex.PRNGKey, state: Any) -> Array:
        """The bids to play next. Under `jit`, it is NaN once `state.dropped` > 0."""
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
        if episodes._blocks.hob is None and episodes._prices is None:
            raise ValueError("episodes: a learner needs the prices. Pass hob to from_events.")
        self._check(episodes)
        state = self._room_for(state, episodes.num_episodes)
        for blocks in _standard_parts(episodes):
            state = devices.gathered(episodes._mesh, _update, blocks, self, state)
        check_dropped(state.dropped, self._dropped_because)
        return state

    @abstractmethod
    def _take(self, state: Any, blocks: Blocks, source: Source) -> Any: ...

    @abstractmethod
    def _bids(self, state: Any) -> Array: ...

    @property
    def _kinds(self) -> Array | None:
        """[M, d], the features of the users that it tells apart."""
        return None

    def _update(self, state: Any, stored: Block) -> Any:
        return self._settle(self._take(state, Blocks.of(stored), STORED))

    def _check(self, episodes: Episodes) -> None:
        """Refuse episodes that this learner cannot use."""
        return

    def _settle(self, taken: Any) -> Any:
        return taken

    def _room_for(self, state: Any, more: int) -> Any:
        """`state`, able to take `more` episodes."""
        return state

    def _batch(self, state: Any, policy: Array, offered: Array) -> Array:
        """How many of the `offered` episodes `policy` should play."""
        return offered


def between_batches(step: Callable[..., T]) -> Callable[..., T]:
    """Compile a step that runs about a hundred times."""
    return light_jit(step, 2**14)


STORED = jax.tree_util.Partial(lambda block: block)


@between_batches
def settle(learner: BlockLearner, taken: Any) -> Any:
    return learner._settle(taken)


def _update(stored: Block, learner: BlockLearner, state: Any) -> Any:
    return learner._update(state, stored)


def _standard_parts(episodes: Episodes) -> Iterator[Block]:
    """The episodes in stacks of two standard shapes: each new shape takes seconds to compile."""
    blocks = episodes._blocks.replace(bid=None, source=None, utility=None)
    if episodes._mesh is not None or checks.is_traced(blocks):
        yield blocks.replace(hob=map_blocks(_hob, episodes._stack, episodes._prices))
        return
    used = -(-episodes.num_episodes // blocks.width)
    count = 2 if used <= 16 else 32
    for first in range(0, used, count):
        part = _standard_part(without_shared(blocks), episodes._prices, first, count)
        yield part.replace(pool=blocks.pool)


def _hob(block: Block, prices: Prices | None) -> Array | None:
    return block.hob if prices is None else prices(block)


@functools.partial(jax.jit, static_argnums=3)
def _standard_part(blocks: Block, prices: Prices | None, first: Array, count: int) -> Block:
    index = first + jnp.arange(count)
    part = jax.tree.map(lambda leaf: leaf.at[index].get(mode="fill", fill_value=0), blocks)
    part = part.replace(hob=jax.vmap(_hob, (0, None))(part, prices))
    pages = max(blocks.time.shape[1], power_of_two(1.25 * blocks.horizon))

    def widen(name: str, leaf: Array) -> Array:
        fill = np.inf if name == "time" else 1 if name in ("until", "auction_time") else 0
        paged = name in ("owner", "time")
        shape = (count, pages, PAGE) if paged else (*leaf.shape[:-1], MAX_WIDTH)
        room = [(0, new - old, 0) for new, old in zip(shape, leaf.shape, strict=True)]
        real = (index < len(blocks.size)).reshape(-1, *[1] * (leaf.ndim - 1))
        blank = np.asarray(fill, leaf.dtype)
        return lax.pad(jnp.where(real, leaf, blank), blank, room)

    wide = {name: x for name, x in vars(part).items() if getattr(x, "ndim", 0) > 1}
    return part.replace(**{name: widen(name, x) for name, x in wide.items()})


@jax.jit
def _policy(learner: BlockLearner, state: Any) -> Array:
    return jnp.where(state.dropped > 0, jnp.nan, learner._bids(state))
