"""A test of the delay family.

Cut each round's fitted delay law at fixed quantiles. If the family is right, the conversions
attributed to each slice match their expectation; the differences are the score for giving each
slice its own weight. The test ignores that parameters were fitted, so it is conservative.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaincc
from jax.sharding import Mesh

from ib_jax._core.blocks import Block, sum_blocks
from ib_jax._core.numerics import dot, ratio
from ib_jax.estimators.likelihood.score import Impressions, Parameters, exposure, rivals

_CUTS = np.array([0, 0.02, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.97, 1])


def delay_test(blocks: Block, mesh: Mesh | None, parameters: Parameters) -> tuple[Array, Array]:
    """The p-value, and the share of attributed conversions that lie in the wrong slice."""
    rounds = jnp.arange(len(parameters.beta), dtype=jnp.int32)[None]
    cuts = jnp.asarray(_CUTS[1:-1, None], parameters.beta.dtype)
    edges = jnp.broadcast_to(parameters.delay.quantile(cuts, rounds), (len(cuts), rounds.size))
    observed, expected, variance = sum_blocks(mesh, _block_sums, blocks, parameters, edges)
    # A slice that drew fewer conversions than expected must not look more precise for it.
    sure = ratio(jnp.trace(variance), observed.sum(), 1.0)
    variance += jnp.diag(jnp.maximum(expected - observed, 0) * sure + 1)
    statistic = dot(observed - expected, jnp.linalg.solve(variance, observed - expected))
    misplaced = ratio(jnp.abs(observed - expected).sum() / 2, expected.sum())
    return gammaincc(len(observed) / 2, jnp.maximum(statistic, 0) / 2), misplaced


def _block_sums(block: Block, parameters: Parameters, edges: Array) -> tuple[Array, Array, Array]:
    wins = Impressions.of(block, parameters.beta)
    seen = exposure(block, wins, parameters.delay)
    below = [(wins.beta * jnp.minimum(seen, float(cut))).sum() for cut in _CUTS]

    def add_page(sums: tuple[Array, Array], owner: Array, time: Array) -> tuple[Array, Array]:
        page = rivals(wins, parameters, owner, time)
        running = [jnp.where(page.lag <= edge[None], page.share, 0).sum(axis=1) for edge in edges]
        slices = jnp.diff(jnp.stack([0 * running[0], *running, page.share.sum(axis=1)]), axis=0)
        return sums[0] + slices.sum(axis=1), sums[1] + dot(slices, slices.T)

    size = len(_CUTS) - 1
    zero = jnp.zeros(size, seen.dtype), jnp.zeros((size, size), seen.dtype)
    observed, variance = block.fold_pages(add_page, zero)
    return observed, jnp.diff(jnp.stack(below)), variance
