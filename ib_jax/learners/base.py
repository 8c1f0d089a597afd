"""The learner protocol, and the form of it that compiles into one loop."""

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, field
from typing import Any, Protocol

import chex
import jax
import jax.numpy as jnp
from jax import Array

from ib_jax import _checks
from ib_jax._blocks import Block
from ib_jax._record import STATIC, Record, assign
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

    def __post_init__(self) -> None:
        _checks.instance("campaign", self.campaign, Campaign, "Pass model.campaign.")
        assign(self, num_episodes=_checks.count("num_episodes", self.num_episodes))
        if self.bids is not None:
            assign(self, bids=check_grid(self.campaign, self.bids))

    @abstractmethod
    def init(self) -> Any:
        """The state before any episode."""

    def policy(self, key: chex.PRNGKey, state: Any) -> Array:
        """The [H, H] bid table to play next. Under `jit`, it is NaN once `state.dropped` > 0."""
        check_dropped(state.dropped)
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
        return self._update(state, episodes)

    @abstractmethod
    def _update(self, state: Any, episodes: Episodes) -> Any: ...

    @abstractmethod
    def _bids(self, state: Any) -> Array: ...

    @abstractmethod
    def _digest(self, state: Any, block: Block) -> Any: ...

    @abstractmethod
    def _absorb(self, state: Any, digest: Any) -> Any: ...

    def _settle(self, state: Any) -> Any:
        return state

    def _room_for(self, state: Any, more: int) -> Any:
        """`state`, able to take `more` episodes."""
        return state

    def _batch(self, state: Any, policy: Array, offered: Array) -> Array:
        """How many of the `offered` episodes `policy` should play."""
        return offered


@jax.jit
def _policy(learner: BlockLearner, state: Any) -> Array:
    return jnp.where(state.dropped > 0, jnp.nan, learner._bids(state))
