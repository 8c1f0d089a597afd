"""The model that `advise` fits to a log, in real time: its terms, its priors and its results."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ib_jax import delays
from ib_jax._core import checks
from ib_jax._core.record import unchecked
from ib_jax._core.schedule import add_up, map_blocks, merge, program
from ib_jax._core.xla import add_at, dot, light_jit
from ib_jax.advice.binned_delay import BentDelay, Edges, bin_edges, place
from ib_jax.advice.histories import Histories
from ib_jax.advice.log_blocks import Logged, lay_out, opens_session
from ib_jax.advice.surface import Surface
from ib_jax.delays import Delay
from ib_jax.estimators.delay_scale import SPACING, Scales, Stretch
from ib_jax.estimators.free_delay import FreeDelay
from ib_jax.estimators.likelihood import demand, priors
from ib_jax.estimators.likelihood.data import SMALL, Data, Exposures, Part
from ib_jax.estimators.likelihood.design import Coefficients, Design
from ib_jax.estimators.likelihood.intensity import Intensity, Pairs
from ib_jax.estimators.likelihood.pairs import LEAST_PROBES, Chunk
from ib_jax.estimators.likelihood.priors import Basis
from ib_jax.estimators.likelihood.problem import Learning, Problem, rows_for
from ib_jax.estimators.likelihood.solver import begin
from ib_jax.estimators.likelihood.terms import Constant, Echo
from ib_jax.estimators.likelihood.total import TOLERANCE, Total, average, delay_basis, floor_for

_RATES = 50  # Up to this horizon, an exponential delay has a rate for each round.
_FREE = 30  # Times a typical effect: the standard deviation of a cell that is left free.


class Normal(NamedTuple):
    mean: Float[np.ndarray, " term"]
    covariance: Float[np.ndarray, "term term"]

    def total(self, weights: Float[np.ndarray, " term"]) -> tuple[float, float]:
        """A weighted sum of the terms, and its standard error."""
        return float(weights @ self.mean), max(float(weights @ self.covariance @ weights), 0) ** 0.5

    def mapped(self, matrix: Float[np.ndarray, "sum term"]) -> "Normal":
        return Normal(matrix @ self.mean, matrix @ self.covariance @ matrix.T)


class RealTimeFit(NamedTuple):
    surface: Surface
    effects: Normal  # Of the surface's coefficients, the cells' last.
    unshrunk: Normal  # The same with each cell left free.
    family: str
    delay: Delay
    delay_se: Delay
    edges: Float[np.ndarray, " edge"]
    arrived: Float[np.ndarray, "round edge"]  # The share of an effect that comes before each edge.
    shares: Float[np.ndarray, " conversion"] | None  # The chance that an ad caused each.
    log_likelihood: float
    converged: bool
    vague_delay: bool  # Whether the delay's time scale is unsure by over a factor of two.
    misfits: bool  # Whether the data reject the family that was asked for.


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
    surface, longest = Surface.of(h), max(float(h.until.max()), 1.0)
    layout, sessions = lay_out(h, surface), int(opens_session(h).sum())
    edges = bin_edges(h)
    design = _design(layout.source, h, surface, edges if organic else None, controlled, sessions)
    design = design.replace(probes=1 << (LEAST_PROBES // layout.blocks.size).bit_length() - 1)
    family = BentDelay(FreeDelay(_start(delay, h.horizon, longest)), edges, h.horizon)

    numbers = _units(h, sessions) | {"watched": np.mean((h.until[h.user] - h.time)[h.won])}
    slots = (surface.cells + surface.cells // h.horizon).astype(np.int32)
    data = Data.of(design, layout.blocks, None, 2 * SMALL)
    data = data.replace(exposures=_exposures(add_up(_tabulate, data.parts, design, family), family))

    def solve(bends: bool) -> tuple[Problem, Total]:
        given = {name: np.asarray(x, checks.float_type()) for name, x in numbers.items()}
        given["bend"] = np.asarray(bends, checks.float_type())
        return _solve(data, family, slots, given, isinstance(delay, Delay))

    # Only an effect that is seen can show its shape. Otherwise a bend would follow the noise.
    problem, total = solve(False)
    may_bend, misfits = delay in ("auto", "histogram"), total.delay_test.rejects()
    if may_bend and (misfits or total.is_seen):
        problem, total = solve(True)

    caused = None
    if shares:
        at = design, total.best.search.coefficients, problem.floor
        caused = np.asarray(map_blocks(_shares, data.parts, *at)).ravel()[layout.conversions]
    results = _results(*jax.tree.map(np.asarray, (problem, total)), surface, delay)
    return RealTimeFit(surface=surface, shares=caused, misfits=misfits and not may_bend, **results)


def _design(
    source: Logged,
    h: Histories,
    surface: Surface,
    lags: Edges | None,
    controlled: bool,
    sessions: int,
) -> Design:
    """Without the `lags` of its echoes, there is no organic demand."""
    if lags is None:
        return Design(source, h.horizon, surface.terms())
    axes = surface.axes()
    fixed = Constant(), *map(Constant, axes[2:]), *demand.flexible_terms(h.horizon, calendar=True)
    fixed += demand.echoes(Echo("auction", lags), axes)
    if sessions < (1 - demand.LEAST_LOST) * len(h.user):  # Auctions come in bursts.
        fixed += (Echo("opens", lags),)
    if controlled:  # Free terms in a win's surprise leave only the hold-outs to judge it by.
        fixed += demand.echoes(Echo("surprise", lags), axes)
    return Design(source, h.horizon, surface.terms(), fixed)


def _units(h: Histories, sessions: int) -> dict[str, float]:
    """The size of each kind of coefficient that would explain every conversion."""
    count, auctions = len(h.buyer), len(h.user)
    rate, echo = count / h.until.sum(), count * h.has_losses
    return {
        "win": count / h.won.sum(),
        "surprise": count / h.won.sum(),
        "auction": echo / auctions,
        "opens": echo / sessions,
        "first": echo / h.num_users,
        "rate": rate,
        "activity": rate * h.num_users / auctions,
        "user": count / h.num_users,
    }


def _start(delay: str | Delay, horizon: int, longest: float) -> Delay:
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


@program
def _solve(
    data: Data, family: BentDelay, slots: Array, numbers: dict[str, Array], given: Array
) -> tuple[Problem, Total]:
    problem, start, scales, sums = _pose(
        data.replace(parts=None), family, slots, numbers, given, data.parts.each
    )
    return problem, average(data, problem, start, scales, sums)


def _tabulate(part: Part, design: Design, family: BentDelay) -> tuple[Array, Array, Array]:
    """A binned delay's distribution is linear between its edges, so this table of them is exact."""
    horizon, (delayed, fixed) = design.horizon, design.sizes(None)
    knots, dtype = len(family.edges), part.block.bought.dtype

    def add(tables: tuple[Array, Array, Array], ends: Chunk) -> tuple[Array, Array, Array]:
        pairs, (cells, terms, sums) = Pairs.of(ends, horizon), tables
        index, within = place(family.edges, pairs.lag)
        column = pairs.round[None] * delayed + pairs.columns
        for edge, weight in (index, 1 - within), (index + 1, within):
            cells = add_at(cells, pairs.slot * knots + edge, weight)
            terms = add_at(terms, column * knots + edge[None], pairs.values * weight[None])
        return cells, terms, merge(sums, ends.fixed.sum(axis=0))

    sizes = horizon * (horizon + 1) * knots, horizon * delayed * knots, fixed
    cells, terms, sums = part.fold(
        design, add, tuple(jnp.zeros(x, dtype) for x in sizes), ends=True
    )
    return cells.reshape(horizon, horizon + 1, -1), terms.reshape(horizon, delayed, -1), sums


@light_jit
def _exposures(tables: tuple[Array, Array, Array], family: BentDelay) -> Exposures:
    return Exposures(
        jnp.tile(jnp.asarray(family.edges, tables[0].dtype), (family.horizon, 1)), *tables
    )


@light_jit
def _pose(
    data: Data,
    family: BentDelay,
    slots: Array,
    numbers: dict[str, Array],
    given: Array,
    blocks: int,
) -> tuple[Any, ...]:
    """The coordinates are those of the terms, of the delay's bend and of its family; then the cells.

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
    x = jnp.pad(
        matrix[problem.sizes[0]] / numbers["rate"] if design.fixed else matrix[0] / numbers["win"],
        (0, cells),
    )
    scales = Scales.of(stretch.log_scale, numbers["watched"], given)
    return problem, begin(problem, x, data.conversions, blocks), scales, sums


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


def _results(
    problem: Problem, total: Total, surface: Surface, asked: str | Delay
) -> dict[str, Any]:
    """The effects are averaged over the delay's scales. The rest is at the likeliest."""
    (search, metric), cells = total.best, len(surface.cells)
    point, basis, inflation = search.point, problem.basis.astype(float), float(total.inflation)
    information = metric.matrix.astype(float) * point.conversions
    precision = problem.precision / search.scales[problem.learning.scale].astype(float) ** 2
    best = Normal(
        search.trial.astype(float), inflation * np.linalg.inv(information + np.diag(precision))
    )

    # One Newton step frees the cells. A rare one's information misses the conversions that did not
    # come, so it gets one more.
    loose = precision.copy()
    loose[-cells:] = (_FREE * surface.typical) ** -2
    score = point.score - information @ (best.mean - point.x)
    missing = np.pad(
        score[-cells:] ** 2 / (1 + surface.cell_wins * surface.typical), (len(score) - cells, 0)
    )
    inverse = np.linalg.inv(information + np.diag(loose + missing))
    free = Normal(best.mean + inverse @ ((precision - loose) * best.mean), inflation * inverse)

    effects = Normal(total.mean[1:].astype(float), total.covariance[1:, 1:].astype(float))
    smooth, dense = len(effects.mean) - cells, basis.shape[1]
    to_surface = np.zeros((smooth + cells, dense + cells))
    to_surface[:smooth, :dense], to_surface[smooth:, dense:] = basis[:smooth], np.eye(cells)
    parts = zip(effects, free.mapped(to_surface), best.mapped(to_surface), strict=True)
    return {
        "effects": effects,
        "unshrunk": Normal(*(mixed + freed - own for mixed, freed, own in parts)),
        "edges": np.array(problem.family.edges),
        "arrived": search.coefficients.delay.arrived.astype(float),
        "log_likelihood": float(point.log_likelihood),
        "converged": bool(total.converged),
        "vague_delay": bool(total.scale_variance > SPACING**2),
        **_law(problem, search, best, precision, asked),
    }


def _law(
    problem: Problem, search: Any, best: Normal, precision: np.ndarray, asked: str | Delay
) -> dict[str, Any]:
    """The delay as a member of its family, or as a histogram if it bends."""
    base, rows = problem.family.base, problem.basis[sum(problem.sizes) :].astype(float)
    bins = problem.family.bins
    rows = np.pad(rows, ((0, 0), (0, len(best.mean) - rows.shape[1])))
    offsets, bend = best.mapped(rows), np.flatnonzero(rows[-bins:].any(axis=0))
    # The Savage-Dickey ratio gives the evidence for a bend.
    mean, covariance = best.mean[bend], best.covariance[np.ix_(bend, bend)]
    evidence = (
        mean @ np.linalg.solve(covariance, mean)
        + np.linalg.slogdet(covariance * precision[bend])[1]
    )
    dtype = problem.floor.dtype
    if asked == "histogram" or (asked == "auto" and evidence > 0):
        weights = np.maximum(np.diff(search.coefficients.delay.arrived).mean(axis=0), 0)
        se = np.diagonal(
            offsets.mapped(np.diff(search.directions.arrived).mean(axis=1).T).covariance
        )
        law = delays.Histogram(problem.family.edges, weights)
        errors = {"edges": np.zeros(bins + 1, dtype), "weights": np.sqrt(np.abs(se)).astype(dtype)}
        return {
            "family": "histogram",
            "delay": law,
            "delay_se": unchecked(law, **checks.to_device(errors)),
        }
    own = offsets.mean[:-bins], np.sqrt(np.diagonal(offsets.covariance)[:-bins])
    law, law_se = _member(base, *(x.astype(dtype) for x in own))
    names = {kind: name for name, kind in delays.FAMILIES.items()}
    return {"family": names.get(type(law), type(law).__name__), "delay": law, "delay_se": law_se}


@light_jit
def _member(base: FreeDelay, offsets: Array, se: Array) -> tuple[Delay, Delay]:
    return base.build(offsets), base.standard_errors(offsets, se)
