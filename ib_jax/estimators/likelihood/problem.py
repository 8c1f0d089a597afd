"""What a search is asked to solve, from one pass over the episodes."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from ib_jax._core import checks
from ib_jax._core.blocks import Block, Page, count_wins
from ib_jax._core.coupling import Coupling
from ib_jax._core.features import check_independent
from ib_jax._core.numerics import ratio
from ib_jax._core.schedule import Blocks, add_up, map_blocks
from ib_jax._core.xla import dot, light_jit
from ib_jax.delays import Delay, Exponential
from ib_jax.estimators.free_delay import FreeDelay
from ib_jax.estimators.likelihood import background, signs
from ib_jax.estimators.likelihood.causes import (
    deepest_first,
    wins_before,
    with_features,
)
from ib_jax.estimators.likelihood.information import Dense, Information
from ib_jax.estimators.likelihood.score import window

_LEAST_LOST = 0.01  # The share of auctions without which there is no control group.


class Tie(NamedTuple):
    """Beta as one factor times a table."""

    table: Float[Array, "*feature round gap"]
    origin: Float[Array, " x"]  # Where the search starts.


class Problem(NamedTuple):
    start: Delay
    organic: Bool[Array, "*term"]  # Which terms may have a rate.
    wins: Float[Array, "*feature"]  # Each times its user's features.
    conversions: Float[Array, ""]
    watched: Float[Array, ""]  # Rounds of observation.
    windows: Float[Array, "*term"]
    gram: Float[Array, "1+feature 1+feature"] | None = None  # Of a constant and the features.
    bases: Float[Array, "2 part feature"] | None = None  # See `signs`.
    tie: Tie | None = None

    @property
    def features(self) -> int:
        return math.prod(self.wins.shape)

    @property
    def entangled(self) -> bool:
        return self.tie is not None or self.organic.size > 1 + self.features

    def prior(self, firmness: float = 1) -> Float[Array, "offset offset"]:
        free = FreeDelay(self.start)
        return free.prior() if self.tie is None else free.prior(1.0, smooth=True, firmness=firmness)

    def coupling(self, information: Information, cells: int) -> Coupling | None:
        """A cell's parts are about as alike as those of all cells, or at first as the features."""
        if self.gram is None or self.bases is None or self.entangled:
            return None
        gram, pooled = (
            dot(self.bases[0], dot(self.gram[1:, 1:], self.bases[0].T)),
            information.pooled(),
        )
        gram = jnp.where((jnp.diagonal(pooled) > 0).all(), pooled, gram)
        scale, eye = ratio(1.0, jnp.sqrt(jnp.diagonal(gram))), np.eye(len(gram), dtype=bool)
        return Coupling.of(jnp.where(eye, 1, 0.9998 * gram * scale[:, None] * scale[None]), cells)

    def dense(self, wins: Float[Array, "round gap"]) -> Dense:
        if self.tie is None:
            return Dense.of(wins, self.features)
        return Dense(jnp.zeros(1, jnp.int32), jnp.zeros(wins.size, jnp.int32), self.tie.table)


def typical_rates(problem: Problem, rates: int) -> Float[Array, " rate"]:
    """The rates if the conversions were shared evenly."""
    counted = jnp.maximum(problem.conversions, 1) * jnp.where(problem.organic.any(), 0.5, 1.0)
    unit, wins, windows = jnp.ones_like(problem.windows), problem.wins, problem.windows
    if problem.bases is not None:
        wins = dot(problem.bases[0], wins)
    if problem.bases is not None and windows.ndim:
        by_term = dot(windows[1:].reshape(-1, len(wins)), problem.bases[1].T)
        windows = windows.at[1:].set(by_term.ravel())
        unit = unit.at[1:].set(jnp.tile(by_term[0] / problem.watched, len(by_term)))
    organic = ratio(counted, unit * ratio(windows, unit).sum())
    beta = ratio(counted / problem.features, wins)
    beta = beta if problem.tie is None else jnp.ones_like(counted)
    each = (rates - organic.size) // beta.size
    return jnp.append(jnp.repeat(beta.ravel(), each), jnp.where(problem.organic, organic, 0))


class Totals(NamedTuple):
    wins: Float[Array, "..."]
    auctions: Float[Array, "..."]
    conversions: Float[Array, "..."]
    window: Float[Array, "..."]
    orphans: Float[Array, "..."]  # Conversions before any win.
    loads: Float[Array, "... feature"] | None = None  # Wins times features.
    gram: Float[Array, "... 1+feature 1+feature"] | None = None  # Of a constant and the features.

    @property
    def has_controls(self) -> Array:
        return self.auctions - self.wins >= _LEAST_LOST * self.auctions


def survey(blocks: Blocks) -> tuple[Blocks, Totals]:
    """The blocks, laid out for many passes, and their totals."""
    stored, parts = map_blocks(_prepare, blocks)
    totals = _add(parts)
    if totals.gram is not None and not checks.is_traced(totals.gram):
        check_independent(np.asarray(totals.gram)[1:, 1:], "episodes")
    return Blocks.of(stored or blocks.stored, blocks.mesh), totals


def _prepare(block: Block) -> tuple[Block | None, Totals]:
    def add_orphans(total: Array, page: Page) -> Array:
        orphan = (count_wins(wins_before(block, page)) == 0) & (page.time < np.inf)
        return total + orphan.sum(dtype=jnp.int32)

    orphans, wins = block.fold_pages(add_orphans, jnp.int32(0)), count_wins(block.win_bits)
    auctions = block.size * block.horizon if block.has_auction is None else block.contested.sum()
    totals = [wins.sum(), auctions, block.conversions(), window(block).sum(), orphans]
    if block.features is not None:
        users = jnp.vstack([block.real[None].astype(block.dtype), block.features])
        totals += dot(block.features, wins.astype(block.dtype)), dot(users, users.T)
    return None if block.pool else deepest_first(block), Totals(
        *(x.astype(block.dtype) for x in totals)
    )


@light_jit
def _add(parts: Totals) -> Totals:
    return jax.tree.map(lambda part: part.sum(axis=0), parts)


def _steady_windows(block: Block) -> Float[Array, " term"]:
    return with_features(window(block), block.features).sum(axis=1)


def _flexible_windows(block: Block) -> Float[Array, " term"]:
    return with_features(background.integrals(block, Exponential()), block.features).sum(axis=1)


def pose(blocks: Blocks, totals: Totals, organic: bool, flexible: bool) -> Problem:
    wins = totals.wins if totals.loads is None else totals.loads
    exposed, gram = totals.window, totals.gram
    if flexible or (organic and wins.ndim):
        exposed = add_up(_flexible_windows if flexible else _steady_windows, blocks)
    allowed: Any = np.full(np.shape(exposed), organic)
    if flexible:  # Where every auction is won, an echo is an ad.
        echoes = background.echoes(blocks.stored.horizon) * wins.size
        allowed = totals.has_controls[None] | (np.arange(len(allowed)) < len(allowed) - echoes)
    if organic and gram is not None:
        allowed = _without_spare_constant(gram, allowed)
    bases = None if gram is None else np.tile(np.eye(wins.size, dtype=wins.dtype), (2, 1, 1))
    sums = wins, totals.conversions, totals.window, exposed, gram, bases
    return Problem(Exponential(), *checks.to_device((allowed, *sums)))


@light_jit
def _without_spare_constant(gram: Array, allowed: Array) -> Array:
    """A constant has a rate of its own only if no sum of the features is one."""
    return allowed.at[0].set(dot(signs.nearest_to_one(gram), gram[0, 1:]) < 0.999 * gram[0, 0])
