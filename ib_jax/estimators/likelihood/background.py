"""Organic demand as a sum of terms, each never negative and with a rate of its own.

A constant rate is one term. Flexible demand has that first, and then terms for:

- the user's age, and the calendar if the episodes know it;
- how many auctions the user had and won, which stand for who the user is. They leave an ad to be
  judged by when that user converted, and not by how often;
- the echo of every auction, won or lost, at any lag: people buy because they are online;
- the same with the ads' own delay, so that a win must beat a loss on equal terms.

The echoes come last, and have their own rates in each of a few spans of rounds.
"""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ib_jax._core.blocks import Block, count_wins, earlier, pack_wins
from ib_jax._core.xla import dot, take
from ib_jax.delays import Delay, seen_by

LAGS = np.append(0, 2.0 ** np.arange(-9, 5))
"""The edges of the bins of lag, in rounds."""
_SPANS, _AGES, _ERAS, _DEGREE = 3, 8, 8, 4
_CYCLES = (1, 7), (1 / 7, 6)  # A week and a day: the length in weeks, and the number of parts.


def spans(horizon: int, count: int = _SPANS) -> list[tuple[int, int]]:
    edges = np.unique(np.linspace(0, horizon, count + 1).round()).astype(int).tolist()
    return list(itertools.pairwise(edges))


def _ages(horizon: int) -> np.ndarray:
    tail = horizon + 1 + max(horizon / _AGES, 1) * np.array([1, 3, 7, np.inf])
    return np.array([1, *(end + 1 for _, end in spans(horizon, _AGES)), *tail])


def echoes(horizon: int) -> int:
    """How many of the terms are echoes."""
    return len(spans(horizon)) * len(LAGS)


def terms(
    block: Block, delay: Delay, owner: Int[Array, " slot"], time: Float[Array, " slot"]
) -> Float[Array, "term slot"]:
    """Their values at these times, which are finite."""
    edges = jnp.asarray(_ages(block.horizon)[:, None], block.dtype)
    flags = [time[None] > 0, (time[None] >= edges[:-1]) & (time[None] < edges[1:])]
    for start, pace, length, parts in _clocks(block):
        phase = (take(start, owner) + take(pace, owner) * (time - 1)) / take(length, owner) % 1
        flags.append(jax.nn.one_hot((phase * parts).astype(jnp.int32), parts, dtype=bool, axis=0))
    kinds = _kinds(block, owner)
    return jnp.concatenate(
        [
            jnp.concatenate(flags).astype(block.dtype),
            *(kinds * curve for curve in _curves(block, time[None])),
            by_lag(block, block.contested, spans(block.horizon), owner, time),
            like_ads(block, delay, owner, time),
        ]
    )


def integrals(block: Block, delay: Delay) -> Float[Array, "term episode"]:
    """Over each episode's window."""
    until = jnp.where(block.real, block.until, 1)[None]
    edges = jnp.asarray(_ages(block.horizon)[:, None], block.dtype)
    found = [until - 1, jnp.clip(until - edges[:-1], 0, jnp.diff(edges, axis=0))]
    for start, pace, length, parts in _clocks(block):
        # Padding has a calendar of zeros.
        pace, length = (jnp.where(x > 0, x, 1)[None] for x in (pace, length))
        first = jnp.arange(parts, dtype=block.dtype)[:, None] / parts
        ends = (start[None] + pace * time for time in (0, until - 1))
        before, after = (
            x // length / parts + jnp.clip(x / length % 1 - first, 0, 1 / parts) for x in ends
        )
        found.append(jnp.maximum(after - before, 0) * length / pace)
    seen = jnp.where(block.contested, seen_by(delay, until - auction_times(block), block.rounds), 0)
    kinds, curves = _kinds(block, jnp.arange(block.width, dtype=jnp.int32)), _curves(block, until)
    areas = [block.horizon / (_DEGREE - i) * sum(curves[i + 1 :]) for i in range(_DEGREE)]
    return jnp.concatenate(
        [
            *found,
            *(kinds * area for area in (*areas, jnp.maximum(until - 1 - sum(areas), 0))),
            by_lag_integrals(block, block.contested, spans(block.horizon)),
            dot(members(block, spans(block.horizon)), seen),
        ]
    )


def auction_times(block: Block) -> Float[Array, "round episode"]:
    on_the_round = jnp.broadcast_to(
        (block.rounds + 1).astype(block.dtype), (block.horizon, block.width)
    )
    return on_the_round if block.auction_time is None else block.auction_time


def members(block: Block, among: list[tuple[int, int]]) -> Float[Array, "span round"]:
    rounds = np.arange(block.horizon)
    return jnp.asarray([(low <= rounds) & (rounds < high) for low, high in among], block.dtype)


def _clocks(block: Block) -> list[tuple[Array, Array, Array, int]]:
    """Each cycle's start, pace and length by episode, and its parts. The first never repeats."""
    if block.calendar is None:
        return []
    start, pace, whole = block.calendar
    cycles = [(jnp.full_like(whole, length), parts) for length, parts in _CYCLES]
    return [(start, pace, *cycle) for cycle in [(jnp.where(whole > 0, whole, 1), _ERAS), *cycles]]


def _curves(block: Block, time: Array) -> list[Array]:
    """Bernstein's polynomials in exp(-age / H). Churn falls fast and then slowly, as they do."""
    old = -jnp.expm1((1 - time) / block.horizon)
    powers = range(_DEGREE + 1)
    return [math.comb(_DEGREE, i) * old**i * (1 - old) ** (_DEGREE - i) for i in powers]


def _kinds(block: Block, owner: Int[Array, " slot"]) -> Float[Array, "term slot"]:
    """Lines between knots, in the number of wins and in that of auctions."""
    knots = np.unique([0, *(2 ** np.arange(block.horizon.bit_length())), block.horizon])
    around = np.concatenate([[-1], knots, [block.horizon + 1]])
    low, knot, high = (
        jnp.asarray(x[:, None], block.dtype) for x in (around[:-2], knots, around[2:])
    )
    counts = [count_wins(block.win_bits)]
    if block.has_auction is not None:
        counts.append(count_wins(pack_wins(block.contested)))
    found = (take(count, owner).astype(block.dtype)[None] for count in counts)
    hats = (jnp.minimum((x - low) / (knot - low), (high - x) / (high - knot)) for x in found)
    return jnp.maximum(jnp.concatenate([*hats]), 0)


def by_lag(
    block: Block,
    events: Bool[Array, "round episode"],
    among: list[tuple[int, int]],
    owner: Int[Array, " slot"],
    time: Float[Array, " slot"],
) -> Float[Array, "span*lag slot"]:
    """How many of the owner's events lie in each bin of lag."""
    then = time[None] - jnp.asarray(LAGS[:, None], block.dtype)
    passed = jnp.clip(then, 0, block.horizon).astype(jnp.int32)
    if block.auction_time is not None:
        last = take(
            block.auction_time.ravel(), jnp.maximum(passed - 1, 0) * block.width + owner[None]
        )
        passed = jnp.maximum(passed - (last > then).astype(jnp.int32), 0)
    bits = jax.vmap(take, (0, None))(pack_wins(events), owner)
    count = jax.vmap(lambda rounds: count_wins(earlier(bits, rounds)))
    counts = (-jnp.diff(count(jnp.clip(passed, *span)), axis=0) for span in among)
    return jnp.concatenate([*counts]).astype(block.dtype)


def by_lag_integrals(
    block: Block, events: Bool[Array, "round episode"], among: list[tuple[int, int]]
) -> Float[Array, "span*lag episode"]:
    left = jnp.where(events, jnp.reshape(block.until, (1, -1)) - auction_times(block), 0)
    first, width = (jnp.asarray(x[None, :, None], block.dtype) for x in (LAGS[:-1], np.diff(LAGS)))
    covered = jnp.clip(left[:, None] - first, 0, width).reshape(block.horizon, -1)
    return dot(members(block, among), covered).reshape(-1, block.width)


def like_ads(
    block: Block, delay: Delay, owner: Int[Array, " slot"], time: Float[Array, " slot"]
) -> Float[Array, "span slot"]:
    """The only terms that depend on the delay."""
    lag = time[None] - take(auction_times(block).T, owner).T
    past = take(block.contested.T, owner).T & (lag >= 0)
    lag = jnp.where(past, jnp.maximum(lag, time[None] * (jnp.finfo(lag.dtype).eps / 4)), 1)
    density = jnp.where(past, jnp.exp(delay.log_pdf(lag, block.rounds)), 0)
    return dot(members(block, spans(block.horizon)), density)
