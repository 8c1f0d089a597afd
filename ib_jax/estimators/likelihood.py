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

from ib_jax import _checks
from ib_jax._blocks import Block, sum_blocks
from ib_jax._numerics import add_at, take
from ib_jax._record import Record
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
        cell = block.cells().T
        time = jnp.where(block.won, auction_times(block), np.inf).T
        return cls(cell, time, take(beta.reshape(-1), cell))

    def by_cell(self, values: Array) -> Array:
        """Sum [S, H] values into an [H, H] table."""
        horizon = self.cell.shape[1]
        table = add_at(jnp.zeros(horizon**2, values.dtype), self.cell.ravel(), values.ravel())
        return table.reshape(horizon, horizon)


class Rivals(Record):
    """The causes that compete for each conversion of a page. An empty slot has all zeros."""

    lag: Array  # [slots, H], 1 where there was no earlier win
    pull: Array  # [slots, H], f / intensity: the derivative of log intensity in that win's beta
    share: Array  # [slots, H], beta * pull: the chance that this win was the cause
    organic_pull: Array  # [slots], 1 / intensity
    log_intensity: Array  # [slots], -inf if nothing can have caused it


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
    lag = time - take(wins.time, owner)
    earlier = lag >= 0
    # A lag of 0 is a small one that rounding erased, and some densities are infinite there.
    lag = jnp.where(earlier, jnp.maximum(lag, time * (jnp.finfo(lag.dtype).eps / 4)), 1)
    log_density = jnp.where(earlier, parameters.delay.log_pdf(lag, rounds_of(lag)), -np.inf)
    # Factor out the largest density: a long lag under a fast delay would underflow.
    top = jnp.maximum(log_density.max(axis=1), jnp.log(jnp.maximum(parameters.organic_rate, 0)))
    top = lax.stop_gradient(jnp.where(top > -np.inf, top, 0))
    density, organic = jnp.exp(log_density - top[:, None]), jnp.exp(jnp.minimum(-top, 60))
    beta = take(wins.beta, owner)
    intensity = (beta * density).sum(axis=1) + parameters.organic_rate * organic
    possible = filled & (intensity > 0)
    intensity = jnp.where(possible, intensity, 1)
    inverse = possible / intensity
    pull = density * inverse[:, None]
    log_intensity = jnp.where(possible, jnp.log(intensity) + top, jnp.where(filled, -np.inf, 0))
    return Rivals(lag, pull, beta * pull, organic * inverse, log_intensity)


def exposure(block: Block, delay: Delay) -> Array:
    """[S, H], the share of each win's conversions that fall inside the window."""
    remaining = (jnp.reshape(block.until, (1, -1)) - auction_times(block)).T
    return jnp.where(block.won.T, seen_by(delay, remaining, rounds_of(remaining)), 0)


def organic_exposure(block: Block) -> Array:
    """The rounds of observation in a block; an endless window, which has no organic rate, is 0."""
    return jnp.where(block.real & (block.until < np.inf), block.until - 1, 0).sum()


def delay_score(delay: Delay, lag: Array, share: Array) -> Delay:
    """The gradient, in the delay's parameters, of the conversions' log intensity."""
    return jax.vjp(lambda delay: delay.log_pdf(lag, rounds_of(lag)), delay)[1](share)[0]


def block_score(block: Block, parameters: Parameters) -> tuple[Array, Parameters]:
    """One block's log-likelihood and its gradient."""
    wins = Impressions.of(block, parameters.beta)
    seen, pull_back = jax.vjp(functools.partial(exposure, block), parameters.delay)
    window = organic_exposure(block)

    def add_page(sums: Any, owner: Array, time: Array) -> Any:
        value, pull, delay, organic = sums
        page = rivals(wins, parameters, owner, time)
        return (
            value + page.log_intensity.sum(),
            add_at(pull, owner, page.pull),
            jax.tree.map(jnp.add, delay, delay_score(parameters.delay, page.lag, page.share)),
            organic + page.organic_pull.sum(),
        )

    expected = (wins.beta * seen).sum() + parameters.organic_rate * window
    start = -expected, -seen, pull_back(-wins.beta)[0], -window
    value, pull, delay, organic = block.fold_pages(add_page, start)
    value = jnp.where(block.dropped > 0, np.nan, value)
    return value, Parameters(wins.by_cell(pull), delay, organic)


@functools.partial(jax.jit, static_argnums=2)
def score(blocks: Block, parameters: Parameters, mesh: Mesh | None) -> tuple[Array, Parameters]:
    """One likelihood pass: the log-likelihood and its gradient."""
    return sum_blocks(mesh, block_score, blocks, parameters)


def log_likelihood(episodes: Episodes, beta: Any, delay: Delay, organic_rate: Any = 0.0) -> Array:
    """The log-likelihood of the conversion times, given the wins.

    It is differentiable in `beta`, `delay` and `organic_rate`, to any order and in constant memory.
    It is -inf if some conversion cannot happen under these parameters.
    """
    check_episodes(episodes)
    parameters = check_parameters(episodes, beta, delay, organic_rate)
    return _log_likelihood(episodes._mesh, episodes._blocks, parameters)


def check_parameters(episodes: Episodes, beta: Any, delay: Delay, organic_rate: Any) -> Parameters:
    _checks.instance("delay", delay, Delay, "Pass one of ib.delays, such as Exponential(1.0).")
    delay._check_horizon("delay", episodes.horizon)
    organic_rate = _checks.number("organic_rate", organic_rate, at_least=0)
    if not _checks.is_traced(organic_rate, episodes._blocks.until) and float(organic_rate) > 0:
        with jax.ensure_compile_time_eval():
            check_organic_window(float(organic_rate), np.asarray(episodes.observed_until))
    return Parameters(_checks.table("beta", beta, episodes.horizon), delay, organic_rate)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _log_likelihood(mesh: Mesh | None, blocks: Block, parameters: Parameters) -> Array:
    return _value(blocks, parameters, mesh)


@functools.partial(jax.jit, static_argnums=2)
def _value(blocks: Block, parameters: Parameters, mesh: Mesh | None) -> Array:
    return sum_blocks(mesh, lambda *arguments: block_score(*arguments)[0], blocks, parameters)


@_log_likelihood.defjvp
def _log_likelihood_jvp(mesh: Mesh | None, primals: Any, tangents: Any) -> tuple[Array, Array]:
    # Autodiff through the blocks would store every conversion's row of densities.
    value, gradient = score(*primals, mesh)
    pairs = zip(jax.tree.leaves(gradient), jax.tree.leaves(tangents[1]), strict=True)
    return value, sum((slope * change).sum() for slope, change in pairs)
