"""Episodes: what a bidder saw of N users."""

import functools
import math
from dataclasses import field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from ib_jax._core import checks
from ib_jax._core.blocks import Block, on_gathered
from ib_jax._core.numerics import take
from ib_jax._core.packing import event_order, pack
from ib_jax._core.record import STATIC, Record


class Episodes(Record):
    """N episodes of H rounds, from `ib.simulate` or `Episodes.from_events`.

    The [N, H] arrays are unpacked on each access, so keep the one that you use in a loop.
    An array that was never recorded is None.
    """

    _blocks: Block
    _policy: Array | None  # Simulated bids are not stored: this table and the wins give them.
    num_episodes: int = field(metadata=STATIC)
    _mesh: Mesh | None = field(default=None, metadata=STATIC)

    @classmethod
    def from_events(
        cls,
        won: Any,
        episode: Any,
        time: Any,
        hob: Any = None,
        bid: Any = None,
        held_out: Any = None,
        observed_until: Any = math.inf,
        *,
        auction_time: Any = None,
        has_auction: Any = None,
    ) -> "Episodes":
        """Episodes from concrete arrays, made by any simulator or log.

        Args:
            won: [N, H] booleans.
            episode: [E], each conversion's row of `won`, in any order.
            time: [E], each conversion's time, where round h is at time h.
            hob: [N, H], the highest other bids.
            bid: [N, H], the bids placed.
            held_out: [N, H], the rounds that were sat out at random.
            observed_until: The end of observation: one number, or one per episode.
            auction_time: [N, H], each auction's real time, in [h, h + 1). The default is h.
            has_auction: [N, H], false where a round had no auction.
        """
        optional = {
            "hob": hob,
            "bid": bid,
            "held_out": held_out,
            "auction_time": auction_time,
            "has_auction": has_auction,
        }
        blocks = pack(won, episode, time, observed_until, optional)
        return cls(blocks, None, len(won))

    @property
    def horizon(self) -> int:
        return self._blocks.won.shape[-2]

    @property
    def won(self) -> Array:
        """[N, H], which auctions were won."""
        return self._unpack(self._blocks.won)

    @property
    def hob(self) -> Array | None:
        """[N, H], the highest other bids."""
        return self._unpack(self._blocks.hob)

    @property
    def bid(self) -> Array | None:
        """[N, H], the bids placed."""
        if self._policy is None:
            return self._unpack(self._blocks.bid)
        return _table_bids(self._blocks, self._policy, self.num_episodes, self._mesh)

    @property
    def held_out(self) -> Array | None:
        """[N, H], the rounds that were sat out at random."""
        return self._unpack(self._blocks.held_out)

    @property
    def has_auction(self) -> Array | None:
        """[N, H], which rounds had an auction. None means all."""
        return self._unpack(self._blocks.has_auction)

    @property
    def auction_time(self) -> Array | None:
        """[N, H], each auction's time. None means that round h is at time h."""
        return self._unpack(self._blocks.auction_time)

    @property
    def observed_until(self) -> Array:
        """The end of observation: one number, or [N]."""
        until = self._blocks.until
        with jax.ensure_compile_time_eval():  # So that a caller's jit can still check it.
            if until.ndim == self._blocks.size.ndim:
                return self._whole(until)[..., 0]
            return self._unpack(until[..., None, :])[..., 0]

    @property
    def utility(self) -> Array | None:
        """[N], for simulated episodes: the value of the conversions that ads caused, less spend.

        A negative beta counts at its mean, since the conversions that it prevents never occur.
        """
        utility = self._blocks.utility
        return None if utility is None else self._unpack(utility[..., None, :])[..., 0]

    @property
    def overflowed(self) -> Array:
        """Whether conversions were lost for want of `capacity`. Check it under `jit`."""
        return jnp.any(self._whole(self._blocks.dropped) > 0, axis=-1)

    def events(self) -> tuple[np.ndarray, np.ndarray]:
        """NumPy arrays (episode, time), one entry per conversion, by episode and then by time."""
        return self._slots()[1:]

    def sources(self) -> np.ndarray:
        """For simulated episodes, the round (from 1) that caused each event, or 0 if organic."""
        if self._blocks.source is None:
            raise ValueError("episodes: only simulated episodes know each conversion's source.")
        return np.asarray(self._whole(self._blocks.source)).ravel()[self._slots()[0]].astype(int)

    def _slots(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each event's flat position in the pages, its episode and its time."""
        if checks.is_traced(self):
            raise ValueError("episodes: events() has no fixed shape, so call it outside jit.")
        check_episodes(self)
        time = np.asarray(self._whole(self._blocks.time))
        slot = np.flatnonzero(time < np.inf)
        episode = slot // time[0].size * self._blocks.won.shape[-1]
        episode += np.asarray(self._whole(self._blocks.owner)).ravel()[slot]
        time = time.ravel()[slot]
        order = event_order(episode, time)
        return slot[order], episode[order], time[order]

    def _whole(self, leaf: Array) -> Array:
        return leaf if self._mesh is None else _gather(leaf, self._mesh)

    def _unpack(self, leaf: Array | None) -> Any:
        return None if leaf is None else _unpack(leaf, self.num_episodes, self._mesh)

    def __repr__(self) -> str:
        return f"Episodes(num_episodes={self.num_episodes}, horizon={self.horizon})"


def check_episodes(episodes: Any) -> None:
    """Refuse anything but one whole set of episodes."""
    checks.instance("episodes", episodes, Episodes, "Use ib.simulate or ib.Episodes.from_events.")
    if episodes._blocks.won.ndim != 3:
        raise ValueError("episodes: this is a batch of episode sets. Map over it with jax.vmap.")
    if not checks.is_traced(episodes._blocks.dropped):
        with jax.ensure_compile_time_eval():
            check_dropped(np.asarray(episodes._whole(episodes._blocks.dropped)).sum())


def check_dropped(dropped: Any, cause: str = "") -> None:
    """`cause` is another way in which conversions may have been lost."""
    if not checks.is_traced(dropped) and np.any(np.asarray(dropped) > 0):
        raise ValueError(
            f"episodes: {int(np.sum(np.asarray(dropped)))} conversions were lost. If their buffer "
            f"overflowed, simulate them again with a larger capacity. {cause}".strip()
        )


def table_bids(block: Block, policy: Array) -> Array:
    """[H, S], the bids that `policy` placed in a block."""
    placed = block.contested if block.held_out is None else block.contested & ~block.held_out
    return jnp.where(placed, take(policy.reshape(-1), block.cells()), 0)


def _rows(leaf: Array, num_episodes: int) -> Array:
    """[..., blocks, H, S] to [..., N, H]."""
    rows = jnp.swapaxes(leaf, -1, -2)
    return rows.reshape(*rows.shape[:-3], -1, rows.shape[-1])[..., :num_episodes, :]


@functools.partial(jax.jit, static_argnums=1)
def _gather(leaf: Array, mesh: Mesh) -> Array:
    return on_gathered(mesh, lambda whole: whole, leaf)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _unpack(leaf: Array, num_episodes: int, mesh: Mesh | None) -> Array:
    return on_gathered(mesh, lambda whole: _rows(whole, num_episodes), leaf)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _table_bids(blocks: Block, policy: Array, num_episodes: int, mesh: Mesh | None) -> Array:
    def bids(blocks: Block, policy: Array) -> Array:
        if policy.ndim > 2:
            return jax.vmap(bids)(blocks, policy)
        return _rows(jax.lax.map(lambda block: table_bids(block, policy), blocks), num_episodes)

    return on_gathered(mesh, bids, blocks, policy)
