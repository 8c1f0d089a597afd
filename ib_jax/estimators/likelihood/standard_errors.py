"""From a maximum of the likelihood to an `Estimate`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ib_jax._core.numerics import ratio
from ib_jax._core.xla import dot, light_jit, take
from ib_jax.estimators.estimate import Covariance, Estimate, cell_fields
from ib_jax.estimators.free_delay import FreeDelay
from ib_jax.estimators.likelihood import signs
from ib_jax.estimators.likelihood.information import invert, with_ridge
from ib_jax.estimators.likelihood.maximise import Problem, Stage


class Means(NamedTuple):
    """Over users."""

    share: Float[Array, "*feature round gap"]  # The weight of each rate in the effect.
    organic_rate: Float[Array, "*feature"]  # Among those who have each feature.
    noise: Float[Array, ""]  # The sum over cells of the variance of their conversions.


def estimate_at(
    found: Stage, problem: Problem, num_episodes: float, p_value: Array
) -> tuple[Estimate, Means]:
    parameters, sums, free = found.descent.parameters, found.descent.sums, FreeDelay(problem.start)
    cells, shape = found.dense.rates(problem.features), sums.loads.shape
    table, size = sums.loads.size, len(cells)
    gradient, offsets = found.descent.search.at.gradient[: len(sums.pull)], found.offsets
    # A rate stuck at 0 has a negative gradient, which counts as one more conversion's score.
    diagonal = jnp.where(sums.exposure > 0, sums.squares + gradient**2, 0)
    organic = problem.organic.ravel() & (diagonal[table:] > 0)
    matrix, rates = found.information.matrix(), size + len(organic)
    keep = jnp.pad(organic, (size, free.size), constant_values=True)
    informed = jnp.diagonal(matrix)[rates:] > 0
    matrix += jnp.diag(
        jnp.pad(jnp.append(take(gradient, cells), gradient[table:]) ** 2, (0, free.size))
    )
    matrix = with_ridge(jnp.where(keep[:, None] & keep[None], matrix, 0), size, len(organic))
    inverse, determined = invert(matrix.at[rates:, rates:].add(free.prior()))

    # Cells outside the matrix take the typical inflation of those inside it.
    variances, others = jnp.diagonal(inverse), jnp.zeros(table, matrix.dtype)
    if len(found.dense.cells) < len(sums.wins) * (len(sums.wins) + 1) // 2:
        inflation = jnp.where(determined[:size], variances[:size] * take(diagonal, cells), jnp.nan)
        typical = jnp.nanmedian(inflation.reshape(problem.features, -1), axis=1)
        typical = jnp.repeat(jnp.nan_to_num(typical, nan=1.0), sums.wins.size)
        others = ratio(typical, diagonal[:table]).at[cells].set(0)
    covariance = Covariance(cells, inverse[:size, :size], others.reshape(shape))
    usable = (problem.conversions > 0) & jnp.isfinite(found.log_likelihood())
    known = (diagonal[:table] > 0).at[cells].set(determined[:size]).reshape(shape)
    fields = cell_fields(parameters.beta, covariance.diagonal(), known & usable)
    errors = jnp.where(determined & usable, jnp.sqrt(variances), jnp.inf)
    counted = fields["identified"]
    noise = jnp.where(counted, (sums.loads * fields["beta_se"]) ** 2, 0)
    if parameters.features:
        # A cell that one kind of user wins cannot split its effect by feature, but it has one.
        noise, alone = _cell_variances(covariance, sums.loads, diagonal[:table])
        noise = jnp.where(usable & (noise < 1e3 * alone), noise, 0)
        counted |= (noise > 0)[None]
    share = jnp.where(counted, sums.loads, 0) / num_episodes

    weights = _organic_weights(found, problem)
    variance = (dot(weights, inverse[size:rates, size:rates]) * weights).sum(axis=-1)
    vague = ~usable | (organic & ~determined[size:rates]).any()
    estimate = Estimate(
        **fields,
        wins=sums.wins,
        delay=parameters.delay,
        delay_se=free.standard_errors(offsets, jnp.where(informed, errors[rates:], jnp.inf)),
        effect=(share * fields["beta"]).sum(),
        effect_se=jnp.where((share > 0).any(), jnp.sqrt(covariance.variance(share)), jnp.inf),
        converged=found.converged,
        organic_rate=dot(weights, parameters.organic_rate.ravel()),
        organic_rate_se=jnp.where(organic.any(), jnp.where(vague, jnp.inf, jnp.sqrt(variance)), 0),
        log_likelihood=found.log_likelihood(),
        delay_p_value=p_value,
        _covariance=covariance,
        _organic_rates=parameters.organic_rate if problem.organic.ndim else None,
    )
    rate: Any = estimate.organic_rate
    if rate.ndim and problem.gram is not None and problem.bases is not None:
        products = dot(problem.bases[1], problem.gram[1:])
        rate = ratio(dot(products[:, 1:], rate), products[:, 0])
    return estimate, Means(share, rate, noise.sum())


def _cell_variances(
    covariance: Covariance, loads: Float[Array, "feature round gap"], information: Array
) -> tuple[Float[Array, "round gap"], Float[Array, "round gap"]]:
    """Of each cell's conversions; and what that would be if each part had no rival."""
    row = np.arange(len(covariance.cells)).reshape(len(loads), -1)
    load = take(loads.ravel(), covariance.cells)[row]
    products = load[:, None] * load[None] * covariance.matrix[row[:, None], row[None]]
    variances = jnp.zeros(loads[0].size, loads.dtype).at[covariance.cells[row[0]]]
    alone = ratio(loads**2, information.reshape(loads.shape)).sum(axis=0)
    return variances.set(jnp.abs(products.sum(axis=(0, 1)))).reshape(alone.shape), alone


def _organic_weights(found: Stage, problem: Problem) -> Float[Array, "*feature term"]:
    """They give the mean organic rate over all the time watched, or each feature's part in it."""
    exposure = found.descent.sums.exposure[-problem.organic.size :]
    if problem.gram is None or problem.bases is None or not problem.organic.ndim:
        return ratio(exposure, problem.watched)
    by_term = exposure[1:].reshape(-1, problem.features)
    own = problem.bases[1].T[:, None] * ratio(by_term, by_term[:1])[None]
    return jnp.hstack([signs.nearest_to_one(problem.gram)[:, None], own.reshape(len(own), -1)])


@light_jit
def by_own_features(estimate: Estimate, bases: Float[Array, "2 part feature"]) -> Estimate:
    """From the parts of the search's bases."""
    assert estimate._covariance is not None
    cells, matrix, others = (
        getattr(estimate._covariance, x) for x in ("cells", "matrix", "others")
    )

    def turn(parts: Array, basis: Array = bases[0]) -> Array:
        return dot(basis.T, parts.reshape(len(basis), -1)).reshape(parts.shape)

    covariance = Covariance(cells, turn(turn(matrix).T), turn(others, bases[0] ** 2))
    unknown = turn((~estimate.identified).astype(bases.dtype), jnp.abs(bases[0])) > 0
    rates = estimate._organic_rates
    if rates is not None:
        rates = rates.at[1:].set(dot(rates[1:].reshape(-1, len(bases[1])), bases[1]).ravel())
    fields = cell_fields(turn(estimate.beta), covariance.diagonal(), ~unknown)
    return estimate.replace(**fields, _covariance=covariance, _organic_rates=rates)
