"""Algorithm 2 of the paper."""

import math
from dataclasses import KW_ONLY, field
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from ib_jax._core import checks
from ib_jax._core.blocks import MAX_WIDTH, Block, on_gathered
from ib_jax._core.compile import tuned_jit
from ib_jax._core.memory import check_fits
from ib_jax._core.numerics import add_at, power_of_two
from ib_jax._core.record import STATIC, Record, assign
from ib_jax.episodes import Episodes
from ib_jax.estimators.pamm.contrasts import half_counts, watched
from ib_jax.estimators.pamm.history_match import split
from ib_jax.estimators.pamm.solve import check_on_the_round, exponential_beta
from ib_jax.learners.base import BlockLearner
from ib_jax.learners.seen_prices import SeenPrices, break_even, offered_prices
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
        return cls(campaign, num_episodes, bonus=bonus, explore=explore, max_beta=1.0, **options)

    def init(self) -> PammUcbState:
        """The state before any episode."""
        horizon = self.campaign.horizon
        check_fits(
            8 * horizon * self.num_episodes,
            f"num_episodes: PammUcb keeps every episode, and keeping {self.num_episodes:,}",
            "Use LikelihoodUcb, whose state has a fixed size.",
        )
        # Separate arrays, because a run donates each to the next step.
        seen, dropped = (jnp.zeros((), jnp.int32) for _ in range(2))
        wins, attempts = (jnp.zeros((horizon, horizon), jnp.int32) for _ in range(2))
        rounds = jnp.zeros((horizon, self.num_episodes + MAX_WIDTH), jnp.uint32)
        return PammUcbState(seen, dropped, wins, attempts, SeenPrices.empty(horizon), rounds)

    def _room_for(self, state: PammUcbState, more: int) -> PammUcbState:
        room = state.rounds.shape[1] - MAX_WIDTH
        if checks.is_traced(state.seen) or int(state.seen) + more <= room:
            return state
        extra = power_of_two(int(state.seen) + more) - room
        return state.replace(rounds=jnp.pad(state.rounds, ((0, 0), (0, extra))))

    def _check(self, episodes: Episodes) -> None:
        check_on_the_round(episodes)

    def _take(self, state: PammUcbState, blocks: Block, mesh: Mesh | None) -> Any:
        return _absorb_all(self, state, blocks, mesh)

    def _exploration(self, state: PammUcbState) -> tuple[Array, Array]:
        """The first cell that needs exploring, and the episodes that it is sure to need (or 0)."""
        needed = jnp.ceil(self.explore * jnp.log(4.0 * self.num_episodes / self.delta))
        left = jnp.minimum(needed - state.wins, jnp.ceil(self.patience * needed) - state.attempts)
        left = jnp.tril(jnp.clip(left, 0, 2.0**30)).astype(jnp.int32).ravel()
        cell = jnp.argmax(left > 0)
        return cell, left[cell]

    def _batch(self, state: PammUcbState, policy: Array, offered: Array) -> Array:
        left = self._exploration(state)[1]
        return jnp.minimum(offered, jnp.where(left > 0, left, offered if self.batched else 1))

    def _bids(self, state: PammUcbState) -> Array:
        cell, left = self._exploration(state)
        horizon = self.campaign.horizon

        def explore() -> Array:
            h, gap = jnp.divmod(cell, horizon)
            rounds = jnp.arange(horizon)
            bids = jnp.where((rounds == h) | (rounds == h - gap - 1), self.campaign.max_bid, 0)
            return jnp.tril(jnp.tile(bids[:, None], (1, horizon)))

        def exploit() -> Array:
            beta = _estimate(state.rounds, state.seen)
            beta = jnp.where(
                jnp.isfinite(beta), jnp.clip(beta, 0, self.max_beta), self.max_beta / 2
            )
            width = jnp.sqrt(jnp.log(self.num_episodes / self.delta) / jnp.maximum(state.wins, 1))
            optimistic = beta + self.bonus * self.max_beta * width
            return plan(state.prices.model(self.campaign, optimistic, state.seen), self.bids).policy

        return lax.cond(left > 0, explore, exploit)

    def _digest(self, state: PammUcbState, block: Block) -> tuple[Array, ...]:
        counts = half_counts(block)
        first, second = jnp.minimum(counts, _MAX_COUNT).astype(jnp.uint32)
        flags = (block.won + 2 * watched(block)).astype(jnp.uint32)
        wins = add_at(
            jnp.zeros(state.wins.size, jnp.int32), block.cells(), block.won.astype(jnp.int32)
        )
        dropped = block.dropped + jnp.maximum(counts - _MAX_COUNT, 0).sum(dtype=jnp.int32)
        rounds = flags | first << 2 | second << 2 + _COUNT_BITS
        return block.size, dropped, wins.reshape(state.wins.shape), offered_prices(block), rounds

    def _absorb(self, state: PammUcbState, digest: tuple[Array, ...]) -> PammUcbState:
        size, dropped, wins, hob, rounds = digest
        cell, left = self._exploration(state)
        attempts = state.attempts.ravel().at[cell].add(jnp.where(left > 0, size, 0))
        excess = jnp.clip(state.seen + size - (state.rounds.shape[1] - MAX_WIDTH), 0, size)
        return PammUcbState(
            seen=state.seen + size,
            dropped=state.dropped + dropped + excess,
            wins=state.wins + wins,
            attempts=attempts.reshape(wins.shape),
            prices=state.prices.add(self.campaign, hob),
            rounds=lax.dynamic_update_slice_in_dim(state.rounds, rounds, state.seen, axis=1),
        )


@tuned_jit(3)
def _absorb_all(learner: PammUcb, state: PammUcbState, blocks: Block, mesh: Mesh | None) -> Any:
    def run(blocks: Block, learner: PammUcb, state: PammUcbState) -> PammUcbState:
        def step(state: PammUcbState, block: Block) -> tuple[PammUcbState, None]:
            return learner._absorb(state, learner._digest(state, block)), None

        return lax.scan(step, state, blocks)[0]

    return on_gathered(mesh, run, blocks, learner, state)


def _estimate(rounds: Array, seen: Array) -> Array:
    """Algorithm 1 on the episodes so far, reading no more than eight times as many as there are."""
    sizes = [rounds.shape[1]]
    while sizes[-1] > 4 * MAX_WIDTH and len(sizes) < 4:
        sizes.append(sizes[-1] // 8)
    branches = [lambda rounds, size=size: _algorithm_1(rounds[:, :size]) for size in sizes]
    return lax.switch(jnp.sum(seen <= jnp.array(sizes[1:], jnp.int32)), branches, rounds)


def _algorithm_1(rounds: Array) -> Array:
    horizon, size = rounds.shape
    # Sums by run of episodes first, since float32 cannot add millions of terms one by one.
    runs = horizon * (jnp.arange(size, dtype=jnp.int32) // MAX_WIDTH)

    def one_round(carry: tuple[Array, Array], bits: Array) -> tuple[Any, Array]:
        group, gap = carry
        won = bits & 1 > 0
        group, residual = split(group, won, bits & 2 > 0)
        terms = won, bits >> 2 & _MAX_COUNT, bits >> 2 + _COUNT_BITS
        zero = jnp.zeros(horizon * (size // MAX_WIDTH + 1), residual.dtype)
        weight, first, second = (
            add_at(zero, runs + gap, residual * term).reshape(-1, horizon).sum(axis=0)
            for term in terms
        )
        beta = exponential_beta(first / weight, second / weight)
        return (group, jnp.where(won, 0, gap + 1)), beta

    return lax.scan(one_round, (jnp.zeros(size, jnp.int32),) * 2, rounds)[1]
