"""`log_likelihood`, whose derivatives come from the engine's own score."""

import functools
import weakref
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from ib_jax._core import checks
from ib_jax._core.blocks import Block
from ib_jax._core.memory import scratch_limit
from ib_jax._core.schedule import Blocks, add_up
from ib_jax._core.xla import light_jit, staged
from ib_jax.delays import Delay
from ib_jax.episodes import Episodes, check_episodes
from ib_jax.estimators.likelihood import rounds
from ib_jax.estimators.likelihood.data import Data, Part
from ib_jax.estimators.likelihood.design import Design
from ib_jax.estimators.likelihood.parameters import Parameters, check_parameters
from ib_jax.estimators.likelihood.score import Sums, evaluate, integral, observed
from ib_jax.estimators.likelihood.terms import Constant

# The pairs of the episodes that were last asked about, for as long as those live.
_latest: weakref.WeakKeyDictionary[Episodes, tuple[bool, Data]] = weakref.WeakKeyDictionary()


def log_likelihood(episodes: Episodes, beta: Any, delay: Delay, organic_rate: Any = 0.0) -> Array:
    """The log-likelihood of the conversion times, given the wins.

    It is differentiable in `beta`, `delay` and `organic_rate`, to any order. It is -inf if some
    conversion cannot happen under these parameters. For episodes with d features, `beta` may be
    [d, H, H], and then `organic_rate` may be [d].

    Outside `jit`, the first call lists the wins before each conversion, in 8 bytes each. Later
    calls on the same episodes use that list, until other episodes are asked about.
    """
    check_episodes(episodes)
    known = episodes.horizon, episodes.observed_until, episodes._num_features
    at = check_parameters(*known, beta, delay, organic_rate)
    if staged(episodes) or checks.is_traced(episodes):
        return _log_likelihood(episodes._stack, at)
    by_features, data = _latest.get(episodes, (None, None))
    if by_features != at.by_features:
        _latest.clear()
        design = _design(episodes.horizon, at)
        totals = add_up(rounds.totals, episodes._stack, design.source)
        table = rounds.exposures(episodes._stack, design, totals, episodes.observed_until)
        data = Data.of(design, episodes._stack, table, scratch_limit())
        _latest[episodes] = at.by_features, data
    return _log_likelihood(data, at)


def score(block: Block, at: Parameters) -> tuple[Array, Parameters]:
    """One block's log-likelihood and its gradient. They are NaN if it lost conversions."""
    given = Part(block), _design(block.horizon, at), at.coefficients()
    value, gradient = _of_parameters(
        Sums(observed(*given, jnp.zeros((), block.dtype)), integral(*given)), at
    )
    return jnp.where(block.dropped > 0, np.nan, value), gradient


def _design(horizon: int, at: Parameters) -> Design:
    return Design(rounds.Rounds(at.by_features), horizon, fixed=(Constant(),))


_coefficients = light_jit(Parameters.coefficients)


@light_jit
def _of_parameters(sums: Sums, at: Parameters) -> tuple[Array, Parameters]:
    return sums.log_likelihood, jax.vjp(Parameters.coefficients, at)[1](sums.score)[0]


def _value_and_gradient(data: Data | Blocks, at: Parameters) -> tuple[Array, Parameters]:
    if isinstance(data, Blocks):
        found = add_up(score, data, at)
    else:
        found = _of_parameters(evaluate(data, _coefficients(at), np.zeros((), at.beta.dtype)), at)
    # Outside `jit`, JAX cannot differentiate a value that lies on an explicit mesh.
    return found if checks.is_traced(found) else checks.to_device(jax.tree.map(np.asarray, found))


@jax.custom_jvp
def _log_likelihood(data: Data | Blocks, at: Parameters) -> Array:
    return _value_and_gradient(data, at)[0]


# Real zeros for the episodes would have to be spread over their mesh.
@functools.partial(_log_likelihood.defjvp, symbolic_zeros=True)
def _log_likelihood_jvp(primals: Any, tangents: Any) -> tuple[Array, Any]:
    value, gradient = _value_and_gradient(*primals)
    pairs = zip(jax.tree.leaves(gradient), jax.tree.leaves(tangents[1]), strict=True)
    moved = (
        (slope * change).sum() for slope, change in pairs if not isinstance(change, SymbolicZero)
    )
    return value, functools.reduce(jnp.add, moved)
