"""One round's choice: for each worth w of a win, the bid b that maximises F(b) w - cost(b)."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ib_jax._numerics import count_below, take
from ib_jax._part import per_round
from ib_jax.auctions import chance_and_cost
from ib_jax.model import Model

_ZOOM_POINTS, _ZOOMS = 8, 5


def best_bid(model: Model, worth: Array, h: Any, grid: Array | None) -> tuple[Array, Array]:
    """The best bids and their gains. `grid` is sorted; sitting out is always allowed."""
    max_bid = per_round(model.max_bid, h)
    if model.auction.truthful and grid is None:
        bid = jnp.clip(worth, 0, max_bid)
        gain = _gain(model, worth, bid, h)
        # A truthful bid never loses money, so keep it even where it cannot win today.
        return jnp.where(bid >= per_round(model.auction.reserve, h), bid, 0), gain
    if grid is None:
        bid, gain = _search_all_bids(model, worth, h)
    elif model.auction.truthful:
        bid, gain = _best_neighbour(model, worth, h, grid)
    else:
        bid = take(grid, _best_line(model, worth, h, grid))
        gain = _gain(model, worth, bid, h)
    pays = (gain > 0) & (bid <= max_bid)
    return jnp.where(pays, bid, 0), jnp.where(pays, gain, 0)


def _gain(model: Model, worth: Array, bid: Array, h: Any) -> Array:
    chance, cost = chance_and_cost(model.auction, model.market, bid, h)
    return chance * worth - cost


def _best_neighbour(model: Model, worth: Array, h: Any, grid: Array) -> tuple[Array, Array]:
    """The gain rises up to a bid of w and falls after it, so only w's two neighbours compete."""
    allowed = jnp.sum(grid <= per_round(model.max_bid, h), dtype=jnp.int32)
    above = jnp.minimum(count_below(grid, worth), jnp.maximum(allowed - 1, 0))
    low, high = take(grid, jnp.maximum(above - 1, 0)), take(grid, above)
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
    # The least bid that takes part: a bid of 0 would sit out.
    least = jnp.minimum(jnp.maximum(per_round(model.auction.reserve, h), 1e-12 * max_bid), max_bid)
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
        centre = bracket[0] + best * step
        return jnp.maximum(centre - step, low), jnp.minimum(centre + step, high)

    refined = sum(lax.fori_loop(0, _ZOOMS, zoom, (low, high))) / 2
    # Between landmarks the gain is flat in the bid, so the bid needs no gradient. At a landmark
    # (an atom, the reserve, the highest bid) it does, so the landmark wins a tie within rounding.
    at_landmark, at_refined = _gain(model, worth, landmark, h), _gain(model, worth, refined, h)
    better = at_refined > at_landmark + 4 * jnp.finfo(worth.dtype).eps * jnp.abs(at_landmark)
    return jnp.where(better, refined, landmark), jnp.where(better, at_refined, at_landmark)
