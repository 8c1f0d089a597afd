"""`Episodes` as the engine reads them: at most one auction in each round."""

from dataclasses import field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ib_jax._core.blocks import Block, Win, count_wins, earlier
from ib_jax._core.features import by_feature
from ib_jax._core.record import STATIC
from ib_jax._core.schedule import Blocks, padded
from ib_jax._core.xla import add_at, dot, light_jit, set_row, take
from ib_jax.estimators.likelihood.data import Exposures
from ib_jax.estimators.likelihood.demand import echoes, flexible_terms, lag_edges
from ib_jax.estimators.likelihood.design import Design
from ib_jax.estimators.likelihood.history import Capacity, Covariates, History, Source, slot_of
from ib_jax.estimators.likelihood.pairs import LEAST_PROBES
from ib_jax.estimators.likelihood.terms import Axis, Constant, Echo, surplus_traits

_ECHO_KNOTS = 4  # Over the rounds.


class Rounds(Source):
    """Lists the wins alone, or with a `win_rate` every round."""

    by_features: bool = field(metadata=STATIC)
    win_rate: Float[Array, ""] | None = None

    def capacity(self, block: Block) -> Capacity:
        horizon, (pages, slots) = block.horizon, block.page_shape
        # A good policy wins about a quarter of the auctions, and half come before a conversion.
        usual = max(horizon // 8, 2) if self.win_rate is None else max(3 * horizon // 4, 1)
        return Capacity(block.width, pages * slots, horizon, usual)

    def history(self, block: Block) -> History:
        def events(first: Array, count: int) -> tuple[Array, Array]:
            page = block.slots(first, count)
            return page.owner, page.time - 1

        def begun(time: Array) -> Array:
            return jnp.minimum(time + 1, block.horizon).astype(jnp.int32)

        def wins_before(user: Array, time: Array) -> tuple[Array, Array]:
            bits = jax.vmap(take, (0, None))(block.win_bits, user)
            first = (count_wins(bits) - 1) * block.width + user
            return first, count_wins(earlier(bits, begun(time)))

        only_wins, size = self.win_rate is None, block.size.astype(block.dtype)
        auctions, users = _wins(block) if only_wins else _rounds(block), {}
        if self.win_rate is not None:
            surprise = jnp.where(block.placed, block.won.astype(block.dtype) - self.win_rate, 0)
            users = surplus_traits(
                lambda k: (surprise**k).sum(axis=0), auctions["auction"].sum(axis=0)
            )
            if block.calendar is not None:
                users |= zip(("start", "pace", "span"), block.calendar, strict=True)
        return History(
            number=block.number,
            size=block.size,
            until=jnp.broadcast_to(block.until - 1, (block.width,)),
            users=users,
            features=block.features if self.by_features else None,
            auctions={name: values.ravel() for name, values in auctions.items()},
            step=-block.width if only_wins else block.width,
            num_events=_slots_in_use(block),
            events=events,
            before=wins_before if only_wins else lambda user, time: (user, begun(time)),
            chance=jnp.full(block.width, 1 / jnp.maximum(size, 1)),
            draw=lambda place: (place * size).astype(jnp.int32),
        )


def _slots_in_use(block: Block) -> Array:
    """Up to the last conversion."""
    last, size = jnp.maximum(block.pages - 1, 0), block.page_shape[1]
    ends = jnp.where(block.page(last).time < np.inf, jnp.arange(1, size + 1, dtype=jnp.int32), 0)
    return last * size + ends.max()


def _wins(block: Block) -> Covariates:
    """[k, episode]: each one's k-th latest."""

    def note(k: Array, win: Win, rows: Covariates) -> Covariates:
        found = {"slot": win.cell + win.round}
        if block.auction_time is not None:
            place = win.round * block.width + jnp.arange(block.width, dtype=jnp.int32)
            found["time"] = take(block.auction_time.ravel(), place) - 1
        return {name: set_row(rows[name], k, found[name]) for name in rows}

    shape = padded(block.horizon), block.width
    rows = {"slot": jnp.zeros(shape, jnp.int32)}
    if block.auction_time is not None:
        rows["time"] = jnp.zeros(shape, block.dtype)
    return block.fold_wins(block.win_bits, note, rows)


def _rounds(block: Block) -> Covariates:
    """[round, episode]. A round without an auction has no weight in any term."""
    horizon, dtype = block.horizon, block.dtype
    auction, won = block.contested.astype(dtype), block.won
    count = dot(jnp.tri(horizon, dtype=dtype), auction)
    rounds = jnp.broadcast_to(block.rounds, auction.shape).astype(dtype)
    return {
        "slot": jnp.where(
            won, block.cells() + block.rounds, slot_of(horizon, block.rounds, horizon)
        ),
        "time": rounds if block.auction_time is None else block.auction_time - 1,
        "age": rounds * ((_ECHO_KNOTS - 1) / max(horizon - 1, 1)),
        "auction": auction,
        "first": jnp.where(count == 1, auction, 0),
    }


def design_for(
    blocks: Blocks, by_features: bool, organic: bool, win_rate: Array | None = None
) -> Design:
    """With a `win_rate`, organic demand is flexible."""
    horizon, source = blocks.stored.horizon, Rounds(by_features, win_rate)
    if not organic:
        return Design(source, horizon)
    if win_rate is None:
        return Design(source, horizon, fixed=(Constant(),))
    echo = Echo("auction", lag_edges(horizon), sloped=True)
    terms = flexible_terms(horizon, calendar=blocks.stored.calendar is not None)
    terms += echoes(echo, [Axis("age", _ECHO_KNOTS, continuous=True)])
    return Design(source, horizon, fixed=(Constant(), *terms))


def with_probes(design: Design, blocks: Blocks) -> Design:
    return design.replace(probes=-(-LEAST_PROBES // blocks.size))


class Totals(NamedTuple):
    """Sums over episodes. Without features, a user has one that is always 1."""

    wins: Float[Array, "round gap"]
    loads: Float[Array, "round gap feature"]  # Each win times its user's features.
    auctions: Float[Array, ""]
    windows: Float[Array, " 1+feature"]  # Rounds of observation, and those times the features.
    gram: Float[Array, "1+feature 1+feature"]  # Of a constant and the features.
    dropped: Float[Array, ""]  # Conversions that did not fit in their buffer.

    @property
    def win_rate(self) -> Float[Array, ""]:
        return self.wins.sum() / self.auctions.clip(1)


def totals(block: Block, source: Rounds) -> Totals:
    real, horizon = block.real[None].astype(block.dtype), block.horizon
    features = block.features if source.by_features else None
    users = jnp.vstack([real, real if features is None else features])
    counted = None if features is None else users

    def count(_: Array, win: Win, table: Array) -> Array:
        return add_at(table, win.cell, by_feature(win.found.astype(block.dtype), counted))

    zero = jnp.zeros((horizon**2, len(users))[: 1 if features is None else 2], block.dtype)
    table = block.fold_wins(block.win_bits, count, zero).reshape(horizon, horizon, -1)
    auctions = block.size * horizon if block.has_auction is None else block.contested.sum()
    # An endless window has no organic demand.
    window = jnp.where(block.real & (block.until < np.inf), block.until - 1, 0)
    return Totals(
        table[..., 0],
        table if features is None else table[..., 1:],
        auctions.astype(block.dtype),
        dot(users, window),
        dot(users, users.T),
        block.dropped.astype(block.dtype),
    )


def exposures(blocks: Blocks, design: Design, found: Totals, until: Array) -> Exposures | None:
    """A table, if all the wins of a round are watched for the same time, as is all demand."""
    stored = blocks.stored
    alike = stored.until.ndim == 1 and stored.auction_time is None and len(design.fixed) <= 1
    return _exposures(design, found, until) if alike else None


@light_jit
def _exposures(design: Design, found: Totals, until: Array) -> Exposures:
    horizon, source = design.horizon, design.source
    assert isinstance(source, Rounds)
    lags = until - 1 - jnp.arange(horizon, dtype=until.dtype)
    cells = jnp.pad(found.loads, ((0, 0), (0, 1), (0, 0)))[:, :, None]
    windows = found.windows if source.by_features else found.windows[:1]
    delayed = jnp.zeros((horizon, 0, 1), until.dtype)
    cells = cells if source.by_features else cells[..., 0]
    return Exposures(lags[:, None], cells, delayed, windows if design.fixed else windows[:0])
