"""One round's choice: for each worth w of a win, the bid b that maximises F(b) w - cost(b)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ib_jax._core.checks import is_traced
from ib_jax._core.numerics import count_below
from ib_jax._core.part import per_round
from ib_jax._core.record import Record
from ib_jax._core.xla import take
from ib_jax.auctions import FirstPrice, chance_and_cost
from ib_jax.model import Model

_HALVINGS = 18
_ZOOM_POINTS, _ZOOMS = 8, 5


class Grid(Record):
    """Sorted bids to choose from."""

    bids: Array
    even: Array  # Whether they are evenly spaced, so that a place needs no search.

    @classmethod
    def of(cls, bids: Array) -> "Grid":
        x: Any = bids if is_traced(bids) else np.asarray(bids)
        places = np.arange(len(x), dtype=x.dtype) / max(len(x) - 1, 1)
        error = abs(x - x[0] - places * (x[-1] - x[0])).max()
        return cls(bids, (error <= 4 * np.finfo(x.dtype).eps * x[-1]) & (x[-1] > x[0]))

    def below(self, bid: Array) -> Array:
        """The index of the last bid below `bid`, give or take a tie within rounding."""
        last = len(self.bids) - 1

        def divide() -> Array:
            place = (bid - self.bids[0]) * (last / (self.bids[-1] - self.bids[0]))
            return jnp.clip(place, 0, last).astype(jnp.int32)

        return lax.cond(self.even, divide, lambda: count_below(self.bids[1:], bid))


def best_bid(model: Model, worth: Array, h: Any, grid: Grid | None) -> tuple[Array, Array]:
    """The best bids and their gains. Sitting out is always allowed."""
    max_bid, reserve = per_round(model.max_bid, h), per_round(model.auction.reserve, h)
    peak = _peak(model, worth, h)
    if peak is None and grid is None:
        bid, gain = _search_all_bids(model, worth, h)
    elif peak is None:
        assert grid is not None
        bid = take(grid.bids, _best_line(model, worth, h, grid.bids))
        gain = _gain(model, worth, bid, h)
    elif grid is not None:
        bid, gain = _best_neighbour(model, worth, h, grid, peak)
    else:
        bid, gain = peak, _gain(model, worth, peak, h)
        if model.auction.truthful:
            # A truthful bid never loses money, so keep it even where it cannot win today.
            return jnp.where(bid >= reserve, bid, 0), gain
    pays = (gain > 0) & (bid <= max_bid)
    return jnp.where(pays, bid, 0), jnp.where(pays, gain, 0)


def _peak(model: Model, worth: Array, h: Any) -> Array | None:
    """The best of all bids, when the gain is known to rise up to it and fall after it."""
    max_bid = per_round(model.max_bid, h)
    if model.auction.truthful:
        return jnp.clip(worth, 0, max_bid)
    if not (type(model.auction) is FirstPrice and model.market.log_concave):
        return None
    market, w = lax.stop_gradient((model.market, worth))

    def rising(bid: Array) -> Array:
        """F(b) (w - b) is log-concave, so its slope changes sign once."""
        chance, density = jax.jvp(lambda b: market.cdf(b, h), (bid,), (jnp.ones_like(bid),))
        return density * (w - bid) >= chance

    least = _least_bid(model, h)
    certain = model.market.quantile(jnp.full((), 1 - 2.0**-24, w.dtype), h)
    most = jnp.where(certain < least, least, jnp.where(certain < max_bid, certain, max_bid))
    low, span = lax.stop_gradient((least, jnp.clip(w, least, most) - least))

    def halve(i: Array, share: Array) -> Array:
        step = jnp.exp2(-1 - jnp.asarray(i, w.dtype))
        return share + jnp.where(rising(low + (share + step) * span), step, 0)

    share = lax.fori_loop(0, _HALVINGS, halve, jnp.zeros_like(w))
    # Inside the range the gain is flat in the bid, so only a bid at an end needs a gradient.
    inside = low + (share + 2.0 ** (-1 - _HALVINGS)) * span
    at_top = (share > 1 - 1.5 * 2.0**-_HALVINGS) & (w > most)
    return jnp.where(at_top, most, jnp.where(share == 0, least, inside))


def _least_bid(model: Model, h: Any) -> Array:
    """The least bid that takes part: a bid of 0 would sit out."""
    max_bid = per_round(model.max_bid, h)
    return jnp.minimum(jnp.maximum(per_round(model.auction.reserve, h), 1e-12 * max_bid), max_bid)


def _gain(model: Model, worth: Array, bid: Array, h: Any) -> Array:
    chance, cost = chance_and_cost(model.auction, model.market, bid, h)
    return chance * worth - cost


def _best_neighbour(
    model: Model, worth: Array, h: Any, grid: Grid, peak: Array
) -> tuple[Array, Array]:
    last = count_below(grid.bids[1:], per_round(model.max_bid, h), inclusive=True)
    below = grid.below(peak)
    low, high = (take(grid.bids, jnp.minimum(below + step, last)) for step in (0, 1))
    low_gain, high_gain = _gain(model, worth, low, h), _gain(model, worth, high, h)
    return jnp.where(high_gain > low_gain, high, low), jnp.maximum(low_gain, high_gain)


def _best_line(model: Model, worth: Array, h: Any, grid: Array) -> Array:
    """The index of the line F(b) w - cost(b) that is highest at each w, for any payment rule.

    XLA vectorises a plain maximum but not an argmax, so find the best run of lines by maxima,
    and only then the best line in that run.
    """
    worth, grid, model = lax.stop_gradient((worth, grid, model))
    run = max(int(len(grid) ** 0.5), 1)
    grid = jnp.pad(grid, (0, -len(grid) % run), mode="edge")
    chance, cost = chance_and_cost(model.auction, model.market, grid, h)
    cost = jnp.where(grid <= per_round(model.max_bid, h), cost, jnp.inf)
    chance, cost = chance.reshape(-1, run), cost.reshape(-1, run)
    tops = jnp.max(chance[:, :, None] * worth[None, None] - cost[:, :, None], axis=1)
    best_run = jnp.argmax(tops, axis=0).astype(jnp.int32)
    within = jnp.argmax(take(chance, best_run) * worth[:, None] - take(cost, best_run), axis=1)
    return best_run * run + within.astype(jnp.int32)


def _search_all_bids(model: Model, worth: Array, h: Any) -> tuple[Array, Array]:
    """The best of the market's landmarks, then ever finer searches between its neighbours."""
    max_bid = per_round(model.max_bid, h)
    least = _least_bid(model, h)
    grid = jnp.concatenate([least[None], jnp.sort(model.market.landmarks(h)), max_bid[None]])
    grid = jnp.where(grid <= least, least, jnp.where(grid < max_bid, grid, max_bid))
    landmark = take(grid, _best_line(model, worth, h, grid))
    fixed, w, bids, at = lax.stop_gradient((model, worth, grid, landmark))
    low = take(bids, jnp.maximum(count_below(bids, at) - 1, 0))
    high = take(bids, jnp.minimum(count_below(bids, at, inclusive=True), len(bids) - 1))
    steps = jnp.arange(_ZOOM_POINTS + 1, dtype=worth.dtype)[:, None]

    def zoom(_: Any, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        step = (bracket[1] - bracket[0]) / _ZOOM_POINTS
        best = jnp.argmax(_gain(fixed, w[None], bracket[0][None] + steps * step[None], h), axis=0)
        centre = bracket[0] + best.astype(step.dtype) * step
        return jnp.maximum(centre - step, low), jnp.minimum(centre + step, high)

    refined = jnp.add(*lax.fori_loop(0, _ZOOMS, zoom, (low, high))) / 2
    # Between landmarks the gain is flat in the bid, so the bid needs no gradient. At a landmark
    # (an atom, the reserve, the highest bid) it does, so the landmark wins a tie within rounding.
    at_landmark, at_refined = _gain(model, worth, landmark, h), _gain(model, worth, refined, h)
    better = at_refined > at_landmark + 4 * jnp.finfo(worth.dtype).eps * jnp.abs(at_landmark)
    return jnp.where(better, refined, landmark), jnp.where(better, at_refined, at_landmark)
