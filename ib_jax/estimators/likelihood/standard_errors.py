"""From a maximum of the likelihood to an `Estimate`."""

import jax.numpy as jnp
from jax import Array

from ib_jax._core.numerics import ratio
from ib_jax._core.xla import dot, take
from ib_jax.estimators.estimate import Covariance, Estimate, cell_fields
from ib_jax.estimators.free_delay import FreeDelay
from ib_jax.estimators.likelihood.information import invert, with_ridge
from ib_jax.estimators.likelihood.maximise import Problem, Stage


def estimate_at(found: Stage, problem: Problem, num_episodes: float, p_value: Array) -> Estimate:
    parameters, sums, free = found.descent.parameters, found.descent.sums, FreeDelay(problem.start)
    cells, table, size = found.dense.cells, sums.wins.size, len(found.dense.cells)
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
    if size < len(sums.wins) * (len(sums.wins) + 1) // 2:
        inflation = jnp.where(determined[:size], variances[:size] * take(diagonal, cells), jnp.nan)
        typical = jnp.nan_to_num(jnp.nanmedian(inflation), nan=1.0)
        others = ratio(typical, diagonal[:table]).at[cells].set(0)
    covariance = Covariance(cells, inverse[:size, :size], others.reshape(sums.wins.shape))
    usable = (problem.conversions > 0) & jnp.isfinite(found.log_likelihood())
    known = (diagonal[:table] > 0).at[cells].set(determined[:size]).reshape(sums.wins.shape)
    fields = cell_fields(parameters.beta, covariance.diagonal(), known & usable)
    errors = jnp.where(determined & usable, jnp.sqrt(variances), jnp.inf)
    share = jnp.where(fields["identified"], sums.wins, 0) / num_episodes

    # The mean organic rate over all the time watched.
    weights = ratio(sums.exposure[table:], problem.watched)
    variance = dot(weights, dot(inverse[size:rates, size:rates], weights))
    vague = ~usable | (organic & ~determined[size:rates]).any()
    return Estimate(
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
        _organic_rates=parameters.organic_rate if parameters.flexible else None,
    )
