"""The likelihood of the conversion times, and its gradient.

log L = sum over conversions of log intensity(t) - integral of intensity over the window
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float, Int

from ib_jax._core import checks
from ib_jax._core.blocks import Block, Win
from ib_jax._core.features import as_tables, by_feature, table_at
from ib_jax._core.record import unchecked
from ib_jax._core.schedule import Blocks, add_up, merge
from ib_jax._core.xla import add_at, paired, unpaired
from ib_jax.delays import Delay, seen_by
from ib_jax.episodes import Episodes, check_episodes
from ib_jax.estimators.likelihood import background
from ib_jax.estimators.likelihood.causes import (
    Cause,
    Causes,
    Parameters,
    by_round_fields,
    check_parameters,
    fold_causes,
    start_time,
)


class Exposure(NamedTuple):
    """The integral of the intensity is sum(beta * seen) + organic_rate * window."""

    wins: Float[Array, "round gap"]
    loads: Float[Array, "*feature round gap"]  # Wins, each times its user's features.
    seen: Float[Array, "*feature round gap"]  # And times the share of its effect in the window.
    window: Float[Array, "*term"]
    delay: Delay  # The integral's gradient.


class Credit(NamedTuple):
    """Sums over conversions."""

    log_intensity: Float[Array, ""]
    causeless: Int[Array, ""]
    pull: Float[Array, "*feature round gap"]
    squares: Float[Array, "*feature round gap"]  # Of the pulls.
    organic_pull: Float[Array, "*term"]
    organic_squares: Float[Array, "*term"]
    delay: Delay  # The gradient of `log_intensity`.


def seen_share(block: Block, delay: Delay, win: Win) -> Float[Array, " episode"]:
    """The share of each win's conversions that fall inside the window."""
    start = start_time(block, win.round, jnp.arange(block.width, dtype=jnp.int32))
    return jnp.where(win.found, seen_by(delay, block.until - start, win.round), 0)


def window(block: Block) -> Float[Array, " episode"]:
    """Rounds of observation. An endless window has no organic rate."""
    return jnp.where(block.real & (block.until < np.inf), block.until - 1, 0)


def windows(block: Block, parameters: Parameters) -> Float[Array, "*term episode"]:
    """The integral of each organic term."""
    terms = background.integrals(block, parameters.delay) if parameters.flexible else window(block)
    return parameters.organic_terms(terms, parameters.features_in(block, organic=True))


def exposure(block: Block, parameters: Parameters) -> Exposure:
    def organic(delay: Delay) -> Array:
        return windows(block, parameters.replace(delay=delay)).sum(axis=-1)

    wins, loads, seen, gradient = _seen_wins(block, parameters)
    watched, pull_back = jax.vjp(organic, parameters.delay)
    gradient = merge(gradient, pull_back(parameters.organic_rate)[0])
    return Exposure(wins, loads, seen, watched, gradient)


def _seen_wins(block: Block, parameters: Parameters) -> tuple[Array, Array, Array, Delay]:
    beta, delay, features = parameters.beta, parameters.delay, parameters.features_in(block)
    # A first feature of 1 counts the wins in the same scatter.
    counting = None if features is None else jnp.vstack([jnp.ones_like(features[:1]), features])
    zero = jnp.zeros((block.horizon**2, *(d + 1 for d in parameters.features)), block.dtype)

    def split(sums: Array) -> tuple[Array, Array]:
        tables = as_tables(sums, block.horizon)
        return (tables, tables) if features is None else (tables[0], tables[1:])

    if block.until.ndim == 0 and block.auction_time is None:  # A round's wins are all alike.

        def count(_: Array, win: Win, table: Array) -> Array:
            return add_at(table, win.cell, by_feature(win.found.astype(block.dtype), counting))

        wins, loads = split(block.fold_wins(block.win_bits, count, zero))
        lag = block.until - start_time(block, block.rounds, 0)
        seen, pull_back = jax.vjp(
            lambda delay: loads * jnp.broadcast_to(seen_by(delay, lag, block.rounds), loads.shape),
            delay,
        )
        return wins, loads, seen, pull_back(beta)[0]

    def add(_: Array, win: Win, sums: tuple[Array, Delay]) -> tuple[Array, Delay]:
        seen, pull_back = jax.vjp(lambda delay: seen_share(block, delay, win), delay)
        terms = by_feature(paired(win.found.astype(seen.dtype), seen)[0], counting)
        slope = pull_back(table_at(beta, win.cell, features))[0]
        return add_at(sums[0], win.cell, terms), merge(sums[1], slope)

    start = paired(zero, zero)[0], jax.tree.map(jnp.zeros_like, delay)
    table, gradient = block.fold_wins(block.win_bits, add, start)
    return *split(table.real), split(table.imag)[1], gradient


def vector_score(delay: Delay, lag: Array, h: Array, share: Array) -> dict[str, Array]:
    """The gradient of sum(share * log f) in the fields that are not read by round."""

    def log_pdf(fields: dict[str, Array]) -> Array:
        return unchecked(delay, **fields).log_pdf(lag, h)

    return jax.vjp(log_pdf, {name: getattr(delay, name) for name in delay.vectors})[1](share)[0]


class Crediting(NamedTuple):
    """A `Credit` in the making."""

    tables: tuple[Array, ...]  # By cell, in pairs: pull, pull times each slope, and pull squared.
    vectors: dict[str, Array]
    totals: tuple[Any, ...]

    @classmethod
    def start(cls, parameters: Parameters, with_squares: bool = True) -> "Crediting":
        beta, delay, zero = parameters.beta, parameters.delay, jnp.zeros((), parameters.beta.dtype)
        table = jnp.zeros((beta.shape[-1] ** 2, *parameters.features), beta.dtype)
        tables = paired(*[table] * (1 + len(by_round_fields(delay)) + with_squares))
        vectors = {
            name: jax.tree.map(jnp.zeros_like, getattr(delay, name)) for name in delay.vectors
        }
        organic = jnp.zeros(jnp.shape(parameters.organic_rate), beta.dtype)
        return cls(
            tables,
            vectors,
            (zero, jnp.int32(0), organic, organic, jax.tree.map(jnp.zeros_like, delay)),
        )

    def add(self, causes: Causes) -> "Crediting":
        delay, columns = causes.parameters.delay, len(unpaired(self.tables))

        def add_cause(sums: Crediting, cause: Cause) -> Crediting:
            pull = cause.pull
            moved = (jnp.where(pull > 0, pull * cause.slopes[x], 0) for x in by_round_fields(delay))
            pull, *others = (by_feature(x, causes.features) for x in (pull, *moved))
            pairs = zip(sums.tables, paired(*[pull, *others, pull**2][:columns]), strict=True)
            return sums._replace(
                tables=tuple(add_at(table, cause.cell, terms) for table, terms in pairs),
                vectors=merge(
                    sums.vectors, vector_score(delay, cause.lag, cause.round, cause.share)
                ),
            )

        log, organic = causes.log_intensity, causes.organic_pulls
        echo = jax.tree.map(jnp.zeros_like, delay)
        if causes.parameters.flexible:
            pull_back = jax.vjp(lambda delay: causes.echo(delay, *causes.page.finite()), delay)[1]
            (echo,) = pull_back(causes.organic_pull)
        totals = (
            log.sum(),
            jnp.isinf(log).sum(dtype=jnp.int32),
            organic.sum(-1),
            (organic**2).sum(-1),
            echo,
        )
        return causes.fold(add_cause, self)._replace(totals=merge(self.totals, totals))

    def finish(self, parameters: Parameters) -> Credit:
        beta, delay, names = parameters.beta, parameters.delay, by_round_fields(parameters.delay)
        pull, *others = (as_tables(table, beta.shape[-1]) for table in unpaired(self.tables))
        all_but_round = *range(beta.ndim - 2), -1
        gradient = {
            name: (beta * moved).sum(axis=all_but_round if jnp.ndim(getattr(delay, name)) else None)
            for name, moved in zip(names, others, strict=False)
        }
        squares = others[-1] if len(others) > len(names) else jnp.zeros_like(pull)
        log_intensity, causeless, organic_pull, organic_squares, echo = self.totals
        delay = merge(unchecked(delay, **gradient, **self.vectors), echo)
        return Credit(log_intensity, causeless, pull, squares, organic_pull, organic_squares, delay)


def credit(block: Block, parameters: Parameters, with_squares: bool = True) -> Credit:
    start = Crediting.start(parameters, with_squares)
    return fold_causes(block, parameters, Crediting.add, start).finish(parameters)


def value_and_gradient(
    block: Block, parameters: Parameters, gained: Credit, due: Exposure
) -> tuple[Float[Array, ""], Parameters]:
    expected = (parameters.beta * due.seen).sum() + (parameters.organic_rate * due.window).sum()
    delay = jax.tree.map(jnp.subtract, gained.delay, due.delay)
    gradient = Parameters(gained.pull - due.seen, delay, gained.organic_pull - due.window)
    return jnp.where(block.dropped > 0, np.nan, gained.log_intensity - expected), gradient


def score(block: Block, parameters: Parameters) -> tuple[Float[Array, ""], Parameters]:
    """One block's log-likelihood and its gradient."""
    gained = credit(block, parameters, with_squares=False)
    return value_and_gradient(block, parameters, gained, exposure(block, parameters))


def log_likelihood(episodes: Episodes, beta: Any, delay: Delay, organic_rate: Any = 0.0) -> Array:
    """The log-likelihood of the conversion times, given the wins.

    It is differentiable in `beta`, `delay` and `organic_rate`, to any order and in constant memory.
    It is -inf if some conversion cannot happen under these parameters. For episodes with d
    features, `beta` may be [d, H, H], and then `organic_rate` may be [d].
    """
    check_episodes(episodes)
    known = episodes.horizon, episodes.observed_until, episodes._num_features
    return _log_likelihood(episodes._stack, check_parameters(*known, beta, delay, organic_rate))


def _off_mesh(sums: Any) -> Any:
    """Outside `jit`, JAX cannot differentiate a value that lies on an explicit mesh."""
    return sums if checks.is_traced(sums) else checks.to_device(jax.tree.map(np.asarray, sums))


@jax.custom_jvp
def _log_likelihood(blocks: Blocks, parameters: Parameters) -> Array:
    return _off_mesh(add_up(_value, blocks, parameters))


def _value(block: Block, parameters: Parameters) -> Array:
    def add_page(total: Array, causes: Causes) -> Array:
        return total + causes.log_intensity.sum()

    due = exposure(block, parameters)
    expected = (parameters.beta * due.seen).sum() + (parameters.organic_rate * due.window).sum()
    return jnp.where(block.dropped > 0, np.nan, fold_causes(block, parameters, add_page, -expected))


# Real zeros for the episodes would have to be spread over their mesh.
@functools.partial(_log_likelihood.defjvp, symbolic_zeros=True)
def _log_likelihood_jvp(primals: Any, tangents: Any) -> tuple[Array, Any]:
    value, gradient = _off_mesh(add_up(score, *primals))
    pairs = zip(jax.tree.leaves(gradient), jax.tree.leaves(tangents[1]), strict=True)
    moved = (
        (slope * change).sum() for slope, change in pairs if not isinstance(change, SymbolicZero)
    )
    return value, functools.reduce(jnp.add, moved)
