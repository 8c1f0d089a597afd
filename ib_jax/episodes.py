"""Episodes: what a bidder saw of N users."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Float, Int

from ib_jax._core import checks, devices, selection
from ib_jax._core.blocks import Block
from ib_jax._core.numerics import power_of_two
from ib_jax._core.packing import event_order, pack, with_calendar
from ib_jax._core.record import STATIC, Record
from ib_jax._core.schedule import Blocks, apart, map_blocks, on_threads
from ib_jax._core.xla import take

Prices = Callable[[Block], Float[Array, "round episode"]]
"""A pytree that makes a simulated block's highest other bids again."""

_OPTIONAL = ("hob", "bid", "held_out", "has_auction", "auction_time", "features")


class Episodes(Record):
    """N episodes of H rounds, from `ib.simulate` or `Episodes.from_events`.

    The [N, H] arrays are unpacked on each access, so keep the one that you use in a loop.
    An array that was never recorded is None.

    `episodes[index]` picks some by a slice, a mask or row numbers, which may repeat. `a + b` joins
    two sets, whatever their policies; `utility` and `sources()` remain if both have them. Both
    work outside `jit`, and return episodes on one device.
    """

    _blocks: Block
    num_episodes: int = field(metadata=STATIC)
    _num_blocks: int = field(metadata=STATIC)
    _mesh: Mesh | None = field(default=None, metadata=STATIC)
    # A simulation stores neither bids nor prices: the wins and these give them again.
    _policy: Array | None = None
    _prices: Prices | None = None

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
        features: Any = None,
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
            features: [N, d], never negative. Effects and organic demand are linear in them.
        """
        optional = {
            "hob": hob,
            "bid": bid,
            "held_out": held_out,
            "auction_time": auction_time,
            "has_auction": has_auction,
            "features": features,
        }
        blocks = pack(won, episode, time, observed_until, optional)
        return cls(blocks, len(won), len(blocks.size))

    @property
    def horizon(self) -> int:
        return self._blocks.horizon

    @property
    def won(self) -> Array:
        """[N, H], which auctions were won."""
        return self._compute(_won, None)

    @property
    def hob(self) -> Array | None:
        """[N, H], the highest other bids."""
        if self._prices is None:
            return self._unpack(self._blocks.hob)
        return self._compute(_hob, self._prices)

    @property
    def bid(self) -> Array | None:
        """[N, H], the bids placed."""
        if self._policy is None:
            return self._unpack(self._blocks.bid)
        return self._compute(_bid, self._policy)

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
    def features(self) -> Array | None:
        """[N, d], each user's features."""
        return self._unpack(self._blocks.features)

    @property
    def _num_features(self) -> int | None:
        return None if self._blocks.features is None else self._blocks.features.shape[-2]

    @property
    def observed_until(self) -> Array:
        """The end of observation: one number, or [N]."""
        until = self._blocks.until
        with jax.ensure_compile_time_eval():  # So that a caller's jit can still check it.
            if until.ndim == self._blocks.size.ndim:
                return self._whole(until)[..., 0]
            return self._unpack(until)

    @property
    def utility(self) -> Array | None:
        """[N], for simulated episodes: the value of the conversions that ads caused, less spend.

        A negative beta counts at its mean, since the conversions that it prevents never occur.
        """
        return self._unpack(self._blocks.utility)

    @property
    def overflowed(self) -> Array:
        """Whether conversions were lost for want of `capacity`. Check it under `jit`."""
        return jnp.any(self._whole(self._blocks.dropped) > 0, axis=-1)

    def events(self) -> tuple[np.ndarray, np.ndarray]:
        """NumPy arrays (episode, time), one entry per conversion, by episode and then by time."""
        return self._positions()[1:]

    def sources(self) -> np.ndarray:
        """For simulated episodes, the round (from 1) that caused each event, or 0 if organic."""
        source = self._blocks.storage.source
        if source is None:
            raise ValueError("episodes: only simulated episodes know each conversion's source.")
        return np.asarray(self._whole(source)).ravel()[self._positions()[0]].astype(int)

    def __len__(self) -> int:
        return self.num_episodes

    def __getitem__(self, index: Any) -> "Episodes":
        _check_concrete(self, index)
        return Episodes._from_arrays(selection.pick(self._arrays(), index))

    def __add__(self, other: "Episodes") -> "Episodes":
        if not isinstance(other, Episodes):
            return NotImplemented
        _check_concrete(self, other)
        return Episodes._from_arrays(selection.join(self._arrays("bid"), other._arrays("bid")))

    # With a length and an index, Python and NumPy would otherwise unpack it episode by episode.
    __iter__ = __reversed__ = None

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.fromiter([self], dtype or object).reshape(())

    def _arrays(self, bids: str = "policy") -> selection.Arrays:
        """All that is recorded. With `bids="bid"`, a table's bids are written out."""
        with jax.core.eval_context():  # Concrete episodes stay so inside a caller's jit.
            position, episode, time = self._positions()
            arrays = {"episode": episode, "time": time}
            if (source := self._blocks.storage.source) is not None:
                arrays["source"] = np.asarray(self._whole(source)).ravel()[position]
            if bids == "policy" and self._policy is not None and self._policy.ndim == 2:
                arrays["policy"] = np.asarray(self._policy)
            for name in ("won", "observed_until", "utility", *_OPTIONAL):
                array = None if name == "bid" and "policy" in arrays else getattr(self, name)
                if array is not None:
                    arrays[name] = np.asarray(array)
            if self._blocks.calendar is not None:
                arrays["calendar"] = np.asarray(self._unpack(self._blocks.calendar))
        return arrays

    @classmethod
    def _from_arrays(cls, arrays: selection.Arrays) -> "Episodes":
        won, episode, time, until = (
            arrays[name] for name in ("won", "episode", "time", "observed_until")
        )
        rounds = {name: arrays.get(name) for name in _OPTIONAL}
        blocks = pack(
            won, episode, time, until, rounds, arrays.get("source"), arrays.get("utility")
        )
        if "calendar" in arrays:
            blocks = with_calendar(blocks, arrays["calendar"], len(won))
        policy: Any = arrays.get("policy")
        if policy is not None:
            policy = checks.table("policy", policy, blocks.horizon, at_least=0)
        return cls(blocks, len(won), len(blocks.size), _policy=policy)

    def _positions(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each event's flat position in the blocks' `storage`, its episode and its time."""
        if checks.is_traced(self):
            raise ValueError("episodes: events() has no fixed shape, so call it outside jit.")
        check_episodes(self)
        time = np.asarray(self._whole(self._blocks.storage.time)).ravel()
        position = np.flatnonzero(time < np.inf)
        episode = (np.searchsorted(self._starts(), position, "right") - 1) * self._blocks.width
        episode += np.asarray(self._whole(self._blocks.storage.owner)).ravel()[position]
        time = time[position]
        order = event_order(episode, time)
        return position[order], episode[order], time[order]

    def _starts(self) -> np.ndarray:
        """The flat position of each block's first slot."""
        (most, slots), first_page = self._blocks.page_shape, self._blocks.first_page
        if first_page is None:
            return np.arange(self._num_blocks) * most * slots
        return np.asarray(first_page, np.int64) * slots

    def _slots(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each event's flat index into [block, *page_shape], its episode and its time."""
        position, episode, time = self._positions()
        block = episode // self._blocks.width
        slot = position - self._starts()[block]
        return block * math.prod(self._blocks.page_shape) + slot, episode, time

    def _per_event(self, kernel: Callable[..., Array], *shared: Any) -> np.ndarray:
        """[E, ...] in the order of `events()`, from `kernel(block, page, *shared)`, [slot, ...].

        It visits the pages in use alone, so no block is padded to the size of the busiest.
        """
        most, slots = self._blocks.page_shape
        page, slot = np.divmod(self._slots()[0], slots)
        pages, row = np.unique(page, return_inverse=True)
        pages = np.pad(pages, (0, power_of_two(len(pages)) - len(pages)))  # To share programs.
        places = tuple(x.astype(np.int32) for x in np.divmod(pages, most))
        stored = self._blocks
        if self._mesh is not None:
            stored = jax.tree.map(lambda leaf: np.asarray(self._whole(leaf)), stored)
        found = map_blocks(_OfPage(kernel), Blocks.of(places), Blocks.of(stored), *shared)
        return np.asarray(found)[row, slot]

    def _whole(self, leaf: Array) -> Array:
        return leaf if self._mesh is None else _gather(leaf, self._mesh)

    def _unpack(self, leaf: Array | None) -> Any:
        """[..., N] or [..., N, k], from a stored [episode] or [k, episode] for each block."""
        self._check_layout()
        if leaf is None:
            return None
        axis = self._blocks.size.ndim - 1
        if self._mesh is not None or checks.is_traced(leaf):
            return _unpack(leaf, axis, self.num_episodes, self._mesh)
        # On the host, since a device would compile a program for each number of episodes.
        return checks.to_device(_by_episode(np.asarray(leaf), axis, self.num_episodes))

    def _compute(self, kernel: Callable[[Block, Any], Array], shared: Any) -> Array:
        """[..., N, H], from a kernel's [episode, round] for each block."""
        self._check_layout()
        if self._blocks.size.ndim > 1:
            return jax.vmap(lambda one, shared: one._compute(kernel, shared))(self, shared)
        rows = map_blocks(kernel, self._stack, shared)
        if self._mesh is not None or not on_threads(rows):
            return _join(rows, self.num_episodes, self._mesh)
        return jax.device_put(np.asarray(rows).reshape(-1, self.horizon)[: self.num_episodes])

    @property
    def _stack(self) -> Blocks:
        return Blocks.of(self._blocks, self._mesh)

    def _check_layout(self) -> None:
        if np.shape(self._blocks.size)[-1:] != (self._num_blocks,):
            raise ValueError(
                "episodes: their arrays were joined or cut, as by jax.tree.map, so they are no "
                f"longer {self.num_episodes:,} episodes. Join episodes with a + b, and pick "
                "some with episodes[rows]."
            )

    def __repr__(self) -> str:
        return f"Episodes(num_episodes={self.num_episodes}, horizon={self.horizon})"


def check_episodes(episodes: Any) -> None:
    """Refuse anything but one whole set of episodes."""
    checks.instance("episodes", episodes, Episodes, "Use ib.simulate or ib.Episodes.from_events.")
    episodes._check_layout()
    if episodes._blocks.size.ndim != 1:
        raise ValueError("episodes: this is a batch of episode sets. Map over it with jax.vmap.")
    if not checks.is_traced(episodes._blocks.dropped):
        with jax.ensure_compile_time_eval():
            check_dropped(np.asarray(episodes._whole(episodes._blocks.dropped)).sum())


def _check_concrete(episodes: Episodes, other: Any) -> None:
    if checks.is_traced(episodes, other):
        raise ValueError(
            "episodes: picking or joining them has no fixed shape, so do it outside jit and vmap."
        )


def check_dropped(dropped: Any, cause: str = "") -> None:
    """`cause` is another way in which conversions may have been lost."""
    if not checks.is_traced(dropped) and np.any(np.asarray(dropped) > 0):
        raise ValueError(
            f"episodes: {int(np.sum(np.asarray(dropped)))} conversions were lost. If their buffer "
            f"overflowed, simulate them again with a larger capacity. {cause}".strip()
        )


def bids_at(
    policy: Float[Array, "*kind round gap"],
    kind: Int[Array, " episode"] | None,
    cell: Int[Array, "... episode"],
) -> Float[Array, "... episode"]:
    if policy.ndim == 3:
        assert kind is not None
        kind = jnp.broadcast_to(kind, cell.shape)
        return take(policy.reshape(len(policy), -1), (kind, cell))
    return take(policy.ravel(), cell)


def table_bids(block: Block, policy: Array) -> Float[Array, "round episode"]:
    """The bids that `policy` placed in a block."""
    return jnp.where(block.placed, bids_at(policy, block.kind, block.cells()), 0)


@dataclass(frozen=True)
class _OfPage:
    """A kernel of one page. Equal ones share a compiled program."""

    kernel: Callable[..., Array]

    def __call__(self, place: tuple[Array, Array], blocks: Blocks, *shared: Any) -> Array:
        block = blocks._at(place[0])
        return self.kernel(block, block.page(place[1]), *shared)


def _won(block: Block, _: None) -> Array:
    return block.won.T


def _hob(block: Block, prices: Prices) -> Array:
    return apart(prices, block).T


def _bid(block: Block, policy: Array) -> Array:
    return apart(table_bids, block, policy).T


@functools.partial(jax.jit, static_argnums=1)
def _gather(leaf: Array, mesh: Mesh) -> Array:
    return devices.gathered(mesh, lambda whole: whole, leaf)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _join(rows: Array, num_episodes: int, mesh: Mesh | None) -> Array:
    """[..., block, episode, round] to [..., N, H]."""

    def join(rows: Array) -> Array:
        return rows.reshape(*rows.shape[:-3], -1, rows.shape[-1])[..., :num_episodes, :]

    return devices.gathered(mesh, join, rows)


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _unpack(leaf: Array, axis: int, num_episodes: int, mesh: Mesh | None) -> Array:
    return devices.gathered(mesh, lambda whole: _by_episode(whole, axis, num_episodes), leaf)


def _by_episode(leaf: Any, axis: int, num_episodes: int) -> Any:
    """Of a NumPy or a JAX array that has its blocks on `axis`, and their episodes on the last."""
    rows = leaf.swapaxes(axis + 1, -1)
    rows = rows.reshape(*rows.shape[:axis], -1, *rows.shape[axis + 2 :])
    return rows[(slice(None),) * axis + (slice(num_episodes),)]
