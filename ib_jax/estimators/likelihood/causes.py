"""The causes that compete for each conversion: organic demand, and the wins before it.

With wins at times t_h, intensity(t) = organic + sum_h beta_h f_h(t - t_h). With features, organic
demand and beta are both linear in them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from ib_jax._core import checks
from ib_jax._core.blocks import Block, Page, Win, count_wins, earlier
from ib_jax._core.features import Features, features_of, in_basis, table_at
from ib_jax._core.record import Record, leaf_names, unchecked
from ib_jax._core.schedule import padded, repeat_small, store
from ib_jax._core.xla import dot, row, set_at, set_row, take
from ib_jax.delays import Delay
from ib_jax.estimators.likelihood import background
from ib_jax.model import check_beta, check_organic_rate, check_organic_window

T = TypeVar("T")


class Parameters(Record):
    """One table of beta is blind to features."""

    beta: Float[Array, "*feature round gap"]
    delay: Delay
    # One number; one for each feature; or a constant's, and then one for each feature. Flexible
    # demand goes on with the other terms of `background`, each times each feature.
    organic_rate: Float[Array, "*term"]
    # Given, beta's parts and then organic demand's belong to these sums of the features.
    bases: Float[Array, "2 part feature"] | None = None

    @property
    def features(self) -> tuple[int, ...]:
        """The shape of a user's."""
        return self.beta.shape[:-2]

    @property
    def flexible(self) -> bool:
        return jnp.size(self.organic_rate) > 1 + sum(self.features)

    def features_in(self, block: Block, organic: bool = False) -> Features:
        """Those that beta multiplies, or else organic demand."""
        if not self.features or (organic and not jnp.ndim(self.organic_rate)):
            return None
        assert block.features is not None
        bases = self.bases
        return block.features if bases is None else in_basis(bases[int(organic)], block.features)

    def organic_terms(self, terms: Float[Array, "*term lane"], features: Features) -> Array:
        """What each organic rate multiplies, from the terms of a user without features."""
        if features is None:
            return terms
        return with_features(terms, features)[-len(self.organic_rate) :]

    def echo_rates(self, features: Features) -> Float[Array, "span lane"]:
        """Those of flexible demand's last terms, which have the ads' delay."""
        spans = len(background.spans(self.beta.shape[-1]))
        if features is None:
            return self.organic_rate[-spans:, None]
        return dot(self.organic_rate[-spans * len(features) :].reshape(spans, -1), features)


def with_features(terms: Float[Array, "*term lane"], features: Features) -> Array:
    """The first term, which is constant, and then every term times each feature."""
    if features is None:
        return terms
    terms = jnp.atleast_2d(terms)
    return jnp.vstack([terms[:1], (terms[:, None] * features[None]).reshape(-1, terms.shape[1])])


def check_parameters(
    horizon: int, until: Any, features: Any, beta: Any, delay: Delay, organic_rate: Any
) -> Parameters:
    """`features` is the number that the episodes have, or None."""
    checks.instance("delay", delay, Delay, "Pass one of ib.delays, such as Exponential(1.0).")
    delay._check_horizon("delay", horizon)
    features = features if checks.depth(beta) == 3 else None
    beta = check_beta(beta, features, horizon)
    organic_rate = check_organic_rate(organic_rate, features)
    if not checks.is_traced(organic_rate, until):
        check_organic_window(np.max(np.asarray(organic_rate)), np.asarray(until))
    return Parameters(beta, delay, organic_rate)


def parameters_of(name: str, source: Any, horizon: int, until: Any, features: Any) -> Parameters:
    """Those of a model or of an estimate, which was passed as the argument `name`."""
    if getattr(source, "organic_rate", None) is None:
        raise ValueError(f"{name}: it has no organic_rate. Pass a model, or the result of ib.fit.")
    given = source.beta, source.delay, source.organic_rate
    return check_parameters(horizon, until, features, *given)


class Cause(NamedTuple):
    """One win before each conversion. Where there is none, `pull` is 0."""

    cell: Int[Array, " slot"]
    round: Int[Array, " slot"]
    lag: Float[Array, " slot"]
    pull: Float[Array, " slot"]  # f / intensity: the derivative of log intensity in beta.
    share: Float[Array, " slot"]  # beta f / intensity: the chance that it was the cause.
    slopes: dict[str, Float[Array, " slot"]]  # d log f / d field, for the fields read by round.


class _Rows(NamedTuple):
    """Row k is each conversion's k-th latest win."""

    cell: Int[Array, "win slot"]
    log_density: Float[Array, "win slot"]
    density: Float[Array, "win slot"]  # In a unit of the conversion's own.
    slopes: dict[str, Float[Array, "win slot"]]


class Causes(NamedTuple):
    """Those of a page's conversions. An empty slot has all zeros."""

    block: Block
    page: Page
    features: Features
    parameters: Parameters
    rows: _Rows
    depth: Int[Array, ""]  # The most wins before any of the conversions.
    inverse: Float[Array, " slot"]  # 1 / intensity, in the unit of `rows.density`.
    organic_pull: Float[Array, " slot"]  # 1 / intensity
    terms: Float[Array, "*term slot"]  # Of organic demand.
    log_intensity: Float[Array, " slot"]  # -inf if nothing can have caused it.

    @property
    def organic_pulls(self) -> Float[Array, "*term slot"]:
        return self.terms * jnp.broadcast_to(self.organic_pull, self.terms.shape)

    def echo(self, delay: Delay, owner: Array, time: Array) -> Float[Array, " slot"]:
        """The part of flexible demand that depends on the delay."""
        features = features_of(self.parameters.features_in(self.block, organic=True), owner)
        like_ads = background.like_ads(self.block, delay, owner, time)
        return (self.parameters.echo_rates(features) * like_ads).sum(axis=0)

    def at(self, k: Array) -> Cause:
        cell, pull = row(self.rows.cell, k), row(self.rows.density, k) * self.inverse
        h = lax.div(cell, np.int32(self.block.horizon))
        slopes = {name: row(slope, k) for name, slope in self.rows.slopes.items()}
        lag = _lag(self.block, self.page, h)[0]
        beta = table_at(self.parameters.beta, cell, self.features)
        return Cause(cell, h, lag, pull, pull * beta, slopes)

    def fold(self, step: Callable[[T, Cause], T], start: T) -> T:
        """`step(state, cause)` for the latest win before each conversion, then the one before."""
        return repeat_small(self.depth, self.block.horizon, lambda k, x: step(x, self.at(k)), start)


def start_time(block: Block, h: Array, episode: Any) -> Array:
    if block.auction_time is None:
        return (h + 1).astype(block.dtype)
    return take(block.auction_time.ravel(), h * block.width + episode)


def _lag(block: Block, page: Page, h: Array) -> tuple[Array, Array]:
    """The time since round index `h`, or 1 if that is still to come; and whether it has come."""
    lag = page.time - start_time(block, h, page.owner)
    past = (lag >= 0) & (lag < np.inf)
    # A lag of 0 is a small one that rounding erased, and some densities are infinite there.
    return jnp.where(past, jnp.maximum(lag, page.time * (jnp.finfo(lag.dtype).eps / 4)), 1), past


def wins_before(block: Block, page: Page) -> Array:
    begun = jnp.where(page.time < np.inf, jnp.minimum(page.time, block.horizon), 0)
    return earlier(jax.vmap(take, (0, None))(block.win_bits, page.owner), begun.astype(jnp.int32))


def by_round_fields(delay: Delay) -> list[str]:
    return [name for name in leaf_names(delay) if name not in delay.vectors]


def _slopes(delay: Delay, lag: Array, h: Array) -> dict[str, Array]:
    """Forward mode needs no scatter, and one direction serves all rounds: a lag reads only one."""

    def slope(name: str) -> Array:
        def log_pdf(value: Array) -> Array:
            return unchecked(delay, **{name: value}).log_pdf(lag, h)

        value = getattr(delay, name)
        return jax.jvp(log_pdf, (value,), (jnp.ones_like(value),))[1]

    return {name: slope(name) for name in by_round_fields(delay)}


def blank_rows(block: Block, delay: Delay) -> _Rows:
    zero = jnp.zeros((padded(block.horizon), block.time.shape[1]), block.dtype)
    return _Rows(zero.astype(jnp.int32), zero, zero, dict.fromkeys(by_round_fields(delay), zero))


def causes_of(block: Block, page: Page, parameters: Parameters, rows: _Rows) -> Causes:
    """`rows` is only room to work in."""
    delay, bits, filled = parameters.delay, wins_before(block, page), page.time < np.inf

    def note(k: Array, win: Win, state: tuple[_Rows, Array]) -> tuple[_Rows, Array]:
        rows, top = state
        lag, past = _lag(block, page, win.round)
        log_density = jnp.where(win.found & past, delay.log_pdf(lag, win.round), -np.inf)
        log_densities, log_density = store(rows.log_density, k, log_density)
        slopes = _slopes(delay, lag, win.round)
        rows = rows._replace(
            cell=set_row(rows.cell, k, win.cell),
            log_density=log_densities,
            slopes={name: set_row(rows.slopes[name], k, slopes[name]) for name in slopes},
        )
        return rows, jnp.maximum(top, lax.stop_gradient(log_density))

    terms = jnp.ones_like(page.time)
    if parameters.flexible:
        terms = background.terms(block, delay, *page.finite())
    features, traits = (
        features_of(parameters.features_in(block, organic), page.owner) for organic in (False, True)
    )
    terms = parameters.organic_terms(terms, traits)
    demand = (dot if terms.ndim > 1 else jnp.multiply)(parameters.organic_rate, terms)
    # A long lag under a fast delay would underflow, so the largest density is the unit.
    rows, top = block.fold_wins(bits, note, (rows, jnp.log(jnp.abs(lax.stop_gradient(demand)))))
    log_unit = jnp.where(top > -np.inf, top, 0)

    def add(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        density, total = state
        density, new = store(density, k, jnp.exp(row(rows.log_density, k) - log_unit))
        return density, total + table_at(parameters.beta, row(rows.cell, k), features) * new

    depth, organic = count_wins(bits).max(), jnp.exp(jnp.minimum(-log_unit, 60))
    start = rows.density, demand * organic
    density, total = repeat_small(depth, block.horizon, add, start)
    possible = filled & (total > 0)
    total = jnp.where(possible, total, 1)
    inverse = jnp.where(possible, 1 / total, 0)
    log_intensity = jnp.where(possible, jnp.log(total) + log_unit, jnp.where(filled, -np.inf, 0))
    rows = rows._replace(density=density)
    found = rows, depth, inverse, organic * inverse, terms, log_intensity
    return Causes(block, page, features, parameters, *found)


def fold_causes(
    block: Block, parameters: Parameters, step: Callable[[T, Causes], T], start: T
) -> T:
    """`step(state, causes)` for each page of conversions."""

    def visit(state: tuple[T, _Rows], page: Page) -> tuple[T, _Rows]:
        causes = causes_of(block, page, parameters, state[1])
        return step(state[0], causes), causes.rows

    return block.fold_pages(visit, (start, blank_rows(block, parameters.delay)))[0]


def deepest_first(block: Block) -> Block:
    """The block's wins, and its conversions roughly in order of the number of wins before them.

    A page costs as much as its deepest conversion, so this about halves every later pass. Each
    page is sorted, and then they are interleaved.
    """
    slots = block.time.shape[1]
    slot = jnp.arange(slots, dtype=jnp.int32)

    def deal(dealt: tuple[Array, Array], page: Page) -> tuple[Array, Array]:
        depth = jnp.where(page.time < np.inf, count_wins(wins_before(block, page)), -1)
        order = jnp.sort((block.horizon - depth) * slots + slot, stable=False) % slots
        in_use = page.number < block.pages
        place = jnp.where(in_use, slot * block.pages + page.number, page.number * slots + slot)
        owner = set_at(dealt[0], place, take(page.owner, order).astype(jnp.int16))
        return owner, set_at(dealt[1], place, take(page.time, order))

    owner, time = block.fold_pages(deal, (block.owner.ravel(), block.time.ravel()))
    unused = dict.fromkeys(("hob", "bid", "held_out", "kind", "source", "utility"))
    return block.replace(owner=owner.reshape(-1, slots), time=time.reshape(-1, slots), **unused)
