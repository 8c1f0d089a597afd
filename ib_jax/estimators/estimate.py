"""What every estimator returns."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ib_jax._core.record import Record
from ib_jax.delays import Delay


class FitWarning(UserWarning):
    """A fit did not converge, or its delay or organic demand does not describe the data."""


class FittedDemand(Record):
    """The coefficients of organic demand that has several terms."""

    coefficients: Array
    win_rate: Array | None  # If it is flexible.


class Estimate(Record):
    """Estimated effects. A field that an estimator does not produce is None.

    With d features, `beta`, `beta_se` and `identified` are [d, H, H], and an organic rate is [d].

    Attributes:
        beta: [H, H]. Finite everywhere, but meaningless where `identified` is false.
        beta_se: [H, H], standard errors: infinite in a reachable cell that is not identified.
        identified: [H, H], the cells that the data determine.
        wins: [H, H], the wins in each cell.
        delay: The estimated delay law.
        delay_se: The standard errors of its parameters, field by field; infinite if undetermined.
        effect: The conversions per episode caused by the wins in identified cells. Its estimate
            is fit for a test of no effect, so it may differ from the sum of wins times beta.
        effect_se: Its standard error.
        converged: Whether the estimator reached its solution on whole, consistent data.
        organic_rate: The mean conversions per round with no ad (`fit`).
        organic_rate_se: Its standard error (`fit`).
        log_likelihood: The maximised log-likelihood (`fit`).
        delay_p_value: Of the goodness-of-fit test: small if the delay family is wrong (`fit`).
    """

    beta: Array
    beta_se: Array
    identified: Array
    wins: Array
    delay: Delay
    delay_se: Delay
    effect: Array
    effect_se: Array
    converged: Array
    organic_rate: Array | None = None
    organic_rate_se: Array | None = None
    log_likelihood: Array | None = None
    delay_p_value: Array | None = None
    _demand: FittedDemand | None = None


def cell_fields(beta: Array, variance: Array, determined: Array) -> dict[str, Any]:
    """`beta`, `beta_se` and `identified`, following the conventions for undetermined cells."""
    identified = jnp.tril(determined & jnp.isfinite(beta) & jnp.isfinite(variance))
    return {
        "beta": jnp.tril(jnp.where(jnp.isfinite(beta), beta, 0)),
        "beta_se": jnp.tril(jnp.where(identified, jnp.sqrt(jnp.maximum(variance, 0)), jnp.inf)),
        "identified": identified,
    }
