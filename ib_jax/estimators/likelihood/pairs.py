"""Listing the pairs of a point in time and an earlier auction of the same user.

The likelihood needs the intensity at each conversion, and its integral at each user's end of
observation. Either kind of point is listed with its pairs in chunks of one shape. A chunk takes
points until its room for points or for pairs runs out.

Where coefficients may be negative, the conversions are followed by probes: points at quasi-random
times, which show the intensity where nobody converted.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from ib_jax._core.features import features_of
from ib_jax._core.numerics import power_of_two
from ib_jax._core.schedule import apart, most, wide
from ib_jax._core.xla import add_at, running_total, take
from ib_jax.estimators.likelihood.design import Design
from ib_jax.estimators.likelihood.history import Capacity, History
from ib_jax.estimators.likelihood.terms import Past

_PAIRS = 2**12  # The arrays of a chunk this long stay in a core's cache.
LEAST_PROBES = 2**12
"""In a data set. They measure an integral to within 2%."""
_POINTS = 256, 640  # With more, the last chunk of a block would be much of it.
_CONVERSIONS_PER_PROBE = 4
_SHORTEST_LAG = 2.0**-9  # Probes after an auction are spread evenly in log(lag + this).
# The Kronecker sequence with these steps fills the unit cube evenly. They are the powers of 1 / x,
# where x**4 = x + 1 (Roberts, 2018), in 32-bit fixed point.
_STEPS = (2**32 / 1.2207440846057595 ** np.arange(1, 4)).astype(np.uint32)


class Chunk(NamedTuple):
    """Points and their pairs. Zeros make an empty chunk."""

    user: Int[Array, " point"]
    counted: Bool[Array, " point"]  # A conversion, or a user's end; not a probe or padding.
    probe_rate: Float[Array, " point"] | None  # Probes per round there; 0 for padding.
    features: Float[Array, "feature point"] | None
    fixed: Float[Array, "point fixed"]  # The fixed terms' columns, or at an end their integrals.
    point: Int[Array, " pair"]  # A point's pairs are adjacent.
    slot: Int[Array, " pair"]
    lag: Float[Array, " pair"]  # 0 where there is no pair.
    delayed: tuple[Int[Array, "entry pair"], Float[Array, "entry pair"]] | None


class Shape(NamedTuple):
    points: int
    pairs: int
    chunks: int  # The most that a block can need.

    @classmethod
    def of(cls, design: Design, block: Any, ends: bool) -> "Shape":
        capacity = design.source.capacity(block)
        count = capacity.users if ends else capacity.events + _most_probes(design, capacity)
        depth = capacity.usual_depth * (2 if ends else 1)
        depth = min(depth, capacity.depth)
        # A turn of a loop costs an accelerator more than any padding.
        pairs = depth * (_PAIRS if wide() else np.clip(_PAIRS // depth, *_POINTS).item())
        pairs = max(min(pairs, power_of_two(count * depth)), capacity.depth)
        # Room for a point is cheap, and room for a pair is not.
        points = min(power_of_two(pairs / depth), power_of_two(count))
        chunks = math.ceil(count / min(points, pairs // capacity.depth))
        return cls(points, pairs, chunks)


class Points(NamedTuple):
    user: Int[Array, " point"]
    time: Float[Array, " point"]
    counted: Bool[Array, " point"]
    real: Bool[Array, " point"]


class Listing:
    """Of one block's conversions and probes, or else of its users' `ends`."""

    def __init__(self, design: Design, block: Any, ends: bool, shape: Shape | None = None) -> None:
        self.design, self.ends = design, ends
        self.history: History = design.source.history(block)
        self.shape = shape or Shape.of(design, block, ends)
        events = self.history.num_events
        probes = jnp.maximum(events // _CONVERSIONS_PER_PROBE, design.probes)
        self.probes = jnp.where((self.history.size > 0) & (design.probes > 0), probes, 0)
        self.num_points = self.history.size if ends else events + self.probes

    def count(self, visit: Callable[[Any, Points, Array], Any], state: Any) -> tuple[Array, Any]:
        """How many chunks there are, and `visit(state, points, depth)` over them."""

        def step(walk: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
            first, chunks, state = walk
            points, _, depth, _, taken = self._take(first)
            more = (first < self.num_points).astype(jnp.int32)
            return first + taken, chunks + more, visit(state, points, depth)

        def going(walk: tuple[Array, Array, Any]) -> Array:
            return most((walk[0] < self.num_points).astype(jnp.int32)) > 0

        return lax.while_loop(going, step, (jnp.int32(0), jnp.int32(0), state))[1:]

    def chunk(self, first: Array) -> tuple[Array, Chunk]:
        """The chunk that starts at point `first`, after the first point of the next."""
        history, (size, room, *_) = self.history, self.shape
        points, start, depth, end, taken = self._take(first)
        dtype, pair = points.time.dtype, jnp.arange(room, dtype=jnp.int32)
        # A pair's point is the number of points whose pairs end before it.
        point = _running(_histogram(jnp.minimum(end, room), room + 1, dtype)[:room])
        listed = point < taken
        point = jnp.where(listed, point, pair % size)
        index = take(start - (end - depth) * history.step, point) + pair * history.step
        index, time = apart(lambda: (jnp.where(listed, index, 0), take(points.time, point)))
        auctions = apart(_gather, history.auctions, index)

        slot = auctions["slot"].astype(jnp.int32)
        width = np.int32(self.design.horizon + 1)
        auctions = {"time": lax.div(slot, width).astype(dtype)} | auctions
        lag = time - auctions["time"]
        filled = listed & (lag > 0 if self.ends else lag >= 0)
        # A lag of 0 is a small one that rounding erased, and some densities are infinite there.
        lag = jnp.where(filled, jnp.maximum(lag, (1 + time) * (jnp.finfo(dtype).eps / 4)), 0)
        features = features_of(history.features, points.user)
        users = _gather(history.users, points.user)
        past = Past(users, features, point, auctions, filled.astype(dtype), size)

        slots = self.design.horizon * (self.design.horizon + 1)
        delayed = self.design.delayed_columns(past)
        return first + taken, Chunk(
            user=points.user,
            counted=points.counted,
            probe_rate=self._probe_rate(points, past, lag),
            features=features,
            fixed=self._fixed(points, past),
            point=_narrow(point, size),
            # Empty pairs point to different slots, or their updates would wait on each other.
            slot=_narrow(jnp.where(filled, slot, pair % slots), slots),
            lag=lag,
            delayed=delayed and (_narrow(delayed[0], 2**15), delayed[1]),
        )

    def _take(self, first: Array) -> tuple[Points, Array, Array, Array, Array]:
        """The points that fit in a chunk; their first auctions, depths and ends; and how many."""
        points = self._points(first)
        start, depth = apart(self.history.before, points.user, points.time)
        depth = jnp.where(points.real, depth, 0)
        end = _running(depth.astype(points.time.dtype))
        fits = end <= self.shape.pairs
        points = points._replace(counted=points.counted & fits, real=points.real & fits)
        return points, start, depth, end, fits.sum(dtype=jnp.int32)

    def _points(self, first: Array) -> Points:
        history, number = self.history, first + jnp.arange(self.shape.points, dtype=jnp.int32)
        if self.ends:
            real = number < history.size
            user = jnp.where(real, number, 0)
            return Points(user, take(history.until, user), real, real)
        user, time = history.events(first, self.shape.points)
        counted = real = time < np.inf
        if self.design.probes:
            is_probe = (number >= history.num_events) & (number < self.num_points)
            probe_user, probe_time, seen = self._probes(number - history.num_events)
            user, time = (
                jnp.where(is_probe, probe_user, user),
                jnp.where(is_probe, probe_time, time),
            )
            real |= is_probe & seen
        return Points(user, jnp.where(real, time, 0), counted, real)

    def _probes(self, number: Array) -> tuple[Array, Array, Array]:
        """Half fall anywhere in a user's window, and half after one of their auctions."""
        history, dtype = self.history, self.history.until.dtype
        place = (number + history.number * self.probes).astype(jnp.uint32)
        who, which, when = ((place * step >> 8).astype(dtype) / 2**24 for step in _STEPS)
        user = history.draw(who)
        until = take(history.until, user)
        start, depth = history.before(user, until)
        index = start + (which * depth.astype(dtype)).astype(jnp.int32) * history.step
        anchor = _gather(history.auctions, jnp.where(depth > 0, index, 0))
        after = anchor.get("time", (anchor["slot"] // (self.design.horizon + 1)).astype(dtype))
        after += _SHORTEST_LAG * jnp.expm1(when * jnp.log1p(until / _SHORTEST_LAG))
        anywhere = number % 2 == 0
        time = jnp.where(anywhere, when * until, after)
        return user, time, (anywhere | (depth > 0)) & (time < until)

    def _probe_rate(self, points: Points, past: Past, lag: Array) -> Array | None:
        if self.ends or not self.design.probes:
            return None
        until = jnp.maximum(take(self.history.until, points.user), _SHORTEST_LAG)
        depth = jnp.maximum(self.history.before(points.user, until)[1], 1).astype(lag.dtype)
        after = past.total(1 / (lag + _SHORTEST_LAG)[:, None])[:, 0]
        density = (1 / until + after / depth / jnp.log1p(until / _SHORTEST_LAG)) / 2
        each = self.probes.astype(lag.dtype) * take(self.history.chance, points.user)
        return jnp.where(points.real, each * density, 0)

    def _fixed(self, points: Points, past: Past) -> Array:
        def integrals(time: Array) -> Array:
            return self.design.fixed_integrals(past, time)

        if self.ends:  # An endless window has no organic demand.
            columns = integrals(jnp.where(points.time < np.inf, points.time, 0))
        else:
            columns = jax.jvp(integrals, (points.time,), (jnp.ones_like(points.time),))[1]
        return jnp.where(points.real[:, None], columns, 0)


def _most_probes(design: Design, capacity: Capacity) -> int:
    return design.probes and max(capacity.events // _CONVERSIONS_PER_PROBE, design.probes)


def _gather(covariates: dict[str, Array], index: Array) -> dict[str, Array]:
    return {name: take(values, index) for name, values in covariates.items()}


def _histogram(places: Int[Array, " n"], size: int, dtype: Any) -> Float[Array, " size"]:
    """Of sorted places. Only the ends of a run of equal ones add to it, so few updates collide."""
    number, changes = jnp.arange(len(places), dtype=dtype), jnp.diff(places) > 0
    last = jnp.where(jnp.pad(changes, (0, 1), constant_values=True), number + 1, 0)
    first = jnp.where(jnp.pad(changes, (1, 0), constant_values=True), number, 0)
    return add_at(jnp.zeros(size, dtype), places, last - first)


def _running(counts: Float[Array, " n"]) -> Int[Array, " n"]:
    return running_total(counts).astype(jnp.int32)


def _narrow(index: Array, size: int) -> Array:
    """Indices below `size`, in half the memory if they allow it."""
    return index.astype(jnp.int16 if size <= 2**15 else jnp.int32)
