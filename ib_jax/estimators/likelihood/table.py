"""From the table's maximum to an `Estimate`, with standard errors from the inverse information."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ib_jax._core.numerics import ratio
from ib_jax._core.xla import dot, set_at, take
from ib_jax.estimators.estimate import Estimate, cell_fields
from ib_jax.estimators.likelihood.bounds import RIDGE, diagonal, inverse_root
from ib_jax.estimators.likelihood.curvature import BlockDiagonal, Correlations, Posterior
from ib_jax.estimators.likelihood.design import Coefficients
from ib_jax.estimators.likelihood.posing import Summary
from ib_jax.estimators.likelihood.problem import Problem
from ib_jax.estimators.likelihood.solver import Fit, own_information, unsampled


class Table(NamedTuple):
    """A solution and its variances under the model, which are infinite if undetermined."""

    effects: Float[Array, "cell feature"]
    variances: Float[Array, "cell feature"]
    loads: Float[Array, "cell feature"]  # The weights of the effects in the total.
    seen: Float[Array, "cell feature"]  # And in the conversions expected in the windows.
    effect_variance: Float[Array, ""]  # Of the total.
    influence: Coefficients  # A score's product with this is its effect on the total.
    fixed: Float[Array, " fixed"]
    organic_rate: Float[Array, " feature"]
    organic_variance: Float[Array, " feature"]
    offsets: Float[Array, " offset"]
    offset_variances: Float[Array, " offset"]
    log_likelihood: Float[Array, ""]
    converged: Array


class Errors(NamedTuple):
    posterior: Posterior
    blocks: BlockDiagonal
    variances: Float[Array, " k"]  # Of the dense coordinates and the cells that have a row.
    dense: Float[Array, "dense dense"]  # The covariance among the former.


def table_at(fit: Fit, errors: Errors, problem: Problem, summary: Summary) -> Table:
    search, point, dense = fit.search, fit.search.point, problem.num_dense
    found, size, effects = errors.posterior, len(errors.variances), problem.split(search.trial)[1]
    whole = summary.totals.dropped == 0
    usable = whole & (summary.conversions > 0) & jnp.isfinite(point.log_likelihood)

    # A cell without a row takes the median inflation of those that have one.
    variances, alone = errors.variances[dense:], (found.root.cells**2).sum(axis=2)
    if size < len(point.x):
        inflation = ratio(variances, alone.ravel()[: size - dense], np.nan)
        others = jnp.nan_to_num(jnp.nanmedian(inflation), nan=1.0) * alone.ravel()[size - dense :]
        variances = jnp.append(variances, others)
    variances = variances.reshape(effects.shape)
    # The ridge must be under a hundredth of what the data say of a coefficient.
    inflation = variances * diagonal(errors.blocks.cells)
    known = usable & (point.exposure > 0) & (inflation > 0)
    gram = summary.totals.gram[None, 1:, 1:]
    inflation = jnp.maximum(inflation, (inverse_root(gram) ** 2).sum(axis=2) * diagonal(gram))
    known &= inflation * jnp.maximum(found.correlations.ridge, RIDGE) < 0.01

    # A cell that one kind of user wins cannot split its effect by feature, but it has one.
    counted = (
        usable & (point.exposure.sum(axis=1, keepdims=True) > 0) if problem.features else known
    )
    loads = jnp.where(counted, take(summary.loads(), problem.cells), 0)
    weights = jnp.pad(loads.ravel(), (dense, 0))
    influence = found.times(weights)

    def variance(of_dense: Float[Array, "sum dense"]) -> Float[Array, " sum"]:
        return (dot(of_dense, errors.dense) * of_dense).sum(axis=1).clip(0)

    terms = sum(problem.sizes)
    organic = dot(_organic_weights(point.fixed_exposure, summary), problem.basis[:terms])
    # The data inform an offset if they add a thousandth to its prior's precision.
    whiten = jnp.linalg.inv(problem.basis[terms:, dense - problem.family.size :])
    own = fit.metric.matrix[dense - len(whiten) : dense, dense - len(whiten) : dense]
    informed = (dot(own * point.conversions, whiten) * whiten).sum(axis=0) > 1e-3 * (whiten**2).sum(
        axis=0
    )
    height = jnp.where(point.log_likelihood > -np.inf, fit.log_likelihood(problem), -np.inf)
    return Table(
        effects=jnp.where(point.exposure.sum(axis=1, keepdims=True) > 0, effects, 0),
        variances=jnp.where(known, variances, np.inf),
        loads=loads,
        seen=point.exposure,
        effect_variance=jnp.where(loads.any(), dot(weights, influence), np.inf),
        influence=jax.jvp(problem.coefficients, (search.trial,), (influence,))[1],
        fixed=search.coefficients.fixed,
        organic_rate=dot(organic, search.trial[:dense]),
        organic_variance=jnp.where(usable | (terms == 0), variance(organic), np.inf),
        offsets=problem.offsets(search.trial),
        offset_variances=jnp.where(usable & informed, variance(problem.basis[terms:]), np.inf),
        log_likelihood=jnp.where(whole, height, np.nan),
        converged=search.converged & whole,
    )


def errors_of(fit: Fit, problem: Problem) -> Errors:
    """With no bound held.

    A coefficient at its bound has a negative score, which counts as one more conversion's.
    """
    search, metric, point = fit.search, fit.metric, fit.search.point
    assert problem.bounds is not None
    dense, own = problem.split(point.score**2)
    eye = jnp.eye(problem.width, dtype=own.dtype)
    more = BlockDiagonal(jnp.where(problem.bounds.positive, dense, 0), own[:, None] * eye[None])
    added = BlockDiagonal(problem.precision[: len(dense)], unsampled(search)).plus(more)
    blocks = own_information(search, metric.diagonal, problem).plus(more)
    correlations = Correlations.of(metric.matrix * point.conversions, added)
    found = Posterior(blocks.inverse_root(), correlations)
    spread = found.spread(jnp.eye(len(metric.matrix), dtype=own.dtype))
    first = spread[:, : len(dense)]
    return Errors(found, blocks, (spread**2).sum(axis=0), dot(first.T, first))


def _organic_weights(exposure: Array, summary: Summary) -> Float[Array, "feature term"]:
    """They give the mean organic rate over all the time watched, or each feature's part in it."""
    windows = summary.totals.windows
    if not (summary.features and len(exposure)):
        return ratio(exposure, windows[0])[None]
    (width,) = summary.features
    own = np.arange(len(exposure) - 1)[None] % width == np.arange(width)[:, None]
    weights = ratio(jnp.where(own, exposure[None, 1:], 0), windows[1:, None])
    return jnp.hstack([summary.nearest_to_one()[:, None], weights])


def benchmarked(table: Table, summary: Summary, effect: Array, se: Array) -> Table:
    """Scaled, if need be, to add up to within a standard error of `effect`.

    Cells that may not be negative add up to an effect even where there is none. Scaling them is the
    ratio benchmarking of survey statistics. The conversions that they give up become organic.
    """
    own = (table.effects * table.loads).sum()
    factor = ratio(jnp.maximum(jnp.clip(own, effect - se, effect + se), 0), own, 1.0)
    freed = (1 - factor) * ratio((table.effects * table.seen).sum(), summary.totals.windows[0])
    one = summary.nearest_to_one() if summary.features else 1
    return table._replace(
        effects=factor * table.effects,
        fixed=table.fixed.at[0].add(freed),
        organic_rate=table.organic_rate + freed * one,
    )


def estimate_of(
    table: Table, problem: Problem, summary: Summary, inflation: Array, **fields: Any
) -> Estimate:
    """`inflation` multiplies the variances of the rates, because users differ."""
    horizon, free = summary.design.horizon, problem.family

    def as_table(values: Array) -> Array:
        slots = jnp.zeros((horizon * (horizon + 1), problem.width), values.dtype)
        tables = set_at(slots, problem.cells, values).T.reshape(-1, horizon, horizon + 1)
        return tables[..., :-1].reshape(*problem.features, horizon, horizon)

    variances, shape = (
        as_table(inflation * table.variances),
        problem.features * bool(len(table.fixed)),
    )
    return Estimate(
        **cell_fields(as_table(table.effects), variances, as_table(table.variances < np.inf)),
        **fields,
        wins=summary.totals.wins,
        delay=free.build(table.offsets),
        delay_se=free.standard_errors(table.offsets, jnp.sqrt(table.offset_variances)),
        organic_rate=(table.organic_rate if shape else jnp.maximum(table.organic_rate, 0)).reshape(
            shape
        ),
        organic_rate_se=jnp.sqrt(inflation * table.organic_variance).reshape(shape),
        log_likelihood=table.log_likelihood,
    )
