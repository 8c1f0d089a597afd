"""Fitting a log with the Poisson engine."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ib_jax._core import checks
from ib_jax._core.numerics import power_of_two
from ib_jax._core.schedule import add_up, map_blocks, program
from ib_jax._core.xla import add_at
from ib_jax.advice.binned_delay import BentDelay, Edges, bin_edges, place
from ib_jax.advice.histories import Histories
from ib_jax.advice.log_blocks import lay_out
from ib_jax.advice.log_model import design_of, pose, start_of, units_of
from ib_jax.advice.log_results import RealTimeFit, results_of, shows_bend
from ib_jax.advice.surface import Surface
from ib_jax.delays import Delay
from ib_jax.estimators.free_delay import FreeDelay
from ib_jax.estimators.likelihood.data import SMALL, Data, Exposures, Part
from ib_jax.estimators.likelihood.design import Coefficients, Design
from ib_jax.estimators.likelihood.intensity import Intensity, Pairs
from ib_jax.estimators.likelihood.pairs import LEAST_PROBES, Chunk
from ib_jax.estimators.likelihood.problem import Problem
from ib_jax.estimators.likelihood.total import Total, average


def fit_real_time(
    h: Histories, delay: str | Delay, organic: bool, controlled: bool = False, shares: bool = False
) -> RealTimeFit:
    """Each impression's effect by the time since the last one, the user's age and their segment.

    Args:
        delay: A family, "auto" for an exponential that may bend, or a delay to start from.
        organic: Whether users may convert without an ad.
        controlled: Whether to measure the effect by hold-outs alone, and not by lost auctions.
        shares: Whether to attribute each conversion too.
    """
    surface, edges = Surface.of(h), bin_edges(h)
    layout = lay_out(h, surface)
    design = design_of(layout.source, h, surface, edges if organic else None, controlled)
    design = design.replace(probes=power_of_two(LEAST_PROBES / layout.blocks.size))
    # A log already fills much memory, so only a small one keeps its pairs.
    data = with_exposures(Data.of(design, layout.blocks, None, SMALL), edges)
    start = start_of(delay, h.horizon, longest=max(float(h.until.max()), 1.0))
    family, units = BentDelay(FreeDelay(start), edges, h.horizon), units_of(h)
    slots = (surface.cells + surface.cells // h.horizon).astype(np.int32)

    def solve(bends: bool, peaks: np.ndarray) -> tuple[Problem, Total]:
        given = {**units, "bend": bends, "peaks": peaks}
        numbers = {name: np.asarray(x, checks.float_type()) for name, x in given.items()}
        found = _solve(data, family, slots, numbers, isinstance(delay, Delay))
        return jax.tree.map(np.asarray, found)

    # Only an effect that is seen can show its shape. Otherwise a bend would follow the noise.
    problem, total = solve(False, np.zeros(family.bins))
    may_bend, misfits = delay in ("auto", "histogram"), total.delay_test.rejects()
    binned = delay == "histogram"
    if may_bend and (misfits or total.is_seen):
        bent = solve(True, _peaks(total, design, edges))
        if binned or misfits or shows_bend(*bent):
            (problem, total), binned = bent, True

    caused = None
    if shares:
        at = design, total.best.search.coefficients, problem.floor
        caused = np.asarray(map_blocks(_shares, data.parts, *at)).ravel()[layout.conversions]
    results = results_of(problem, total, surface, binned)
    return RealTimeFit(surface=surface, shares=caused, misfits=misfits and not may_bend, **results)


@program
def _solve(
    data: Data, family: BentDelay, slots: Array, numbers: dict[str, Array], given: Array
) -> tuple[Problem, Total]:
    problem, start, scales, sums = pose(
        data.replace(parts=None), family, slots, numbers, given, data.parts.each
    )
    return problem, average(data, problem, start, scales, sums)


def _peaks(total: Total, design: Design, edges: Edges) -> Float[np.ndarray, " bin"]:
    """The conversions that clearly follow a win in each bin, and that a fit leaves unexplained."""
    lags, rates = total.diagnostics.unexplained(design)
    return np.diff(np.interp(edges, lags, np.append(0, np.cumsum(rates * np.diff(lags)))))


def with_exposures(data: Data, edges: Edges) -> Data:
    """A binned delay's distribution is linear between its edges, so a table of them is exact."""
    tables = add_up(_Tabulate(edges), data.parts, data.design)
    lags = np.tile(np.asarray(edges, checks.float_type()), (data.design.horizon, 1))
    return data.replace(exposures=Exposures(*checks.to_device((lags, *tables))))


@dataclass(frozen=True)
class _Tabulate:
    """A kernel for the exposures of the cells, of the delayed terms and of the fixed ones."""

    edges: Edges

    def __call__(self, part: Part, design: Design) -> tuple[Array, Array, Array]:
        horizon, (delayed, fixed), knots = design.horizon, design.sizes(None), len(self.edges)

        def add(tables: tuple[Array, ...], ends: Chunk) -> tuple[Array, ...]:
            pairs, (cells, terms, sums) = Pairs.of(ends, horizon), tables
            index, within = place(self.edges, pairs.lag)
            column = pairs.round[None] * delayed + pairs.columns
            for edge, weight in (index, 1 - within), (index + 1, within):
                cells = add_at(cells, pairs.slot * knots + edge, weight)
                terms = add_at(terms, column * knots + edge[None], pairs.values * weight[None])
            return cells, terms, sums + ends.fixed.sum(axis=0)

        sizes = horizon * (horizon + 1) * knots, horizon * delayed * knots, fixed
        zeros = tuple(jnp.zeros(size, part.block.bought.dtype) for size in sizes)
        cells, terms, sums = part.fold(design, add, zeros, ends=True)
        return cells.reshape(horizon, -1, knots), terms.reshape(horizon, -1, knots), sums


def _shares(
    part: Part, design: Design, at: Coefficients, floor: Array
) -> Float[Array, " conversion"]:
    def add(state: tuple[Array, Array], chunk: Chunk) -> tuple[Array, Array]:
        (done, shares), found = state, Intensity.of(chunk, design.horizon, at, floor)
        share = found.pairs.total(found.effect * found.density) * found.weight
        index = jnp.where(chunk.counted, done + jnp.arange(len(share), dtype=jnp.int32), 0)
        shares = add_at(shares, index, jnp.where(chunk.counted, share, 0))
        return done + chunk.counted.sum(dtype=jnp.int32), shares

    return part.fold(design, add, (jnp.int32(0), jnp.zeros_like(part.block.bought)), ends=False)[1]
