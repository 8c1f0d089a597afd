"""Streaming likelihood updates, shrinkage and optimism."""

from dataclasses import KW_ONLY
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int

from ib_jax._core import checks
from ib_jax._core.blocks import Block
from ib_jax._core.numerics import ratio
from ib_jax._core.record import Record, assign
from ib_jax._core.schedule import Blocks, Highest, add_up, loop, merge, program
from ib_jax._core.xla import tuned_jit
from ib_jax.estimators.likelihood.streaming_em import Batch, Tallies, add_batch, e_step
from ib_jax.estimators.shrinkage import shrink
from ib_jax.learners.base import STORED, BlockLearner, Source
from ib_jax.learners.seen_prices import SeenPrices, break_even
from ib_jax.model import Campaign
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


def _estimates(state: LikelihoodUcbState) -> tuple[Array, ...]:
    return state.beta, state.beta_se, state.rate, state.organic_rate


def _guesses(
    beta: Array, beta_se: Array, rate: Array, organic: Array
) -> tuple[Array, Array, Array]:
    # A guess of 0 would never be credited with a conversion, and so never recover.
    return jnp.maximum(beta, beta_se / 4), rate, organic


class _Digest(NamedTuple):
    seen: Int[Array, ""]
    dropped: Int[Array, ""]
    counts: Int[Array, "round bin"]
    highest: Highest
    batch: Batch

    @classmethod
    def zero(cls, _: Any, __: Source, campaign: Campaign, *___: Any) -> "_Digest":
        prices, none = SeenPrices.empty(campaign.horizon), jnp.int32(0)
        batch = Batch.empty(campaign.horizon, prices.highest.dtype)
        return cls(none, none, prices.counts, Highest(prices.highest), batch)

    def add(
        self, item: Any, source: Source, campaign: Campaign, estimates: Any, first: Array
    ) -> "_Digest":
        block = source(item)
        assert block.hob is not None
        place = block.number - first
        batch, causeless = e_step(block, (place < 4) | (place % 8 == 0), *_guesses(*estimates))
        prices = SeenPrices(self.counts, self.highest.value).add(
            campaign, block.hob, block.contested
        )
        counts = self.seen + block.size, self.dropped + block.dropped + causeless, prices.counts
        return _Digest(*counts, Highest(prices.highest), merge(self.batch, batch))


@tuned_jit
def _absorb(state: LikelihoodUcbState, digest: _Digest) -> LikelihoodUcbState:
    highest = jnp.maximum(state.prices.highest, digest.highest.value)
    return state.replace(
        seen=state.seen + digest.seen,
        dropped=state.dropped + digest.dropped,
        prices=SeenPrices(state.prices.counts + digest.counts, highest),
        pending=merge(state.pending, digest.batch),
    )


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

    _adds_up: ClassVar = True
    _dropped_because: ClassVar = (
        "If they come before any win they are organic, which needs a finite observed_until."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        assign(self, optimism=checks.number("optimism", self.optimism, at_least=0))

    def init(self) -> LikelihoodUcbState:
        """The state before any episode."""
        return _init(self)

    def _take(self, state: LikelihoodUcbState, blocks: Blocks, source: Source) -> Any:
        shared = source, self.campaign, _estimates(state), blocks.first
        return _absorb(state, add_up(_Digest.add, blocks, *shared, zero=_Digest.zero))

    def _update(self, state: LikelihoodUcbState, stored: Block) -> LikelihoodUcbState:
        return _update(self, state, stored)

    def _bids(self, state: LikelihoodUcbState) -> Array:
        neglect = jnp.log1p(state.seen.astype(state.beta.dtype) / (state.tallies.beta.exposure + 1))
        optimistic = state.beta + self.optimism * jnp.sqrt(neglect) * state.beta_se
        return plan(state.prices.model(self.campaign, optimistic, state.seen), self.bids).policy

    def _batch(self, state: LikelihoodUcbState, policy: Array, offered: Array) -> Array:
        """Stop early once a little-known cell has been tried enough to correct a hopeful bid."""
        model = state.prices.model(self.campaign, state.beta, state.seen)
        enough = 2 * state.tallies.beta.exposure + 20
        size = jnp.min(enough / jnp.maximum(outcomes(model, policy).win_probability, 1e-9))
        return jnp.clip(jnp.minimum(size, 2.0**30).astype(jnp.int32), offered // 64 + 1, offered)

    def _settle(self, state: LikelihoodUcbState) -> LikelihoodUcbState:
        kept = ratio(*(x.astype(state.beta.dtype) for x in (state.settled, state.seen))) ** _FORGET
        tallies = add_batch(state.tallies, kept, state.pending, *_guesses(*_estimates(state)))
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


class _Step(NamedTuple):
    first: Int[Array, ""]  # The next block. Negative ones are rehearsals of the first.
    blocks: Int[Array, ""]
    state: LikelihoodUcbState


@program
def _update(learner: LikelihoodUcb, start: LikelihoodUcbState, stored: Block) -> LikelihoodUcbState:
    """Take a batch of any size in steps no larger than a quarter of what came before."""
    stored, first = _first_step(start, stored)

    def take(step: _Step) -> _Step:
        blocks = Blocks(stored, len(stored.size), None, _at_least_0(step.first), step.blocks)
        return _next_step(
            learner, start, stored.size, step, learner._take(step.state, blocks, STORED)
        )

    return loop(lambda step: step.blocks > 0, take, first).state


_at_least_0 = jax.jit(lambda x: jnp.maximum(x, 0))


@tuned_jit
def _first_step(start: LikelihoodUcbState, stored: Block) -> tuple[Block, _Step]:
    # A first block that outweighs the past is rehearsed, to improve the guesses that share it.
    first = jnp.where(stored.size[0] > start.seen, np.int32(-_WARM_UP), 0)
    numbered = stored.replace(number=jnp.arange(len(stored.size), dtype=jnp.int32))
    return numbered, _step(first, start, stored.size)


@tuned_jit
def _next_step(
    learner: LikelihoodUcb, start: LikelihoodUcbState, sizes: Array, last: _Step, state: Any
) -> _Step:
    state = learner._settle(state)
    guesses = {name: getattr(state, name) for name in ("beta", "beta_se", "rate", "organic_rate")}
    state = jax.tree.map(
        lambda a, b: jnp.where(last.first < 0, a, b), start.replace(**guesses), state
    )
    return _step(last.first + last.blocks, state, sizes)


def _step(first: Array, state: LikelihoodUcbState, sizes: Int[Array, " block"]) -> _Step:
    wanted = jnp.where(
        first < 0, 1, jnp.maximum(-(-(state.settled // 4) // jnp.maximum(sizes[0], 1)), 1)
    )
    return _Step(first, jnp.minimum(wanted, jnp.sum(sizes > 0, dtype=jnp.int32) - first), state)
