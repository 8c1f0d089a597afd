"""Streaming likelihood updates, shrinkage and optimism."""

from dataclasses import KW_ONLY
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from ib_jax._core import checks
from ib_jax._core.blocks import Block, on_gathered
from ib_jax._core.compile import tuned_jit
from ib_jax._core.numerics import ratio
from ib_jax._core.record import Record, assign
from ib_jax.estimators.likelihood.streaming_em import Batch, Tallies, add_batch, e_step
from ib_jax.estimators.shrinkage import shrink
from ib_jax.learners.base import BlockLearner
from ib_jax.learners.seen_prices import SeenPrices, break_even, offered_prices
from ib_jax.planning.evaluate import outcomes
from ib_jax.planning.plan import plan

# Episode t weighs t ** _FORGET. So guesses made from little data fade, and a cell that was dropped
# on bad luck is doubted again. The variance grows by (1 + f)**2 / (1 + 2 f), which is 6%.
_FORGET = 0.3
_WARM_UP = 12


class LikelihoodUcbState(Record):
    """Its size depends on H alone.

    Attributes:
        beta, beta_se: [H, H], the shrunk estimates and their posterior standard deviations.
        rate: [H], the exponential delays' rates.
        organic_rate: Conversions per round with no ad.
        seen: The episodes so far.
        dropped: Conversions that a full buffer lost, or that nothing can have caused.
    """

    beta: Array
    beta_se: Array
    rate: Array
    organic_rate: Array
    seen: Array
    settled: Array  # The episodes in `tallies`; the rest are in `pending`.
    dropped: Array
    prices: SeenPrices
    tallies: Tallies
    pending: Batch

    @property
    def _guesses(self) -> tuple[Array, Array, Array]:
        # A guess of 0 would never be credited with a conversion, and so never recover.
        return jnp.maximum(self.beta, self.beta_se / 4), self.rate, self.organic_rate


class LikelihoodUcb(BlockLearner):
    """The learner to use. It needs no tuning, and its delays are exponential.

    Attributes:
        campaign: `model.campaign`.
        num_episodes: How many episodes are planned. It may see more.
        bids: A grid to plan on, as in `ib.plan`. The default is any bid.
        optimism: Bid as if beta were above its estimate by optimism * sqrt(log(1 + episodes /
            wins)) standard deviations: about a half in a busy cell, and more in a neglected one.
    """

    _: KW_ONLY
    optimism: Any = 0.45

    _dropped_because: ClassVar = (
        "If they come before any win they are organic, which needs a finite observed_until."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        assign(self, optimism=checks.number("optimism", self.optimism, at_least=0))

    def init(self) -> LikelihoodUcbState:
        """The state before any episode."""
        return _init(self)

    def _take(self, state: LikelihoodUcbState, blocks: Block, mesh: Mesh | None) -> Any:
        return _absorb_all(self, state, blocks, mesh)

    def _bids(self, state: LikelihoodUcbState) -> Array:
        neglect = jnp.log1p(state.seen / (state.tallies.beta.exposure + 1))
        optimistic = state.beta + self.optimism * jnp.sqrt(neglect) * state.beta_se
        return plan(state.prices.model(self.campaign, optimistic, state.seen), self.bids).policy

    def _batch(self, state: LikelihoodUcbState, policy: Array, offered: Array) -> Array:
        """Stop early once a little-known cell has been tried enough to correct a hopeful bid."""
        model = state.prices.model(self.campaign, state.beta, state.seen)
        enough = 2 * state.tallies.beta.exposure + 20
        size = jnp.min(enough / jnp.maximum(outcomes(model, policy).win_probability, 1e-9))
        return jnp.clip(jnp.minimum(size, 2.0**30).astype(jnp.int32), offered // 64 + 1, offered)

    def _digest(self, state: LikelihoodUcbState, block: Block) -> tuple[Any, ...]:
        batch, causeless = e_step(block, *state._guesses)
        return block.size, block.dropped + causeless, offered_prices(block), batch

    def _absorb(self, state: LikelihoodUcbState, digest: tuple[Any, ...]) -> LikelihoodUcbState:
        size, dropped, hob, sums = digest
        return state.replace(
            seen=state.seen + size,
            dropped=state.dropped + dropped,
            prices=state.prices.add(self.campaign, hob),
            pending=jax.tree.map(jnp.add, state.pending, sums),
        )

    def _settle(self, state: LikelihoodUcbState) -> LikelihoodUcbState:
        kept = ratio(state.settled.astype(state.beta.dtype), state.seen) ** _FORGET
        tallies = add_batch(state.tallies, kept, state.pending, *state._guesses)
        cells, organic, lag = tallies.beta, tallies.organic, tallies.lag
        # Corrections can overshoot on little data, so a total keeps half of its plain credit.
        # The one extra conversion is imagined, from wins that break even.
        caused = jnp.maximum(cells.amount.sum(), tallies.sureness.exposure.sum() / 2) + 1
        level = caused / (cells.exposure.sum() + 1 / break_even(self.campaign))
        beta, beta_se = shrink(
            ratio(cells.amount, cells.exposure), tallies.effective_exposure(), level
        )
        # A round with few conversions borrows the others' delay.
        pooled = (jnp.maximum(lag.amount.sum(), 0) + 1) / (lag.exposure.sum() + 1)
        rate = (lag.exposure + 20) / (jnp.maximum(lag.amount, 0) + 20 * pooled)
        organic_rate = ratio(
            jnp.maximum(organic.amount, 0) + 0.5, organic.exposure, state.organic_rate
        )
        return state.replace(
            beta=jnp.tril(beta),
            beta_se=jnp.tril(beta_se),
            rate=rate,
            organic_rate=organic_rate,
            settled=state.seen,
            tallies=tallies,
            pending=jax.tree.map(jnp.zeros_like, state.pending),
        )


@jax.jit
def _init(learner: LikelihoodUcb) -> LikelihoodUcbState:
    horizon, guess = learner.campaign.horizon, break_even(learner.campaign)

    table = jnp.tril(jnp.full((horizon, horizon), guess / 2))
    zero, rate = jnp.zeros((), jnp.int32), jnp.ones(horizon, guess.dtype)
    prices = SeenPrices.empty(horizon)
    sums = Tallies.empty(horizon, guess.dtype), Batch.empty(horizon, guess.dtype)
    return LikelihoodUcbState(table, table, rate, guess / 10, zero, zero, zero, prices, *sums)


@tuned_jit(3)
def _absorb_all(
    learner: LikelihoodUcb, state: LikelihoodUcbState, blocks: Block, mesh: Mesh | None
) -> Any:
    """Take a batch of any size in steps no larger than a quarter of what came before."""

    def run(blocks: Block, learner: LikelihoodUcb, start: LikelihoodUcbState) -> LikelihoodUcbState:
        last = jnp.sum(blocks.size > 0, dtype=jnp.int32) - 1

        def step(i: Array, state: LikelihoodUcbState) -> LikelihoodUcbState:
            block = jax.tree.map(lambda leaf: leaf[jnp.maximum(i, 0)], blocks)
            state = learner._absorb(state, learner._digest(state, block))
            due = (i < 0) | (i == last) | (state.seen - state.settled >= state.settled // 4)
            state = lax.cond(due, learner._settle, lambda state: state, state)
            guesses = {
                name: getattr(state, name) for name in ("beta", "beta_se", "rate", "organic_rate")
            }
            return lax.cond(i < 0, lambda: start.replace(**guesses), lambda: state)

        # A first block that outweighs the past is rehearsed, to improve the guesses that share it.
        first = jnp.where(blocks.size[0] > start.seen, -_WARM_UP, 0).astype(jnp.int32)
        return lax.fori_loop(first, last + 1, step, start)

    return on_gathered(mesh, run, blocks, learner, state)
