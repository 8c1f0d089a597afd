"""The model that `advise` fits to a log, in real time: its terms and its priors."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ib_jax import delays
from ib_jax._core.numerics import ratio
from ib_jax._core.xla import dot, light_jit
from ib_jax.advice.binned_delay import BentDelay, Edges
from ib_jax.advice.histories import Histories
from ib_jax.advice.log_blocks import Logged, opens_session
from ib_jax.advice.surface import Surface
from ib_jax.delays import Delay
from ib_jax.estimators.delay_scale import Scales, Stretch
from ib_jax.estimators.likelihood import demand, priors
from ib_jax.estimators.likelihood.data import Data
from ib_jax.estimators.likelihood.design import Design
from ib_jax.estimators.likelihood.priors import Basis
from ib_jax.estimators.likelihood.problem import Learning, Problem, rows_for
from ib_jax.estimators.likelihood.solver import begin
from ib_jax.estimators.likelihood.terms import Constant, Echo
from ib_jax.estimators.likelihood.total import TOLERANCE, delay_basis, floor_for

_RATES = 50  # Up to this horizon, an exponential delay has a rate for each round.


def design_of(
    source: Logged, h: Histories, surface: Surface, lags: Edges | None, controlled: bool
) -> Design:
    """Without the `lags` of its echoes, there is no organic demand."""
    if lags is None:
        return Design(source, h.horizon, surface.terms())
    axes = surface.axes()
    fixed = Constant(), *map(Constant, axes[2:]), *demand.flexible_terms(h.horizon, calendar=True)
    fixed += demand.echoes(Echo("auction", lags), axes)
    if opens_session(h).mean() < 1 - demand.LEAST_LOST:  # Auctions come in bursts.
        fixed += (Echo("opens", lags),)
    if controlled:  # Free terms in a win's surprise leave only the hold-outs to judge it by.
        fixed += demand.echoes(Echo("surprise", lags), axes)
    return Design(source, h.horizon, surface.terms(), fixed)


def units_of(h: Histories) -> dict[str, float]:
    """The size of each kind of coefficient that would explain every conversion.

    Also the conversions of a "user", and the rounds for which a win is "watched".
    """
    count, auctions = len(h.buyer), len(h.user)
    rate, echo = count / h.until.sum(), count * h.has_losses
    return {
        "win": count / h.won.sum(),
        "surprise": count / h.won.sum(),
        "auction": echo / auctions,
        "opens": echo / opens_session(h).sum(),
        "first": echo / h.num_users,
        "rate": rate,
        "activity": rate * h.num_users / auctions,
        "user": count / h.num_users,
        "watched": np.mean((h.until[h.user] - h.time)[h.won]),
    }


def start_of(delay: str | Delay, horizon: int, longest: float) -> Delay:
    """A member of the family, with a mean of about one round."""
    if isinstance(delay, Delay):
        return delay
    named = {
        "truncated_exponential": lambda: delays.TruncatedExponential(1.0, longest),
        "logistic": lambda: delays.Logistic(0.5, 1.0),
        "beta": lambda: delays.Beta(1.0, max(longest, 1.5), longest),
        "gamma": lambda: delays.Gamma(1.0, 1.0),
    }
    return named.get(
        delay, lambda: delays.Exponential(np.ones(horizon) if horizon <= _RATES else 1.0)
    )()


@light_jit
def pose(
    data: Data,
    family: BentDelay,
    slots: Array,
    numbers: dict[str, Array],
    given: Array,
    blocks: int,
) -> tuple[Any, ...]:
    """The coordinates are those of the terms, of the delay's bend, of its family, and the cells.

    The sums are the total effect, and then the surface's coefficients.
    """
    design, table, dtype = data.design, data.exposures, data.conversions.dtype
    assert table is not None
    stretch = Stretch.of(family.base, design.horizon)
    own, terms = delay_basis(family.base, stretch), design.basis(numbers)
    # The bend is a random walk in the log of the lag, with a unit of 1 for each doubling.
    doublings = np.diff(np.log2(family.edges[1:]), prepend=np.log2(family.edges[1]) - 1)
    walk = jnp.asarray(np.tri(family.bins) * doublings**0.5, dtype)
    dense = priors.joined([terms, Basis(numbers["bend"] * walk, np.ones(family.bins, int)), own])
    of_terms, of_bend, of_base = jnp.split(
        dense.matrix, [len(terms.matrix), len(terms.matrix) + family.bins]
    )
    matrix = jnp.vstack([of_terms, of_base, of_bend])
    size, cells = len(dense.scale), len(slots)
    coefficients = jax.scipy.linalg.block_diag(
        of_terms[: design.sizes(None)[0]], jnp.eye(cells, dtype=dtype)
    )
    wins = table.delayed.sum(axis=(0, 2)), table.cells.sum(axis=2).ravel()[slots]
    share = dot(jnp.concatenate(wins), coefficients) / data.conversions
    sums = jnp.hstack([share[:, None] * numbers["user"], coefficients.T])
    problem = Problem(
        family=family,
        sizes=design.sizes(None),
        features=(),
        rows=rows_for(slots, design.horizon * (design.horizon + 1)),
        cells=slots,
        basis=matrix,
        shared=None,
        mean=jnp.zeros(size + cells, dtype),
        precision=jnp.append(jnp.ones(size, dtype), jnp.full(cells, numbers["win"] ** -2)),
        learning=Learning(jnp.asarray(priors.numbered([dense.scale, np.ones(cells, int)])), share),
        bounds=None,
        tolerance=TOLERANCE,
        floor=floor_for(numbers["rate"], data.conversions, size),
    )
    # The search starts where the constant rate explains every conversion, or else the level does.
    x = matrix[problem.sizes[0]] / numbers["rate"] if design.fixed else matrix[0] / numbers["win"]
    # At no effect a bend has no slope, so it starts at the peaks that an earlier fit has missed.
    peaks = numbers["peaks"].sum()
    smooth = peaks * jnp.diff(family.build(jnp.zeros(family.size, dtype)).arrived).mean(axis=0)
    steps = jnp.diff(jnp.log1p(ratio(numbers["peaks"], smooth)), prepend=0)
    first = terms.matrix.shape[1]
    x = x.at[0].add(2 * peaks / numbers["win"] * bool(design.fixed))
    x = x.at[first : first + family.bins].set(steps / jnp.asarray(doublings**0.5, dtype))
    scales = Scales.of(stretch.log_scale, numbers["watched"], given)
    return problem, begin(problem, jnp.pad(x, (0, cells)), data.conversions, blocks), scales, sums
