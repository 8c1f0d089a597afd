"""Algorithm 1's matching on the whole history of wins, with no table of size 2**H.

Picture the episodes sorted by history. A group is then a range, named by where it starts. A round
splits it in place: the losers keep the name, and the winners start after them. So names stay
below N, and a round costs one scatter and one gather.
"""

import jax.numpy as jnp
from jax import Array, lax

from ib_jax._blocks import Block, sum_blocks
from ib_jax._checks import float_type
from ib_jax._numerics import add_at, take
from ib_jax.estimators.contrasts import Contrasts, locate, watched


def split(group: Array, won: Array, present: Array) -> tuple[Array, Array]:
    """The groups after a round, and each episode's residual: won - (its group's win rate).

    A group's weight * X is the sum of residual * count, and its weight that of residual * won.
    Both are 0 without winners or without losers. An episode once absent must stay absent.
    """
    counts = add_at(
        jnp.zeros(2 * len(group) + 2, jnp.int32), 2 * group + won, present.astype(jnp.int32)
    )
    losers, winners = take(counts, 2 * group), take(counts, 2 * group + 1)
    others = jnp.where(present, jnp.where(won, losers, -winners), 0).astype(float_type())
    return jnp.where(won & present, group + losers, group), others / jnp.maximum(
        losers + winners, 1
    )


def history_contrasts(blocks: Block) -> Contrasts:
    num_blocks, horizon, width = blocks.won.shape
    real = jnp.arange(width, dtype=jnp.int32)[None] < blocks.size[:, None]
    until = blocks.until.reshape(num_blocks, -1)

    def one_round(group: Array, h: Array) -> tuple[Array, Array]:
        present = real & (h + 2 <= until)
        return split(group, blocks.won[:, h].reshape(-1), present.reshape(-1))

    start = jnp.zeros(num_blocks * width, jnp.int32)
    residuals = lax.scan(one_round, start, jnp.arange(horizon, dtype=jnp.int32))[1]
    indexed = blocks, jnp.arange(num_blocks, dtype=jnp.int32)
    return sum_blocks(
        None, _block_contrasts, indexed, residuals.reshape(horizon, num_blocks, width)
    )


def _block_contrasts(indexed: tuple[Block, Array], residuals: Array) -> Contrasts:
    block, index = indexed
    horizon = len(block.won)
    cell, residual = block.cells().reshape(-1), residuals[:, index].reshape(-1)
    won = (block.won & watched(block)).reshape(-1).astype(residual.dtype)
    zero = jnp.zeros(horizon**2, residual.dtype)

    def add_page(sums: tuple[Array, Array], owner: Array, time: Array) -> tuple[Array, Array]:
        position, half, inside = locate(block, owner, time)
        r, index = jnp.where(inside, take(residual, position), 0), take(cell, position)
        index += half * horizon**2
        # Given the history, counts are Poisson and the halves independent.
        return add_at(sums[0], index, r), add_at(sums[1], index, r * r)

    sums, variances = block.fold_pages(add_page, (jnp.tile(zero, 2),) * 2)
    tables = add_at(zero, cell, won), add_at(zero, cell, won * residual)
    tables += (*sums.reshape(2, -1), *variances.reshape(2, -1), zero)
    return Contrasts(
        *(table.reshape(horizon, horizon) for table in tables), block.dropped.astype(zero.dtype)
    )
