"""Streaming estimates for any delay, smoothing and optimism."""

from dataclasses import KW_ONLY
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ib_jax._core import checks
from ib_jax._core.blocks import Block
from ib_jax._core.features import check_independent
from ib_jax._core.numerics import ratio
from ib_jax._core.record import Record, assign, unchecked
from ib_jax._core.schedule import Blocks, Highest, add_up, loop, merge, program
from ib_jax._core.xla import dot, light_jit
from ib_jax.episodes import Episodes
from ib_jax.estimators.streaming.small import along, quadratic
from ib_jax.estimators.streaming.solve import Fit, Kinds, solve
from ib_jax.estimators.streaming.sums import Guess, Sums, block_sums
from ib_jax.learners.base import STORED, BlockLearner, Source, settle
from ib_jax.learners.price_slope import SlopeSums, as_average, audience
from ib_jax.learners.seen_prices import SeenPrices, break_even
from ib_jax.model import Campaign, Model
from ib_jax.planning.evaluate import outcomes
from ib_jax.planning.kinds import each_kind
from ib_jax.planning.plan import plan

# Episode t weighs t ** _FORGET. So guesses made from little data fade, and a cell that was dropped
# on bad luck is doubted again. The variance grows by (1 + f)**2 / (1 + 2 f), which is 6%.
_FORGET = 0.3
_FIRST_STEP = 64


class LikelihoodUcbState(Record):
    """Its size depends on H and the number of features alone.

    Attributes:
        beta, beta_se: [H, H], or [d, H, H] with features: the smoothed estimates and their
            posterior standard deviations.
        rate: [H], the rates of the exponential delays nearest to those found. Time is counted in
            whole rounds, so rates above 5 look alike.
        organic_rate: Conversions per round with no ad; [d] with features.
        seen: The episodes so far.
        dropped: Conversions that a full buffer lost, or that nothing can have caused.
    """

    beta: Array
    beta_se: Array
    rate: Array
    organic_rate: Array
    seen: Array
    dropped: Array
    fit: Fit
    prices: SeenPrices
    slope: Array | None
    slope_sums: SlopeSums | None


class _Reader(NamedTuple):
    """What reading a block takes."""

    source: Source
    campaign: Campaign
    guess: Guess
    slope: Float[Array, " feature"] | None
    span: Int[Array, "2"] | None  # The places to read, counted through the blocks. None is all.


class _Digest(NamedTuple):
    seen: Int[Array, ""]
    dropped: Int[Array, ""]
    counts: Int[Array, "round bin"]
    highest: Highest
    slope_sums: SlopeSums | None
    sums: Sums

    @classmethod
    def zero(cls, _: Any, reader: _Reader) -> "_Digest":
        (prices, slope_sums), none = _no_prices(reader.campaign), jnp.int32(0)
        highest = Highest(prices.highest)
        return cls(none, none, prices.counts, highest, slope_sums, Sums.empty(reader.guess))

    def add(self, item: Any, reader: _Reader) -> "_Digest":
        block, campaign = reader.source(item), reader.campaign
        lanes, hob, slope_sums, kinds = block.real, block.hob, None, campaign.features
        assert hob is not None
        if reader.span is not None:
            place = block.number * block.width + jnp.arange(block.width, dtype=jnp.int32)
            lanes &= (place >= reader.span[0]) & (place < reader.span[1])
        offered = block.contested & lanes[None]
        if reader.slope is not None:
            assert block.features is not None
            more = SlopeSums.of(kinds, block.features, hob / campaign.max_bid.max(), offered)
            slope_sums = merge(self.slope_sums, more)
            hob = as_average(kinds, reader.slope, block.features, hob)
        prices = SeenPrices(self.counts, self.highest.value).add(campaign, hob, offered)
        sums, causeless = block_sums(block, lanes, reader.guess)
        return _Digest(
            seen=self.seen + lanes.sum(dtype=jnp.int32),
            dropped=self.dropped + jnp.where(lanes[0], block.dropped, 0) + causeless,
            counts=prices.counts,
            highest=Highest(prices.highest),
            slope_sums=slope_sums,
            sums=merge(self.sums, sums),
        )


class LikelihoodUcb(BlockLearner):
    """The learner to use. It needs no tuning, and delays may have any shape.

    If the campaign has features, its policy is [M, H, H]: a table for each kind of user.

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
        if self._kinds is not None and not checks.is_traced(self._kinds):
            kinds = np.asarray(self._kinds, np.float64)
            check_independent(kinds.T @ kinds, "kinds of user")

    def init(self) -> LikelihoodUcbState:
        """The state before any episode."""
        return _init(self.campaign)

    @property
    def _kinds(self) -> Kinds:
        return self.campaign.features

    def _check(self, episodes: Episodes) -> None:
        features = episodes._blocks.features
        found = 0 if features is None else features.shape[-2]
        if self._kinds is not None and found != self._kinds.shape[1]:
            raise ValueError(
                f"episodes: they have {found or 'no'} features, and the learner's campaign has "
                f"{self._kinds.shape[1]}. Pass features to from_events."
            )

    def _take(
        self, state: LikelihoodUcbState, blocks: Blocks, source: Source, span: Array | None = None
    ) -> tuple[LikelihoodUcbState, _Digest]:
        reader = _Reader(source, self.campaign, state.fit.guess, state.slope, span)
        return state, add_up(_Digest.add, blocks, reader, zero=_Digest.zero)

    def _settle(self, taken: tuple[LikelihoodUcbState, _Digest]) -> LikelihoodUcbState:
        (state, digest), kinds = taken, self._kinds
        seen = state.seen + digest.seen
        kept = ratio(*(x.astype(state.beta.dtype) for x in (state.seen, seen))) ** _FORGET
        sums = jax.tree.map(lambda old, new: kept * old + new, state.fit.sums, digest.sums)
        fit = solve(state.fit.replace(sums=sums), kinds, break_even(self.campaign))
        highest = jnp.maximum(state.prices.highest, digest.highest.value)
        slope_sums = merge(state.slope_sums, digest.slope_sums)
        return _state(
            fit,
            seen=seen,
            dropped=state.dropped + digest.dropped,
            prices=SeenPrices(state.prices.counts + digest.counts, highest),
            slope=None if kinds is None or slope_sums is None else slope_sums.slope(kinds),
            slope_sums=slope_sums,
        )

    def _update(self, state: LikelihoodUcbState, stored: Block) -> LikelihoodUcbState:
        return _update(self, state, stored)

    def _model(self, state: LikelihoodUcbState) -> Model:
        """It has the prices that were seen, and effects of 0."""
        kinds, slope = self._kinds, state.slope
        users = None if kinds is None or slope is None else audience(kinds, slope)
        return state.prices.model(self.campaign, jnp.zeros_like(state.beta), state.seen, users)

    def _bids(self, state: LikelihoodUcbState) -> Array:
        fit, dtype = state.fit, state.beta.dtype
        kinds = jnp.ones((1, 1), dtype) if self._kinds is None else self._kinds
        one = quadratic(kinds, dot(kinds.T, kinds) / len(kinds))[:, None, None]
        neglect = jnp.log1p(
            state.seen.astype(dtype) / (ratio(quadratic(kinds, fit.sums.wins), one) + 1)
        )
        bonus = self.optimism * jnp.sqrt(neglect * quadratic(kinds, fit.covariance))
        hoped = along(kinds, state.beta.reshape(-1, *bonus.shape[1:]), 0) + bonus

        def bids(model: Model, beta: Array) -> Array:
            return plan(unchecked(model, beta=beta), self.bids).policy

        return each_kind(bids, self._model(state), hoped[0] if self._kinds is None else hoped)

    def _batch(self, state: LikelihoodUcbState, policy: Array, offered: Array) -> Array:
        """Stop early once a little-known cell has been tried enough to correct a hopeful bid."""
        enough = 2 * quadratic(state.fit.guess.noise[None], state.fit.sums.wins)[0] + 20
        chance = outcomes(self._model(state), policy).win_probability
        size = jnp.min(enough / jnp.maximum(chance, 1e-9))
        return jnp.clip(jnp.minimum(size, 2.0**30).astype(jnp.int32), offered // 64 + 1, offered)


def _state(fit: Fit, **rest: Any) -> LikelihoodUcbState:
    guess, plain = fit.guess, fit.guess.constant is None
    errors = jnp.sqrt(jnp.diagonal(fit.covariance, 0, 2, 3))
    beta, beta_se = (jnp.tril(jnp.moveaxis(x, 2, 0)) for x in (guess.beta, errors))
    return LikelihoodUcbState(
        beta=beta[0] if plain else beta,
        beta_se=beta_se[0] if plain else beta_se,
        rate=fit.response.rate(),
        organic_rate=jnp.maximum(guess.organic[0, 0], 0) if plain else guess.organic[-1],
        fit=fit,
        **rest,
    )


def _no_prices(campaign: Campaign) -> tuple[SeenPrices, SlopeSums | None]:
    kinds, horizon = campaign.features, campaign.horizon
    sums = None if kinds is None else SlopeSums.empty(kinds, horizon)
    return SeenPrices.empty(horizon, kinds is not None), sums


@light_jit
def _init(campaign: Campaign) -> LikelihoodUcbState:
    level, kinds, none = break_even(campaign), campaign.features, jnp.zeros((), jnp.int32)
    fit = Fit.start(kinds, jnp.ones(campaign.horizon, level.dtype), level)
    prices, sums = _no_prices(campaign)
    slope = None if kinds is None else jnp.zeros_like(kinds[0])
    state = _state(fit, seen=none, dropped=none, prices=prices, slope=slope, slope_sums=sums)
    return state.replace(beta=state.beta_se)


class _Step(NamedTuple):
    span: Int[Array, "2"]
    first: Int[Array, ""]
    blocks: Int[Array, ""]  # How many the span touches.
    state: LikelihoodUcbState


@program
def _update(learner: LikelihoodUcb, start: LikelihoodUcbState, stored: Block) -> LikelihoodUcbState:
    """Take a batch of any size in steps no larger than a quarter of what came before."""
    stored, first = _first_step(start, stored)

    def take(step: _Step) -> _Step:
        blocks = Blocks(stored, len(stored.size), None, step.first, step.blocks)
        taken = learner._take(step.state, blocks, STORED, step.span)
        return _next_step(step.span, settle(learner, taken), stored)

    return loop(lambda step: step.blocks > 0, take, first).state


@light_jit
def _first_step(start: LikelihoodUcbState, stored: Block) -> tuple[Block, _Step]:
    numbered = stored.replace(number=jnp.arange(len(stored.size), dtype=jnp.int32))
    return numbered, _next_step(np.zeros(2, np.int32), start, numbered)


@light_jit
def _next_step(last: Int[Array, "2"], state: LikelihoodUcbState, stored: Block) -> _Step:
    start, width = last[1], stored.width
    end = jnp.where(stored.size > 0, stored.number * width + stored.size, 0).max()
    stop = start + jnp.minimum(jnp.maximum(state.seen // 4, _FIRST_STEP), end - start)
    blocks = jnp.where(stop > start, (stop - 1) // width + 1 - start // width, 0)
    return _Step(jnp.stack([start, stop]), start // width, blocks, state)
