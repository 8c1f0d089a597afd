"""Simulating one block of episodes.

Episode i reads its random numbers from the key of group i // 1024, at addresses made of its lane
i % 1024, a purpose and a counter. Nothing else about the request changes it.
"""

from dataclasses import field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ib_jax._blocks import MAX_WIDTH, Block, page_shape
from ib_jax._checks import float_type
from ib_jax._numerics import add_at, count_below, lookup, take
from ib_jax._part import per_round
from ib_jax._random import Words, poisson, threefry, uniform
from ib_jax._record import STATIC, Record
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


def simulate_block(job: Job, policy: Array, words: Words, index: Array, size: Array) -> Block:
    """Episodes `index * width` onwards, of which the first `size` are real."""
    model, width = job.model, job.width
    group, part = jnp.divmod(index.astype(jnp.uint32), np.uint32(MAX_WIDTH // width))
    key = threefry(words, group, 0)
    lane = part * width + jnp.arange(width, dtype=jnp.uint32)
    rounds = jnp.arange(model.horizon, dtype=jnp.int32)
    real = jnp.arange(width, dtype=jnp.int32) < size

    organic_rate = jnp.where(real, model.organic_rate, 0).astype(float_type())
    price_scale = None
    if job.user_types is not None:
        organic_scale, price_scale = job.user_types._scales(
            uniform(threefry(key, lane + _TYPE, 0)[0])
        )
        organic_rate *= organic_scale
    held_out, has_auction, placed = _participation(job, key, lane, real)

    def play(carry: tuple[Array, ...], inputs: tuple[Array, ...]) -> tuple[Any, Any]:
        gap, mean, net = carry
        h, bids, beta, placed = inputs
        hob = model.market.quantile(uniform(threefry(key, lane + _PRICE, h)[0]), h)
        hob = hob if price_scale is None else hob * price_scale
        bid = take(bids, gap)
        won = placed & wins(model.auction, bid, hob, h)
        effect = jnp.where(won, take(beta, gap), 0)
        net -= jnp.where(won, model.auction.payment(bid, hob, h), 0)
        if job.negative:
            net += per_round(model.value, h) * jnp.minimum(effect, 0)
        mean += jnp.maximum(effect, 0)
        signed = effect if job.negative else None
        return (jnp.where(won, 0, gap + 1), mean, net), (hob, won, mean, signed)

    window = jnp.where(model.organic_rate > 0, model.observed_until - 1, 0)
    organic = organic_rate * window
    start = jnp.zeros(width, jnp.int32), organic, jnp.zeros_like(organic)
    (_, mean, net), (hob, won, running, effect) = lax.scan(
        play, start, (rounds, policy, model.beta, placed)
    )

    # One Poisson total an episode; each conversion then picks its source in proportion.
    ends = jnp.cumsum(poisson(key, lane + _COUNT, mean), dtype=jnp.int32)
    starts = jnp.pad(ends[:-1], (1, 0))
    pages, slots = page_shape(job.slots)

    def fill(page: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        owners, times, sources, utility = carry
        slot = page * slots + jnp.arange(slots, dtype=jnp.int32)
        owner = count_below(ends[:-1], slot, inclusive=True)
        address = part * width + owner.astype(jnp.uint32), slot - take(starts, owner)
        pick, wait = map(uniform, threefry(key, address[0] + _CONVERSION, address[1]))
        target = pick * take(mean, owner)
        h = count_below(running[:-1].T, target, owner)
        by_ad = target > take(organic, owner)
        lag = model.delay.quantile(wait, h)
        time = jnp.where(by_ad, (h + 1) + lag, 1 + wait * window)
        seen = (slot < ends[-1]) & (time < model.observed_until)
        if job.negative:
            chance = uniform(threefry(key, address[0] + _THINNING, address[1])[0])
            seen &= lax.cond(
                jnp.any(effect < 0),
                lambda: _survives(model.delay, effect, organic_rate, owner, time, chance),
                lambda: seen,
            )
        earned = jnp.where(by_ad & (slot < ends[-1]), per_round(model.value, h), 0)
        return (
            owners.at[page].set(owner.astype(jnp.int16)),
            times.at[page].set(jnp.where(seen, time, np.inf)),
            sources.at[page].set(jnp.where(by_ad, h + 1, 0).astype(jnp.int16)),
            add_at(utility, owner, earned),
        )

    blank = jnp.zeros((pages, slots), jnp.int16)
    owner, time, source, utility = lax.fori_loop(
        jnp.int32(0),
        jnp.minimum(-(-ends[-1] // slots), pages),
        fill,
        (blank, jnp.full((pages, slots), np.inf, float_type()), blank, net),
    )
    return Block(
        size=size,
        won=won,
        owner=owner,
        time=time,
        until=jnp.asarray(model.observed_until, float_type()),
        dropped=jnp.maximum(ends[-1] - pages * slots, 0),
        hob=hob,
        held_out=held_out,
        has_auction=has_auction,
        source=source,
        utility=utility,
    )


def _participation(job: Job, key: Words, lane: Array, real: Array) -> tuple[Any, Any, Array]:
    """[H, S] each: the rounds held out, those with an auction, and those in which a bid is made."""
    rounds = jnp.arange(job.model.horizon, dtype=jnp.int32)[:, None]
    placed = jnp.broadcast_to(real, (job.model.horizon, job.width))
    first, second = map(uniform, threefry(key, lane[None] + _SIT_OUT, rounds))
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
