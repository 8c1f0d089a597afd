"""Algorithm 2 of the paper."""

import math
from dataclasses import KW_ONLY, field
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, UInt32

from ib_jax._core import checks
from ib_jax._core.blocks import MAX_WIDTH, Block, pack_wins
from ib_jax._core.memory import check_fits
from ib_jax._core.numerics import power_of_two
from ib_jax._core.record import STATIC, Record, assign
from ib_jax._core.schedule import Blocks, compiled, fold
from ib_jax.auctions import wins
from ib_jax.episodes import Episodes
from ib_jax.estimators.pamm.contrasts import half_counts, watched
from ib_jax.estimators.pamm.history_match import history_contrasts
from ib_jax.estimators.pamm.solve import check_on_the_round, exponential_beta
from ib_jax.learners.base import BlockLearner, Source
from ib_jax.learners.seen_prices import SeenPrices, break_even
from ib_jax.model import Campaign
from ib_jax.planning.plan import plan

_COUNT_BITS = 15
_MAX_COUNT = 2**_COUNT_BITS - 1


class PammUcbState(Record):
    """Exact matching needs every history, so this grows with the number of episodes."""

    seen: Array
    dropped: Array
    wins: Array  # [H, H], the paper's n_h(l)
    attempts: Array  # [H, H], episodes spent exploring each cell
    prices: SeenPrices
    rounds: Array  # [H, room], in bits from the lowest: won, observed, the two halves' counts


class PammUcb(BlockLearner):
    """Explore each cell, then plan on PAMM's estimate plus a confidence width.

    Attributes:
        campaign: `model.campaign`.
        num_episodes: The paper's T.
        bids: A grid to plan on, as in `ib.plan`. The default is any bid.
        bonus: The width is bonus * max_beta * sqrt(log(T / delta) / wins); the paper's C_2.
        explore: A cell is explored until it has explore * log(4 T / delta) wins; 1 / C_0.
        delta: The probability with which the confidence region may fail.
        max_beta: Estimates are clipped to [0, max_beta], and an undefined one is half of it.
            The default is max_bid / value, which is the paper's 1 in the paper's units.
        patience: Even the highest bid may lose, so a cell is given up after this many times the
            wins that it needs.
        batched: Replan in growing batches. If false, replan after each episode, as in the paper.
    """

    _: KW_ONLY
    bonus: Any = 0.1
    explore: Any = 1.0
    delta: Any = 0.05
    max_beta: Any = None
    patience: Any = 20.0
    batched: bool = field(default=True, metadata=STATIC)

    _adds_up: ClassVar = False
    _dropped_because: ClassVar = (
        f"PammUcb also holds at most {_MAX_COUNT:,} in half a round and, under jit, only its "
        "num_episodes episodes."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        scale = break_even(self.campaign) if self.max_beta is None else self.max_beta
        assign(
            self,
            bonus=checks.number("bonus", self.bonus, at_least=0),
            explore=checks.number("explore", self.explore, at_least=0),
            delta=checks.number("delta", self.delta, above=0, at_most=1),
            max_beta=checks.number("max_beta", scale, above=0),
            patience=checks.number("patience", self.patience, at_least=1),
        )

    @classmethod
    def from_theorem(
        cls,
        campaign: Campaign,
        num_episodes: int,
        *,
        c0: float = 0.1,
        bernstein: float = 1.0,
        max_conversions: float = 1.0,
        **options: Any,
    ) -> "PammUcb":
        """With Theorem 1's constants, from its c_0, c' and C_T. They explore far too much."""
        for name, value in (
            ("c0", c0),
            ("bernstein", bernstein),
            ("max_conversions", max_conversions),
        ):
            checks.number(name, value, above=0)
        bonus = 8 * max_conversions * math.sqrt(2 / (bernstein * c0))
        explore = 2 / (bernstein * c0)
        theorem: dict[str, Any] = {"bonus": bonus, "explore": explore, "max_beta": 1.0}
        return cls(campaign, num_episodes, **theorem | options)

    def init(self) -> PammUcbState:
        """The state before any episode."""
        horizon = self.campaign.horizon
        check_fits(
            16 * horizon * self.num_episodes,
            f"num_episodes: PammUcb keeps every episode, and keeping {self.num_episodes:,}",
            "Use LikelihoodUcb, whose state has a fixed size.",
        )
        none, table = jnp.zeros((), jnp.int32), jnp.zeros((horizon, horizon), jnp.int32)
        rounds = jnp.zeros((horizon, self.num_episodes + MAX_WIDTH), jnp.uint32)
        return PammUcbState(none, none, table, table, SeenPrices.empty(horizon), rounds)

    def _room_for(self, state: PammUcbState, more: int) -> PammUcbState:
        room = state.rounds.shape[1] - MAX_WIDTH
        if checks.is_traced(state.seen) or int(state.seen) + more <= room:
            return state
        extra = power_of_two(int(state.seen) + more) - room
        return state.replace(rounds=jnp.pad(state.rounds, ((0, 0), (0, extra))))

    def _check(self, episodes: Episodes) -> None:
        check_on_the_round(episodes)

    def _take(self, state: PammUcbState, blocks: Blocks, source: Source) -> Any:
        return _take(self, state, blocks, source)

    def _exploration(self, state: PammUcbState) -> tuple[Array, Array]:
        """The first cell that needs exploring, and the episodes that it is sure to need (or 0)."""
        needed = jnp.ceil(self.explore * jnp.log(4.0 * self.num_episodes / self.delta))
        won, tried = (x.astype(needed.dtype) for x in (state.wins, state.attempts))
        left = jnp.minimum(needed - won, jnp.ceil(self.patience * needed) - tried)
        left = jnp.tril(jnp.clip(left, 0, 2.0**30)).astype(jnp.int32).ravel()
        cell = jnp.argmax(left > 0)
        return cell, left[cell]

    def _batch(self, state: PammUcbState, policy: Array, offered: Array) -> Array:
        left = self._exploration(state)[1]
        return jnp.minimum(offered, jnp.where(left > 0, left, offered if self.batched else 1))

    def _exploring_bids(self, cell: Array) -> Float[Array, "round 1"]:
        """The highest bid in the cell's round and in the round of the win before it."""
        h, gap = jnp.divmod(cell, self.campaign.horizon)
        rounds = jnp.arange(self.campaign.horizon, dtype=cell.dtype)
        return jnp.where((rounds == h) | (rounds == h - gap - 1), self.campaign.max_bid, 0)[:, None]

    def _bids(self, state: PammUcbState) -> Array:
        cell, left = self._exploration(state)

        def explore() -> Array:
            return jnp.tril(jnp.tile(self._exploring_bids(cell), (1, self.campaign.horizon)))

        def exploit() -> Array:
            beta = _estimate(state.rounds, state.seen)
            beta = jnp.where(
                jnp.isfinite(beta), jnp.clip(beta, 0, self.max_beta), self.max_beta / 2
            )
            width = jnp.sqrt(
                jnp.log(self.num_episodes / self.delta)
                / jnp.maximum(state.wins, 1).astype(beta.dtype)
            )
            optimistic = beta + self.bonus * self.max_beta * width
            return plan(state.prices.model(self.campaign, optimistic, state.seen), self.bids).policy

        return lax.cond(left > 0, explore, exploit)


class _Digest(NamedTuple):
    size: Int[Array, "*block"]
    dropped: Int[Array, "*block"]
    attempts: Int[Array, "*block"]
    wins: Int[Array, "*block round gap"]
    hob: Float[Array, "*block round episode"]
    offered: Bool[Array, "*block round episode"]
    rounds: UInt32[Array, "*block round episode"]


@compiled
def _take(learner: PammUcb, state: PammUcbState, blocks: Blocks, source: Source) -> PammUcbState:
    return fold(_digest, _absorb, blocks, state, learner, source, learner._exploration(state))


def _digest(item: Any, learner: PammUcb, source: Source, exploring: tuple[Array, Array]) -> _Digest:
    block, (cell, left) = source(item), exploring
    assert block.hob is not None
    counts = half_counts(block)
    first, second = jnp.minimum(counts, _MAX_COUNT).astype(jnp.uint32)
    flags = block.won.astype(jnp.uint32) + 2 * watched(block).astype(jnp.uint32)
    dropped = block.dropped + jnp.maximum(counts - _MAX_COUNT, 0).sum(dtype=jnp.int32)
    # Episodes that some other policy played were no attempt at this cell.
    bids = learner._exploring_bids(cell)
    would_win = block.placed & wins(learner.campaign.auction, bids, block.hob, block.rounds)
    tried = (left > 0) & jnp.all((would_win == block.won) | (block.hob == bids))
    rounds = flags | first << 2 | second << 2 + _COUNT_BITS
    attempts = jnp.where(tried, block.size, 0)
    return _Digest(block.size, dropped, attempts, block.wins(), block.hob, block.contested, rounds)


def _absorb(digests: _Digest, state: PammUcbState, learner: PammUcb, _: Any, exploring: Any) -> Any:
    def side_by_side(rows: Array) -> Array:
        return jnp.swapaxes(rows, 0, 1).reshape(len(state.wins), -1)

    size, room = digests.size, state.rounds.shape[1]
    total, lane = (
        size.sum(dtype=jnp.int32),
        jnp.arange(digests.hob.shape[-1], dtype=jnp.int32)[None],
    )
    column = (state.seen + jnp.cumsum(size, dtype=jnp.int32) - size)[:, None] + lane
    column = jnp.where(lane < size[:, None], column, room).ravel()
    attempts = state.attempts.ravel().at[exploring[0]].add(digests.attempts.sum(dtype=jnp.int32))
    excess = jnp.clip(state.seen + total - (room - MAX_WIDTH), 0, total)
    return PammUcbState(
        seen=state.seen + total,
        dropped=state.dropped + digests.dropped.sum(dtype=jnp.int32) + excess,
        wins=state.wins + digests.wins.sum(axis=0, dtype=jnp.int32),
        attempts=attempts.reshape(state.wins.shape),
        prices=state.prices.add(
            learner.campaign, *map(side_by_side, (digests.hob, digests.offered))
        ),
        rounds=state.rounds.at[:, column].set(side_by_side(digests.rounds), mode="drop"),
    )


def _estimate(rounds: Array, seen: Array) -> Array:
    """Algorithm 1 on the episodes so far, reading no more than eight times as many as there are."""
    sizes = [rounds.shape[1]]
    while sizes[-1] > 4 * MAX_WIDTH and len(sizes) < 4:
        sizes.append(sizes[-1] // 8)
    branches = [lambda rounds, size=size: _algorithm_1(rounds[:, :size]) for size in sizes]
    return lax.switch(jnp.sum(seen <= jnp.array(sizes[1:], jnp.int32)), branches, rounds)


def _algorithm_1(rounds: UInt32[Array, "round episode"]) -> Float[Array, "round gap"]:
    horizon, dtype = len(rounds), checks.float_type()
    rounds = jnp.pad(rounds, ((0, 0), (0, -rounds.shape[1] % MAX_WIDTH)))
    rounds = jnp.swapaxes(rounds.reshape(horizon, -1, MAX_WIDTH), 0, 1)
    none = jnp.zeros(len(rounds), jnp.int32)
    blocks = Block(
        horizon,
        number=none,
        size=none + MAX_WIDTH,
        win_bits=pack_wins(rounds & 1 > 0),
        owner=jnp.zeros((len(rounds), 1, 1), jnp.int16),
        time=jnp.full((len(rounds), 1, 1), np.inf, dtype),
        pages=none,
        until=1 + (rounds >> 1 & 1).sum(axis=1).astype(dtype),
        dropped=none,
    )
    counts = jnp.stack([rounds >> 2 & _MAX_COUNT, rounds >> 2 + _COUNT_BITS], axis=1)
    sums = history_contrasts(Blocks.of(blocks), counts.astype(jnp.int16))
    return exponential_beta(sums.first / sums.weight, sums.second / sums.weight)
