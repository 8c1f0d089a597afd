"""The likelihood of the conversion times.

With wins at times t_h, intensity(t) = organic + sum_h beta_h f_h(t - t_h), and

    log L = sum over conversions of log intensity(t) - integral of intensity over the window.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from ib_jax._core import checks
from ib_jax._core.blocks import Block, sum_blocks
from ib_jax._core.compile import tuned_jit
from ib_jax._core.numerics import add_at, dot, take
from ib_jax._core.record import Record, leaf_names, unchecked
from ib_jax.delays import Delay, seen_by
from ib_jax.episodes import Episodes, check_episodes
from ib_jax.model import check_organic_window


class Parameters(Record):
    beta: Array
    delay: Delay
    organic_rate: Array


class Impressions(Record):
    """A block's wins, with the round on the fast axis so that a conversion reads one row."""

    cell: Array  # [S, H], the index into a flattened table
    time: Array  # [S, H], infinite where the round was not won
    beta: Array  # [S, H]

    @classmethod
    def of(cls, block: Block, beta: Array) -> "Impressions":
        cell, start = block.cells(), jnp.where(block.won, auction_times(block), np.inf)
        return cls(*block.transposed(cell, start, take(beta.ravel(), cell)))

    def by_cell(self, values: Array) -> Array:
        """Sum [S, H] values into an [H, H] table."""
        horizon = self.cell.shape[1]
        table = add_at(jnp.zeros(horizon**2, values.dtype), self.cell.ravel(), values.ravel())
        return table.reshape(horizon, horizon)


class Rivals(Record):
    """The causes that compete for each conversion of a page. An empty slot has all zeros."""

    lag: Array  # [slots, H], 1 where there was no earlier win
    density: Array  # [slots, H], f, in a unit of the conversion's own; 0 without an earlier win
    weight: Array  # [slots, H], beta * density
    inverse: Array  # [slots], 1 / intensity, in the same unit
    organic_pull: Array  # [slots], 1 / intensity
    log_intensity: Array  # [slots], -inf if nothing can have caused it

    @property
    def pull(self) -> Array:
        """[slots, H], f / intensity: the derivative of log intensity in each win's beta."""
        return self.density * self.inverse[:, None]

    @property
    def share(self) -> Array:
        """[slots, H], the chance that each win was the cause."""
        return self.weight * self.inverse[:, None]


def auction_times(block: Block) -> Array:
    """[H, S], or [H, 1] when round h is at time h."""
    if block.auction_time is not None:
        return block.auction_time
    return jnp.arange(1, len(block.won) + 1, dtype=block.time.dtype)[:, None]


def rounds_of(lag: Array) -> Array:
    return jnp.arange(lag.shape[-1], dtype=jnp.int32).reshape((1,) * (lag.ndim - 1) + (-1,))


def rivals(wins: Impressions, parameters: Parameters, owner: Array, time: Array) -> Rivals:
    filled = time < np.inf
    time = jnp.where(filled, time, 0)[:, None]
    signed = time - take(wins.time, owner)
    # A lag of 0 is a small one that rounding erased, and some densities are infinite there.
    lag = jnp.where(signed >= 0, jnp.maximum(signed, time * (jnp.finfo(time.dtype).eps / 4)), 1)

    def log_density(lag: Array, signed: Array) -> Array:
        return jnp.where(signed >= 0, parameters.delay.log_pdf(lag, rounds_of(lag)), -np.inf)

    def in_unit(log_unit: Array) -> tuple[Array, ...]:
        density = jnp.exp(log_density(lag, signed) - log_unit[:, None])
        weight, organic = take(wins.beta, owner) * density, jnp.exp(jnp.minimum(-log_unit, 60))
        # A product with ones is several times faster than XLA's sum along short rows.
        total = dot(weight, jnp.ones(lag.shape[1], lag.dtype)) + parameters.organic_rate * organic
        return density, weight, organic, total, log_unit

    def rescaled(_: Any) -> tuple[Array, ...]:
        top = jnp.maximum(log_density(lag, signed).max(axis=1), jnp.log(parameters.organic_rate))
        return in_unit(lax.stop_gradient(jnp.where(top > -np.inf, top, 0)))

    # A long lag under a fast delay underflows. Then take the largest density as the unit.
    plain = in_unit(jnp.zeros_like(time[:, 0]))
    underflows = jnp.any(filled & (plain[3] < 1e-20))
    density, weight, organic, total, log_unit = lax.cond(underflows, rescaled, lambda x: x, plain)
    possible = filled & (total > 0)
    total = jnp.where(possible, total, 1)
    log_intensity = jnp.where(possible, jnp.log(total) + log_unit, jnp.where(filled, -np.inf, 0))
    return Rivals(lag, density, weight, possible / total, organic * possible / total, log_intensity)


def exposure(block: Block, wins: Impressions, delay: Delay) -> Array:
    """[S, H], the share of each win's conversions that fall inside the window."""
    remaining = (jnp.reshape(block.until, (1, -1)) - auction_times(block)).T
    return jnp.where(wins.time < np.inf, seen_by(delay, remaining, rounds_of(remaining)), 0)


def organic_exposure(block: Block) -> Array:
    """The rounds of observation in a block; an endless window, which has no organic rate, is 0."""
    return jnp.where(block.real & (block.until < np.inf), block.until - 1, 0).sum()


def delay_slopes(delay: Delay, page: Rivals) -> dict[str, Array]:
    """[slots, H] for each field that is read by round: weight * d log f / d field."""

    def slope(name: str) -> Array:
        def log_pdf(value: Array) -> Array:
            return unchecked(delay, **{name: value}).log_pdf(page.lag, rounds_of(page.lag))

        value = getattr(delay, name)
        return page.weight * jax.jvp(log_pdf, (value,), (jnp.ones_like(value),))[1]

    by_round = (name for name in leaf_names(delay) if name not in delay.vectors)
    return {name: slope(name) for name in by_round}


def delay_score(delay: Delay, lag: Array, share: Array, by_round: dict[str, Array]) -> Delay:
    """The gradient, in the delay's parameters, of the conversions' log intensity.

    `by_round` holds it, as [H] each, for the fields of `delay_slopes`. Reverse mode, which is
    slower here, fills in the rest.
    """
    known = {name: x if jnp.ndim(getattr(delay, name)) else x.sum() for name, x in by_round.items()}
    gradient = jax.vjp(lambda delay: delay.log_pdf(lag, rounds_of(lag)), delay)[1](share)[0]
    return unchecked(gradient, **known)


def block_score(block: Block, parameters: Parameters) -> tuple[Array, Parameters]:
    """One block's log-likelihood and its gradient."""
    wins = Impressions.of(block, parameters.beta)
    seen, pull_back = jax.vjp(functools.partial(exposure, block, wins), parameters.delay)
    window = organic_exposure(block)

    def add_page(sums: Any, owner: Array, time: Array) -> Any:
        value, pull, delay, organic = sums
        page = rivals(wins, parameters, owner, time)
        slopes = delay_slopes(parameters.delay, page)
        by_round = {name: dot(page.inverse, slope) for name, slope in slopes.items()}
        return (
            value + page.log_intensity.sum(),
            add_at(pull, owner, page.pull),
            jax.tree.map(
                jnp.add, delay, delay_score(parameters.delay, page.lag, page.share, by_round)
            ),
            organic + page.organic_pull.sum(),
        )

    expected = (
        dot(wins.beta * seen, jnp.ones_like(seen[0])).sum() + parameters.organic_rate * window
    )
    start = -expected, jnp.zeros_like(seen), pull_back(-wins.beta)[0], -window
    value, pull, delay, organic = block.fold_pages(add_page, start)
    value = jnp.where(block.dropped > 0, np.nan, value)
    return value, Parameters(wins.by_cell(pull - seen), delay, organic)


@tuned_jit(2)
def score(blocks: Block, parameters: Parameters, mesh: Mesh | None) -> tuple[Array, Parameters]:
    """One likelihood pass: the log-likelihood and its gradient."""
    return sum_blocks(mesh, block_score, blocks, parameters)


def log_likelihood(episodes: Episodes, beta: Any, delay: Delay, organic_rate: Any = 0.0) -> Array:
    """The log-likelihood of the conversion times, given the wins.

    It is differentiable in `beta`, `delay` and `organic_rate`, to any order and in constant memory.
    It is -inf if some conversion cannot happen under these parameters.
    """
    check_episodes(episodes)
    parameters = check_parameters(
        episodes.horizon, episodes.observed_until, beta, delay, organic_rate
    )
    return _log_likelihood(episodes._mesh, episodes._blocks, parameters)


def check_parameters(
    horizon: int, until: Any, beta: Any, delay: Delay, organic_rate: Any
) -> Parameters:
    checks.instance("delay", delay, Delay, "Pass one of ib.delays, such as Exponential(1.0).")
    delay._check_horizon("delay", horizon)
    organic_rate = checks.number("organic_rate", organic_rate, at_least=0)
    if not checks.is_traced(organic_rate, until):
        check_organic_window(float(organic_rate), np.asarray(until))
    return Parameters(checks.table("beta", beta, horizon), delay, organic_rate)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _log_likelihood(mesh: Mesh | None, blocks: Block, parameters: Parameters) -> Array:
    return _value(blocks, parameters, mesh)


@tuned_jit(2)
def _value(blocks: Block, parameters: Parameters, mesh: Mesh | None) -> Array:
    return sum_blocks(mesh, lambda *arguments: block_score(*arguments)[0], blocks, parameters)


@_log_likelihood.defjvp
def _log_likelihood_jvp(mesh: Mesh | None, primals: Any, tangents: Any) -> tuple[Array, Any]:
    # Autodiff through the blocks would store every conversion's row of densities.
    value, gradient = score(*primals, mesh)
    pairs = zip(jax.tree.leaves(gradient), jax.tree.leaves(tangents[1]), strict=True)
    return value, sum((slope * change).sum() for slope, change in pairs)
