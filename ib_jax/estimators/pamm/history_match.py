"""Algorithm 1's matching on the whole history of wins, with no table of size 2**H.

Picture the episodes sorted by history. A group is then a range, named by where it starts. A round
splits it in place: the losers keep the name, and the winners start after them. So names stay
below N, and a round costs one scatter and one gather.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from ib_jax._core.blocks import Block, on_devices, sum_blocks
from ib_jax._core.checks import float_type
from ib_jax._core.numerics import add_at, sum_pair, take
from ib_jax.estimators.pamm.contrasts import Contrasts, locate, watched


def split(
    group: Array, won: Array, present: Array, mesh: Mesh | None = None
) -> tuple[Array, Array]:
    """The groups after a round, and each episode's residual: won - (its group's win rate).

    A group's weight * X is the sum of residual * count, and its weight that of residual * won.
    Both are 0 without winners or without losers. An episode once absent must stay absent.
    """
    counts = _count(2 * group + won, present, 2 * len(group) * _devices(mesh) + 2, mesh)
    losers, winners = take(counts, 2 * group), take(counts, 2 * group + 1)
    residual = jnp.where(present, _residual(losers, winners, won), 0)
    return jnp.where(won & present, group + losers, group), residual


def _devices(mesh: Mesh | None) -> int:
    return 1 if mesh is None else mesh.size


def _count(index: Array, present: Array, size: int, mesh: Mesh | None) -> Array:
    """How many of every device's episodes have each index."""
    counts = add_at(jnp.zeros(size, jnp.int32), index, present.astype(jnp.int32))
    return counts if mesh is None else lax.psum(counts, mesh.axis_names)


def _residual(losers: Array, winners: Array, won: Array) -> Array:
    return jnp.where(won, losers, -winners).astype(float_type()) / jnp.maximum(losers + winners, 1)


def history_contrasts(blocks: Block, mesh: Mesh | None) -> Contrasts:
    parts = on_devices(mesh, functools.partial(_local_contrasts, mesh), blocks)
    return jax.tree.map(lambda part: part.sum(axis=0), parts)


def _local_contrasts(mesh: Mesh | None, blocks: Block) -> Contrasts:
    num_blocks, horizon, width = blocks.won.shape
    real = jnp.arange(width, dtype=jnp.int32)[None] < blocks.size[:, None]
    until = blocks.until.reshape(num_blocks, -1)
    # While there are fewer histories than episodes, one count of them serves many rounds at once.
    early = (
        min(horizon, (real.size * _devices(mesh)).bit_length() - 1) if until.shape[1] == 1 else 0
    )
    code = jnp.zeros(real.shape, jnp.int32)
    for h in range(early):
        code = 2 * code + blocks.won[:, h]
    level = _count(code.ravel(), real.ravel(), 2**early, mesh)
    group = take(jnp.cumsum(level, dtype=jnp.int32) - level, code.ravel())
    tree = []
    for _ in range(early):
        pairs = level.reshape(-1, 2)
        tree.append(_residual(pairs[:, :1], pairs[:, 1:], jnp.array([[False, True]])).ravel())
        level = pairs[:, 0] + pairs[:, 1]
    heap = jnp.concatenate([jnp.zeros(2, float_type()), *tree[::-1]])

    def one_round(group: Array, h: Array) -> tuple[Array, Array]:
        return split(group, blocks.won[:, h].ravel(), (real & (h + 2 <= until)).ravel(), mesh)

    late = lax.scan(one_round, group, jnp.arange(early, horizon, dtype=jnp.int32))[1]

    def term(item: tuple[Block, Array, Array], heap: Array, late: Array) -> Contrasts:
        block, code, index = item
        depth = jnp.arange(1, early + 1, dtype=jnp.int32)[:, None]
        first = take(heap, (1 << depth) + (code[None] >> (early - depth)))
        rest = lax.dynamic_slice_in_dim(late, index * width, width, axis=1)
        return _block_contrasts(block, jnp.where(watched(block), jnp.concatenate([first, rest]), 0))

    return sum_blocks(
        None, term, (blocks, code, jnp.arange(num_blocks, dtype=jnp.int32)), heap, late
    )


def _block_contrasts(block: Block, residual: Array) -> Contrasts:
    horizon = len(block.won)
    cell, residual = block.cells().ravel(), residual.ravel()
    won = (block.won & watched(block)).ravel().astype(residual.dtype)
    zero = jnp.zeros(horizon**2, residual.dtype)

    def add_page(sums: tuple[Array, Array], owner: Array, time: Array) -> tuple[Array, Array]:
        position, half, inside = locate(block, owner, time)
        r, index = jnp.where(inside, take(residual, position), 0), take(cell, position)
        index += half * horizon**2
        # Given the history, counts are Poisson and the halves independent.
        return add_at(sums[0], index, r), add_at(sums[1], index, r * r)

    sums, variances = block.fold_pages(add_page, (jnp.tile(zero, 2),) * 2)
    wins, weight = sum_pair(cell, won, won * residual, horizon**2)
    tables = wins, weight, *sums.reshape(2, -1), *variances.reshape(2, -1), zero
    fields = [table.reshape(horizon, horizon) for table in tables]
    return Contrasts(*[*fields, block.dropped.astype(zero.dtype)])
