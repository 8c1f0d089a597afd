"""Simulating one block of episodes.

Episode i reads its random numbers from the key of group i // 1024, at addresses made of its lane
i % 1024, a purpose and a counter. Nothing else about the request changes it.
"""

from dataclasses import field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ib_jax._core.blocks import MAX_WIDTH, Block, page_shape
from ib_jax._core.checks import float_type
from ib_jax._core.draws import Words, poisson, threefry, uniform, uniform_pair
from ib_jax._core.numerics import add_at, count_leading, row, set_row, take
from ib_jax._core.part import per_round
from ib_jax._core.record import STATIC, Record
from ib_jax.auctions import wins
from ib_jax.delays import Delay
from ib_jax.model import Model
from ib_jax.simulation.user_types import UserTypes

_PRICE, _COUNT, _CONVERSION, _THINNING, _SIT_OUT, _TYPE = (
    np.uint32(purpose * MAX_WIDTH) for purpose in range(6)
)


class Job(Record):
    """All that a block depends on, but for the policy, the key and the block's place."""

    model: Model
    holdout: Array | None
    user_types: UserTypes | None
    width: int = field(metadata=STATIC)
    slots: int = field(metadata=STATIC)
    # The last two spare the usual model the code for rare features.
    negative: bool = field(metadata=STATIC)
    missing_auctions: bool = field(metadata=STATIC)


class _Stream(NamedTuple):
    """A block's random numbers."""

    key: Words
    first_lane: Array

    def address(self, purpose: np.uint32, episode: Array) -> Array:
        return self.first_lane + purpose + episode.astype(jnp.uint32)

    def uniform(self, purpose: np.uint32, episode: Array, counter: Any = 0) -> Array:
        return uniform(threefry(self.key, self.address(purpose, episode), counter)[0])

    def pair(self, purpose: np.uint32, episode: Array, counter: Array, needed: Array) -> Any:
        return uniform_pair(self.key, self.address(purpose, episode), counter, needed)


def simulate_block(job: Job, policy: Array, words: Words, index: Array, size: Array) -> Block:
    """Episodes `index * width` onwards, of which the first `size` are real."""
    model = job.model
    group, part = jnp.divmod(index.astype(jnp.uint32), np.uint32(MAX_WIDTH // job.width))
    stream = _Stream(threefry(words, group, 0), part * job.width)
    episode = jnp.arange(job.width, dtype=jnp.int32)
    rounds = jnp.arange(model.horizon, dtype=jnp.int32)

    pairs = stream.pair(_PRICE, episode[None], rounds[: (len(rounds) + 1) // 2, None], size > 0)
    hob = jax.vmap(model.market.quantile)(jnp.concatenate(pairs)[: len(rounds)], rounds)
    organic_rate = jnp.where(episode < size, model.organic_rate, 0).astype(float_type())
    if job.user_types is not None:
        organic_scale, price_scale = job.user_types._scales(stream.uniform(_TYPE, episode))
        organic_rate, hob = organic_rate * organic_scale, hob * price_scale[None]

    held_out, has_auction, placed = _participation(job, stream, episode, size)
    gaps = _play(model, policy, hob, placed)
    won, cell = gaps[1:] == 0, gaps[:-1] + len(rounds) * rounds[:, None]
    cost = model.auction.payment(take(policy.ravel(), cell), hob, rounds[:, None])
    effect = jnp.where(won, take(model.beta.ravel(), cell), 0) if job.negative else None
    if effect is not None:
        cost -= per_round(model.value, rounds[:, None]) * jnp.minimum(effect, 0)
    owner, time, source, earned, dropped = _conversions(job, stream, gaps, organic_rate, effect)
    return Block(
        size=size,
        won=won,
        owner=owner,
        time=time,
        until=jnp.asarray(model.observed_until, float_type()),
        dropped=dropped,
        hob=hob,
        held_out=held_out,
        has_auction=has_auction,
        source=source,
        utility=earned - jnp.where(won, cost, 0).sum(axis=0),
    )


def _play(model: Model, policy: Array, hob: Array, placed: Array) -> Array:
    """[H + 1, S], the gap's column before each round and after the last: 0 follows a win."""

    def one_round(h: Array, gaps: Array) -> Array:
        gap = row(gaps, h)
        won = row(placed, h) & wins(model.auction, take(row(policy, h), gap), row(hob, h), h)
        return set_row(gaps, h + 1, jnp.where(won, 0, gap + 1))

    start = jnp.zeros((model.horizon + 1, hob.shape[1]), jnp.int32)
    return lax.fori_loop(jnp.int32(0), jnp.int32(model.horizon), one_round, start)


def _conversions(
    job: Job, stream: _Stream, gaps: Array, organic_rate: Array, effect: Array | None
) -> tuple[Array, ...]:
    """Draw one Poisson total an episode; each conversion then picks its source in proportion."""
    model, width = job.model, job.width
    window = jnp.where(model.organic_rate > 0, model.observed_until - 1, 0)

    def add_round(h: Array, running: Array) -> Array:
        beta = take(jnp.maximum(row(model.beta, h), 0), row(gaps, h))
        return set_row(running, h + 1, row(running, h) + jnp.where(row(gaps, h + 1) == 0, beta, 0))

    # Row h is the mean count due to organic demand and the first h rounds.
    running = jnp.broadcast_to(organic_rate * window, gaps.shape)
    running = lax.fori_loop(jnp.int32(0), jnp.int32(model.horizon), add_round, running)
    counts = poisson(stream.key, stream.address(_COUNT, jnp.arange(width)), running[-1])
    ends = jnp.cumsum(counts, dtype=jnp.int32)
    pages, slots = page_shape(job.slots)

    def fill(page: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        owners, times, sources, earned = carry
        slot = page * slots + jnp.arange(slots, dtype=jnp.int32)
        marks = add_at(jnp.zeros(slots + 1, jnp.int32), jnp.clip(ends[:-1] - slot[0], 0, slots), 1)
        owner = jnp.cumsum(marks[:-1], dtype=jnp.int32)
        number = slot - take(ends - counts, owner)
        pick, wait = stream.pair(_CONVERSION, owner, number, ends[-1] > 0)
        target = pick * take(running[-1], owner)
        source = count_leading(
            lambda h: take(running.ravel(), h * width + owner) < target, model.horizon, slot.shape
        )
        h = jnp.maximum(source - 1, 0)
        time = jnp.where(source > 0, source + model.delay.quantile(wait, h), 1 + wait * window)
        seen = (slot < ends[-1]) & (time < model.observed_until)
        if effect is not None:
            chance = stream.uniform(_THINNING, owner, number)
            seen &= lax.cond(
                jnp.any(model.beta < 0),
                lambda: _survives(model.delay, effect, organic_rate, owner, time, chance),
                lambda: seen,
            )
        worth = jnp.where((source > 0) & (slot < ends[-1]), per_round(model.value, h), 0)
        return (
            set_row(owners, page, owner.astype(jnp.int16)),
            set_row(times, page, jnp.where(seen, time, np.inf)),
            set_row(sources, page, source.astype(jnp.int16)),
            add_at(earned, owner, worth),
        )

    blank = jnp.zeros((pages, slots), jnp.int16)
    start = blank, jnp.full((pages, slots), np.inf, float_type()), blank, 0 * organic_rate
    filled = lax.fori_loop(jnp.int32(0), jnp.minimum(-(-ends[-1] // slots), pages), fill, start)
    return *filled, jnp.maximum(ends[-1] - pages * slots, 0)


def _participation(
    job: Job, stream: _Stream, episode: Array, size: Array
) -> tuple[Any, Any, Array]:
    """[H, S] each: the rounds held out, those with an auction, and those in which a bid is made."""
    rounds = jnp.arange(job.model.horizon, dtype=jnp.int32)[:, None]
    placed = jnp.broadcast_to(episode < size, (job.model.horizon, job.width))
    first, second = stream.pair(_SIT_OUT, episode[None], rounds, size > 0)
    held_out = has_auction = None
    if job.missing_auctions:
        has_auction = second < per_round(job.model.auction_rate, rounds)
        placed &= has_auction
    if job.holdout is not None:
        held_out = placed & (first < job.holdout)
        placed &= ~held_out
    return held_out, has_auction, placed


def _survives(
    delay: Delay, effect: Array, organic_rate: Array, owner: Array, time: Array, chance: Array
) -> Array:
    """Thinning: keep a conversion with probability (intensity) / (its positive part)."""
    rounds = jnp.arange(len(effect), dtype=jnp.int32)[None]
    lag = time[:, None] - (rounds + 1)
    density = jnp.where(lag > 0, jnp.exp(delay.log_pdf(jnp.where(lag > 0, lag, 1), rounds)), 0)
    terms = take(effect.T, owner) * density
    positive = take(organic_rate, owner) + jnp.maximum(terms, 0).sum(axis=1)
    return chance * positive >= -jnp.minimum(terms, 0).sum(axis=1)
