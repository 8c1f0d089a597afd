"""Maximising the likelihood.

The search runs over sqrt(beta), sqrt(organic rate) and the delay's offsets. The roots keep the
intensity non-negative without constraints, and make the Poisson information nearly constant.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from ib_jax._core.blocks import Block, sum_blocks
from ib_jax._core.compile import tuned_jit
from ib_jax._core.descent import Search, descend
from ib_jax._core.numerics import dot, ratio
from ib_jax._core.record import Record
from ib_jax.delays import Delay
from ib_jax.estimators.free_delay import FreeDelay
from ib_jax.estimators.likelihood.information import block_diagonal
from ib_jax.estimators.likelihood.score import (
    Impressions,
    Parameters,
    exposure,
    organic_exposure,
    score,
)

_STAGES, _EVALUATIONS = 60, 12
# Converged: moved alone, no parameter would shift by more than this many standard errors.
_TOLERANCE = 0.02


class Maximum(Record):
    parameters: Parameters
    offsets: Array  # of the delay
    log_likelihood: Array
    gradient: Array  # [H * H + 1], in beta and the organic rate
    diagonal: Array  # [H * H + 1], their information
    wins: Array
    conversions: Array
    converged: Array


def _block_totals(block: Block, start: Delay) -> tuple[Array, ...]:
    dtype = block.time.dtype
    wins = Impressions.of(block, jnp.zeros((len(block.won),) * 2, dtype))
    conversions = (block.time < jnp.inf).sum().astype(dtype)
    seen = wins.by_cell(exposure(block, wins, start))
    return wins.by_cell(block.won.T.astype(dtype)), seen, organic_exposure(block), conversions


@tuned_jit(3)
def maximise(blocks: Block, start: Delay, organic: Array, mesh: Mesh | None) -> Maximum:
    free = FreeDelay(start)
    prior = free.prior()
    wins, seen, window, conversions = sum_blocks(mesh, _block_totals, blocks, start)
    exposed = jnp.append(seen.ravel(), jnp.where(organic, window, 0))
    active, size = exposed > 0, len(exposed)
    counted = jnp.maximum(conversions, 1) * jnp.where(organic, 0.5, 1)
    typical = jnp.append(jnp.full(size - 1, ratio(counted, seen.sum())), ratio(counted, window))
    typical = jnp.sqrt(typical).astype(wins.dtype)

    def unpack(x: Array) -> Parameters:
        rates = x[:size] ** 2
        return Parameters(rates[:-1].reshape(wins.shape), free.build(x[size:]), rates[-1])

    def objective(x: Array) -> tuple[Array, Array]:
        parameters, pull_back = jax.vjp(unpack, x)
        value, gradient = score(blocks, parameters, mesh)
        penalty = dot(prior, x[size:])
        return dot(penalty, x[size:]) / 2 - value, jnp.pad(penalty, (size, 0)) - pull_back(
            gradient
        )[0]

    def inspect(search: Search) -> tuple[Array, Array, Array, Array]:
        """The rates' gradient and information, the search's curvature, and the largest shift."""
        root, offsets = search.x[:size], search.x[size:]
        cells, extras = sum_blocks(mesh, block_diagonal, blocks, unpack(search.x), start, offsets)
        diagonal = jnp.where(active, jnp.append(cells.ravel(), extras[-1]), 0)
        gradient = -ratio(search.gradient[:size], 2 * root)
        # At 0, the outer product misses the information in the conversions that did not come.
        error = lax.rsqrt(diagonal + gradient**2 + 1e-30)
        shift = jnp.abs(jnp.maximum(gradient * error, -(root**2) / error))
        stiffness = jnp.maximum(4 * root**2 * diagonal + 2 * jnp.abs(gradient), 1e-3 * exposed)
        of_delay = extras[:-1] + jnp.diagonal(prior)
        shifts = jnp.concatenate([shift, jnp.abs(search.gradient[size:]) * lax.rsqrt(of_delay)])
        curvature = jnp.concatenate([jnp.where(active, stiffness, 1), of_delay])
        return gradient, diagonal, curvature, jnp.max(shifts)

    def stage(carry: Any) -> Any:
        count, search, (_, _, curvature, _) = carry
        reach = jnp.concatenate([jnp.abs(search.x[:size]) / 2 + typical / 8, jnp.ones(free.size)])
        search = descend(
            objective, search, curvature, jnp.maximum(reach, 1e-20), _EVALUATIONS, 1e-6
        )
        return count + 1, search, inspect(search)

    def unfinished(carry: Any) -> Array:
        count, search, (*_, shift) = carry
        return (count == 0) | ((count < _STAGES) & (shift > _TOLERANCE) & (search.value < jnp.inf))

    x = jnp.concatenate([jnp.where(active, typical, 0), jnp.zeros(free.size, wins.dtype)])
    guess = jnp.concatenate(
        [4 * exposed + ~active, jnp.full(free.size, counted / max(free.size, 1) + 1)]
    )
    first = jnp.int32(0), Search.start(x), (0 * exposed, 0 * exposed, guess, 0 * conversions)
    _, search, (gradient, diagonal, _, shift) = lax.while_loop(unfinished, stage, first)
    offsets = search.x[size:]
    return Maximum(
        parameters=unpack(search.x),
        offsets=offsets,
        log_likelihood=dot(offsets, dot(prior, offsets)) / 2 - search.value,
        gradient=gradient,
        diagonal=diagonal,
        wins=wins,
        conversions=conversions,
        converged=(shift <= _TOLERANCE) & (search.value < jnp.inf),
    )
