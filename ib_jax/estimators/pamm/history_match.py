"""Algorithm 1's matching on the whole history of wins, with no table of size 2**H.

A group of n episodes owns a range of n // 2 names, and goes by the first. A round splits it in
place: the losers keep the name, the winners start after the losers' range, and an episode that is
left alone needs none. So names stay below N / 2, and a round costs one scatter and two gathers.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jaxtyping import Float, Int, UInt32

from ib_jax._core import devices
from ib_jax._core.blocks import WORD, Block, Page, Win
from ib_jax._core.checks import float_type
from ib_jax._core.schedule import Blocks, add_up, apart, program, without_shared
from ib_jax._core.xla import add_at, paired, take
from ib_jax.estimators.pamm.by_user import Squares, Total
from ib_jax.estimators.pamm.contrasts import Contrasts, Place, rounds_watched, watched

Counts = Int[Array, "*block 2 round episode"]


class _Matching(NamedTuple):
    """Each episode's residual in each round: won - (its group's win rate).

    A group's weight * X is the sum of residual * count, and its weight that of residual * won.
    Both are 0 without winners or without losers.
    """

    early: Float[Array, " history"]  # A history of h rounds is at 2**h + its bits.
    late: Float[Array, "block round episode"]


class _Round(NamedTuple):
    h: Int[Array, ""]
    place: Int[Array, " block*episode"]
    late: Float[Array, "block round episode"]
    going: Array


@program
def history_contrasts(blocks: Blocks, counts: Counts | None = None) -> Contrasts:
    """`counts` holds the conversions by half a round, if the blocks' pages do not."""
    return add_up(contrasts, *matched(blocks, counts))


def matched(blocks: Blocks, counts: Counts | None = None) -> tuple[Blocks, Array]:
    """What `contrasts` and `squares` visit, and what they share."""
    early, late = _match(blocks)
    return blocks.replace(stored=(blocks.stored, late, counts)), early


@jax.jit  # Its loops are long enough for XLA to share between cores.
def _match(blocks: Blocks) -> _Matching:
    def local(stored: Block) -> tuple[Array, Array]:
        lasting = jax.vmap(rounds_watched)(stored)
        # While histories are fewer than episodes, one count of them serves many rounds at once.
        depth = min(stored.horizon, (lasting.size * devices.count(blocks.mesh)).bit_length() - 1)
        early, group = _match_early(
            stored.win_bits, lasting, depth * (stored.until.ndim == 1), blocks.mesh
        )
        return early, _match_late(stored, lasting, group, _depth(early), blocks.mesh)

    return _Matching(
        *devices.on_each(
            blocks.mesh, local, without_shared(blocks.stored), spread_result=(False, True)
        )
    )


def _depth(early: Array) -> int:
    return len(early).bit_length() - 2


def _residuals_by_outcome(losers: Array, winners: Array) -> Float[Array, " 2*group"]:
    size = jnp.maximum(losers + winners, 1).astype(float_type())
    return jnp.concatenate([count.astype(size.dtype) / size for count in (-winners, losers)])


def _match_early(
    bits: UInt32[Array, "block word episode"], lasting: Array, depth: int, mesh: Mesh | None
) -> tuple[Float[Array, " history"], Int[Array, "block episode"]]:
    """The residuals of the first `depth` rounds, and the groups after them."""
    history = (bits[:, 0] & np.uint32(2**depth - 1)).astype(jnp.int32)
    level = add_at(jnp.zeros(2**depth, jnp.int32), history, (lasting > 0).astype(jnp.int32))
    level = devices.total(mesh, level)
    names = jnp.where(level > 1, jnp.cumsum(level >> 1, dtype=jnp.int32) - (level >> 1), -1)
    tree = []
    for _ in range(depth):
        halves = level.reshape(2, -1)
        tree.append(_residuals_by_outcome(*halves))
        level = halves[0] + halves[1]
    return jnp.concatenate([jnp.zeros(2, float_type()), *tree[::-1]]), take(names, history)


def _match_late(
    stored: Block, lasting: Array, group: Array, first: int, mesh: Mesh | None
) -> Array:
    spare = group.size * devices.count(mesh) // 2
    names = jnp.arange(spare + stored.width, dtype=jnp.int32)

    def place(group: Array, h: Array) -> Int[Array, " block*episode"]:
        """In a flat [outcome, name] table. Those with no match go to spare names, in cache."""
        word = lax.dynamic_index_in_dim(stored.win_bits, h // WORD, 1, keepdims=False)
        won = (word >> (h % WORD).astype(jnp.uint32) & 1).astype(jnp.int32)
        present = (group >= 0) & (h < lasting)
        return jnp.where(present, group + won * len(names), names[None, spare:]).ravel()

    def tables(counts: Array) -> tuple[Array, Array]:
        losers, winners = counts[: len(names)], counts[len(names) :]
        kept = (losers > 1) & (names < spare), winners > 1
        children = map(jnp.where, kept, (names, names + (losers >> 1)), (-1, -1))
        return _residuals_by_outcome(losers, winners), jnp.concatenate([*children])

    def split(last: _Round) -> _Round:
        counts = devices.total(mesh, add_at(jnp.zeros(2 * len(names), jnp.int32), last.place, 1))
        residuals, children = tables(counts)
        found = apart(lambda *both: [take(x, last.place) for x in both], residuals, children)
        residual, group = (x.reshape(lasting.shape) for x in found)
        late = lax.dynamic_update_index_in_dim(last.late, residual, last.h - first, 1)
        going = (children.max() >= 0) & (last.h + 1 < stored.horizon)
        return _Round(last.h + 1, place(group, last.h + 1), late, going)

    late = jnp.zeros((len(group), stored.horizon - first, stored.width), float_type())
    if not late.size:
        return late
    start = _Round(jnp.int32(first), place(group, jnp.int32(first)), late, jnp.bool_(True))
    return lax.while_loop(lambda at: at.going, split, start).late


def _residuals(block: Block, late: Array, early: Array) -> Float[Array, "round episode"]:
    top = np.uint32(2) << np.arange(_depth(early), dtype=np.uint32)[:, None]
    residual = take(early, (top + (block.win_bits[:1] & top - np.uint32(1))).astype(jnp.int32))
    return jnp.where(watched(block), jnp.concatenate([residual, late]), 0)


def squares(item: tuple[Block, Array, None], early: Array, total: Total) -> Squares:
    block, late, _ = item
    return Squares.of(block, _residuals(block, late, early), total)


def contrasts(item: tuple[Block, Array, Counts | None], early: Array) -> Contrasts:
    block, late, counts = item
    horizon, lane = block.horizon, jnp.arange(block.width, dtype=jnp.int32)
    residual, cell, lasting = _residuals(block, late, early), block.cells(), rounds_watched(block)

    def add_win(_: Array, win: Win, table: Array) -> Array:
        one = (win.found & (win.round < lasting)).astype(block.dtype)
        r = take(residual.ravel(), win.round * block.width + lane)
        return add_at(table, win.cell, *paired(one, one * r))

    def add_page(table: Array, page: Page) -> Array:
        at = Place.of(block, page)
        r = jnp.where(at.inside, take(residual.ravel(), at.position), 0)
        # Given the history, counts are Poisson and the halves independent.
        return add_at(
            table, at.half * horizon**2 + take(cell.ravel(), at.position), *paired(r, r * r)
        )

    (zero,) = paired(*[jnp.zeros(horizon**2, block.dtype)] * 2)
    wins = block.fold_wins(block.win_bits, add_win, zero).reshape(horizon, horizon)
    if counts is None:
        halves = block.fold_pages(add_page, jnp.tile(zero, 2)).reshape(2, horizon, horizon)
    else:
        (terms,) = paired(residual, residual**2)
        halves = jnp.stack([block.by_cell(terms * half.astype(terms.dtype)) for half in counts])
    first, second = halves
    return Contrasts(
        wins=wins.real,
        weight=wins.imag,
        first=first.real,
        second=second.real,
        first_variance=first.imag,
        second_variance=second.imag,
        covariance=jnp.zeros_like(wins.real),
        dropped=block.dropped.astype(block.dtype),
    )
