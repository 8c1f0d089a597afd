"""Simulating one block of episodes."""

from dataclasses import field
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, Int16, UInt32

from ib_jax._core.blocks import Block, count_wins, next_win, pack_wins, page_shape
from ib_jax._core.checks import float_type
from ib_jax._core.draws import Words, poisson
from ib_jax._core.features import Features, table_at, weighted
from ib_jax._core.part import per_round
from ib_jax._core.record import STATIC, Record
from ib_jax._core.schedule import most, padded, repeat, repeat_small
from ib_jax._core.xla import add_at, row, running_total, set_row, take
from ib_jax.auctions import wins
from ib_jax.delays import Delay
from ib_jax.episodes import bids_at
from ib_jax.model import Model
from ib_jax.simulation.demand import Demand
from ib_jax.simulation.draws import (
    ARRIVAL,
    CONVERSION,
    COUNT,
    DEMAND,
    SIT_OUT,
    THINNING,
    Draws,
    price_factors,
)
from ib_jax.simulation.user_types import UserTypes


class Job(Record):
    """What is simulated, and the shape of its blocks."""

    model: Model
    holdout: Array | None
    user_types: UserTypes | None
    demand: Demand | None
    edges: Float[Array, " kind-1"] | None  # Those of the audience.
    width: int = field(metadata=STATIC)
    slots: int = field(metadata=STATIC)
    # The last two spare the usual model the code for rare features.
    negative: bool = field(metadata=STATIC)
    missing_auctions: bool = field(metadata=STATIC)

    @property
    def price_slope(self) -> Float[Array, " feature"] | None:
        return None if self.model.audience is None else self.model.audience.price_slope


class Run(Record):
    """`full` blocks of episodes and `rest` more: their total may not fit 32 bits."""

    job: Job
    policy: Float[Array, "*kind round gap"]
    words: Words
    full: Int[Array, ""]
    rest: Int[Array, ""]


class _Sources(NamedTuple):
    """Row 0 is organic demand, and row k each episode's k-th win."""

    round: Int[Array, "source episode"]  # From 1.
    mean: Float[Array, "source episode"]  # Conversions due to this source and those before it.
    rows: Int[Array, ""]  # The rows in use.


class _Organic(NamedTuple):
    """Conversions that no ad causes. A `Demand` is drawn at its peak, and then thinned."""

    job: Job
    draws: Draws
    rate: Float[Array, "*episode"]
    scale: Float[Array, " episode"]
    has_auction: Bool[Array, "round episode"] | None

    def means(self) -> tuple[Array, Any]:
        """Before scaling and thinning: those that come at any time, and those after auctions."""
        model, demand = self.job.model, self.job.demand
        steady = self.rate * _window(model)
        if demand is None:
            return steady, 0
        return steady * demand._extremes()[1], demand.per_auction * model.horizon

    def arrivals(self, demand: Demand) -> Float[Array, " episode"]:
        return self.draws.uniform(ARRIVAL, self.draws.episodes) * demand.arrival_days

    def calendar(self) -> Float[Array, "3 episode"] | None:
        model, demand = self.job.model, self.job.demand
        if demand is None:
            return None
        days = jnp.where(model.observed_until < np.inf, model.observed_until - 1, model.horizon)
        return demand._calendar(self.arrivals(demand), days)

    def place(
        self, by_ad: Array, caused: Array, wait: Array, owner: Array, number: Array
    ) -> tuple[Array, Array, Array]:
        """Each conversion's time, the organic rate then, and whether it outlives the thinning.

        Those `by_ad` keep their time, `caused`.
        """
        model, demand = self.job.model, self.job.demand
        time = jnp.where(by_ad, caused, 1 + wait * _window(model))
        rate = take(self.scale * self.rate, owner)
        if demand is None:
            return time, rate, jnp.ones_like(by_ad)
        (steady, after), (kind, chance) = self.means(), self.draws.pair(DEMAND, owner, number)
        steady = take(steady, owner) if steady.ndim else steady
        factor = demand._factor(take(self.arrivals(demand), owner), time)
        follows = ~by_ad & (kind * (steady + after) < after)
        h = (chance * model.horizon).astype(jnp.int32)
        met = self.has_auction is None or take(self.has_auction.ravel(), h * self.job.width + owner)
        return (
            jnp.where(follows, _arrival(demand.delay, wait, h), time),
            # A negative effect prevents none of those that follow an auction.
            jnp.where(follows, np.inf, rate * factor),
            jnp.where(follows, met, by_ad | (chance * demand._extremes()[1] < factor)),
        )


class _Conversions(NamedTuple):
    owner: Int16[Array, "page slot"]
    time: Float[Array, "page slot"]
    source: Int16[Array, "page slot"]
    earned: Float[Array, " episode"]


@jax.jit
def simulate_block(number: Int[Array, ""], run: Run) -> Block:
    """Episodes `number * width` onwards."""
    job, model = run.job, run.job.model
    chex.assert_equal_shape_suffix([run.policy, model.beta], 2)
    size = jnp.where(number < run.full, job.width, jnp.where(number == run.full, run.rest, 0))
    draws = Draws.of(run.words, number, job.width)
    real, rounds = draws.episodes < size, jnp.arange(model.horizon, dtype=jnp.int32)[:, None]

    kind, features, rate = _users(job, draws, real)
    factor = price_factors(job.price_slope, features)
    hob = draws.prices(model.market, job.user_types, model.horizon, factor)
    scale = real.astype(float_type())
    if job.user_types is not None:
        scale *= draws.scales(job.user_types)[0]
    held_out, has_auction, placed = _participation(job, draws, real, rounds)
    organic = _Organic(job, draws, rate, scale, has_auction)
    gap = _play(model, run.policy, kind, hob, placed)

    won, cell = gap[1:] == 0, gap[:-1] + model.horizon * rounds
    win_bits = pack_wins(won)
    sources = _sources(model.beta, features, win_bits, scale * sum(organic.means()))
    cost = model.auction.payment(bids_at(run.policy, kind, cell), hob, rounds)
    effect = jnp.where(won, table_at(model.beta, cell, features), 0) if job.negative else None
    if effect is not None:
        cost -= per_round(model.value, rounds) * jnp.minimum(effect, 0)
    counts = poisson(
        draws.key, draws.address(COUNT, draws.episodes), row(sources.mean, sources.rows - 1)
    )
    (pages, slots), total = page_shape(job.slots), counts.sum(dtype=jnp.int32)
    used = jnp.minimum(-(-total // slots), pages)
    made = _conversions(job, draws, counts, used, sources, organic, effect)
    return Block(
        horizon=model.horizon,
        number=number,
        size=size.astype(jnp.int32),
        win_bits=win_bits,
        owner=made.owner,
        time=made.time,
        pages=used,
        until=jnp.asarray(model.observed_until, float_type()),
        dropped=jnp.maximum(total - pages * slots, 0),
        hob=hob,
        held_out=held_out,
        has_auction=has_auction,
        calendar=organic.calendar(),
        features=features,
        kind=kind,
        source=made.source,
        utility=made.earned - jnp.where(won, cost, 0).sum(axis=0),
    )


def _window(model: Model) -> Array:
    return jnp.where(jnp.any(model.organic_rate > 0), model.observed_until - 1, 0)


def _users(job: Job, draws: Draws, real: Array) -> tuple[Array | None, Features, Array]:
    """Each episode's kind and features, and its organic rate or the one that all have."""
    audience, rate = job.model.audience, job.model.organic_rate
    if audience is None or job.edges is None:
        return None, None, rate
    kind = draws.kinds(job.edges)
    features = jnp.where(real[None], take(audience.features, kind).T, 0)
    return kind, features, jnp.maximum(weighted(rate, features), 0) if jnp.ndim(rate) else rate


def _participation(job: Job, draws: Draws, real: Array, rounds: Array) -> tuple[Any, Any, Array]:
    """[H, S] each: the rounds held out, those with an auction, and those in which a bid is made."""
    placed = jnp.broadcast_to(real, (len(rounds), job.width))
    first, second = draws.pair(SIT_OUT, draws.episodes[None], rounds)
    held_out = has_auction = None
    if job.missing_auctions:
        has_auction = second < per_round(job.model.auction_rate, rounds)
        placed &= has_auction
    if job.holdout is not None:
        held_out = placed & (first < job.holdout)
        placed &= ~held_out
    return held_out, has_auction, placed


def _play(
    model: Model,
    policy: Float[Array, "*kind round gap"],
    kind: Int[Array, " episode"] | None,
    hob: Float[Array, "round episode"],
    placed: Bool[Array, "round episode"],
) -> Int[Array, "round+1 episode"]:
    """The column of each episode's gap before each round. A 0 follows a win."""
    horizon, width = hob.shape
    # A price that no bid meets stands for a round with no bid.
    hob = jnp.where(placed, hob, np.inf)

    def one_round(h: Array, gaps: Array) -> Array:
        gap, last = row(gaps, h), jnp.minimum(h, horizon - 1)
        won = wins(model.auction, bids_at(policy, kind, last * horizon + gap), row(hob, last), last)
        return set_row(gaps, h + 1, jnp.where(won, 0, jnp.minimum(gap + 1, max(horizon - 1, 1))))

    start = jnp.zeros((padded(horizon) + 1, width), jnp.int32)
    return repeat_small(np.int32(horizon), horizon, one_round, start)[: horizon + 1]


def _sources(
    beta: Float[Array, "*feature round gap"],
    features: Features,
    bits: UInt32[Array, "word episode"],
    organic: Array,
) -> _Sources:
    horizon, depth = beta.shape[-1], most(count_wins(bits).max())

    def add_win(k: Array, sources: _Sources) -> _Sources:
        rounds = set_row(sources.round, k + 1, next_win(bits, row(sources.round, k), horizon) + 1)
        last, now = row(rounds, k), row(rounds, k + 1)
        cell = jnp.where(now <= horizon, (now - 1) * (horizon + 1) - last, 0)
        gain = jnp.maximum(table_at(beta, cell, features), 0)
        mean = row(sources.mean, k) + jnp.where(now <= horizon, gain, 0)
        return _Sources(rounds, set_row(sources.mean, k + 1, mean), sources.rows)

    shape = padded(horizon) + 1, len(organic)
    start = _Sources(jnp.zeros(shape, jnp.int32), jnp.broadcast_to(organic, shape), depth + 1)
    return repeat_small(depth, horizon, add_win, start)


def _conversions(
    job: Job,
    draws: Draws,
    counts: Int[Array, " episode"],
    used: Int[Array, ""],
    sources: _Sources,
    organic: _Organic,
    effect: Float[Array, "round episode"] | None,
) -> _Conversions:
    """Each of an episode's `counts` conversions picks its source in proportion to the means."""
    model, ends = job.model, jnp.cumsum(counts, dtype=jnp.int32)
    pages, slots = page_shape(job.slots)

    total = row(sources.mean, sources.rows - 1)

    def fill(page: Array, made: _Conversions) -> _Conversions:
        slot = page * slots + jnp.arange(slots, dtype=jnp.int32)
        # A slot's owner is the number of episodes that end at or before it.
        end = ends[:-1] - slot[0]
        on_page = ((end > 0) & (end < slots)).astype(jnp.int32)
        marks = add_at(jnp.zeros(slots, jnp.int32), jnp.clip(end, 0, slots - 1), on_page)
        owner = running_total(marks.astype(np.float32)).astype(jnp.int32)
        owner += (end <= 0).sum(dtype=jnp.int32)
        number = slot - take(ends - counts, owner)
        pick, wait = draws.pair(CONVERSION, owner, number)
        source = _pick(sources, owner, pick * take(total, owner), model.horizon)
        h = jnp.maximum(source - 1, 0)
        caused = _arrival(model.delay, wait, h)
        time, organic_rate, seen = organic.place(source > 0, caused, wait, owner, number)
        seen &= (slot < ends[-1]) & (time < model.observed_until)
        if effect is not None:
            chance = draws.uniform(THINNING, owner, number)
            seen &= lax.cond(
                jnp.any(model.beta < 0),
                lambda: _survives(model.delay, effect, organic_rate, owner, time, chance),
                lambda: seen,
            )
        worth = jnp.where((source > 0) & (slot < ends[-1]), per_round(model.value, h), 0)
        return _Conversions(
            set_row(made.owner, page, owner.astype(jnp.int16)),
            set_row(made.time, page, jnp.where(seen, time, np.inf)),
            set_row(made.source, page, source.astype(jnp.int16)),
            add_at(made.earned, owner, worth),
        )

    blank, never = (
        jnp.zeros((pages, slots), jnp.int16),
        jnp.full((pages, slots), np.inf, total.dtype),
    )
    return repeat(used, pages, fill, _Conversions(blank, never, blank, jnp.zeros_like(total)))


def _pick(sources: _Sources, owner: Array, target: Array, horizon: int) -> Int[Array, " slot"]:
    """The round of the first source whose running mean reaches `target`, by bisection."""
    width, steps = sources.mean.shape[1], 32 - lax.clz(sources.rows - 1)

    def halve(i: Array, found: Array) -> Array:
        further = jnp.minimum(found + ((1 << steps) >> i + 1), sources.rows - 1)
        below = take(sources.mean.ravel(), jnp.maximum(further - 1, 0) * width + owner) < target
        return jnp.where(below, further, found)

    found = repeat_small(steps, horizon.bit_length(), halve, jnp.zeros_like(owner))
    return take(sources.round.ravel(), found * width + owner)


def _arrival(delay: Delay, wait: Array, h: Array) -> Array:
    """The time of a conversion caused in round index `h`, rounded into the delay's support."""
    start, lag = (h + 1).astype(wait.dtype), delay.quantile(wait, h)
    time = start + lag
    if delay._has_full_support():
        return time
    rounded = lax.optimization_barrier(time) - start
    possible = delay.log_pdf(jnp.where(rounded > 0, rounded, lag), h) > -np.inf
    return jnp.where(possible, time, jnp.nextafter(time, jnp.where(rounded < lag, np.inf, start)))


def _survives(
    delay: Delay, effect: Array, organic_rate: Array, owner: Array, time: Array, chance: Array
) -> Array:
    """Thinning: keep a conversion with probability (intensity) / (its positive part)."""
    rounds = jnp.arange(len(effect), dtype=jnp.int32)[None]
    lag = time[:, None] - (rounds + 1).astype(time.dtype)
    density = jnp.where(lag > 0, jnp.exp(delay.log_pdf(jnp.where(lag > 0, lag, 1), rounds)), 0)
    terms = take(effect.T, owner) * density
    positive = organic_rate + jnp.maximum(terms, 0).sum(axis=1)
    return chance * positive >= -jnp.minimum(terms, 0).sum(axis=1)
