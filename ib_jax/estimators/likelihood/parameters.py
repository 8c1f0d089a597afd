"""A model's parameters as users give them, and as the engine's coefficients."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ib_jax._core import checks
from ib_jax._core.record import Record
from ib_jax.delays import Delay
from ib_jax.estimators.likelihood.design import Coefficients
from ib_jax.model import check_beta, check_organic_rate, check_organic_window


class Parameters(Record):
    """One table of beta is blind to features."""

    beta: Float[Array, "*feature round gap"]
    delay: Delay
    organic_rate: Float[Array, "*feature"]

    @property
    def by_features(self) -> bool:
        return self.beta.ndim == 3

    def coefficients(self) -> Coefficients:
        """Those of a design whose only term is a constant rate."""
        features, rate = self.beta.shape[:-2], jnp.atleast_1d(self.organic_rate)
        tables = jnp.pad(self.beta.reshape(-1, *self.beta.shape[-2:]), ((0, 0), (0, 0), (0, 1)))
        cells = tables.reshape(len(tables), -1).T.reshape(-1, *features)
        fixed = jnp.pad(rate, (1, 0) if jnp.ndim(self.organic_rate) else (0, sum(features)))
        return Coefficients(cells, rate[:0], fixed, self.delay)


def check_parameters(
    horizon: int, until: Any, features: Any, beta: Any, delay: Delay, organic_rate: Any
) -> Parameters:
    """`features` is the number that the episodes have, or None."""
    checks.instance("delay", delay, Delay, "Pass one of ib.delays, such as Exponential(1.0).")
    delay._check_horizon("delay", horizon)
    features = features if checks.depth(beta) == 3 else None
    beta = check_beta(beta, features, horizon)
    organic_rate = check_organic_rate(organic_rate, features)
    if not checks.is_traced(organic_rate, until):
        check_organic_window(np.max(np.asarray(organic_rate)), np.asarray(until))
    return Parameters(beta, delay, organic_rate)


def parameters_of(name: str, source: Any, horizon: int, until: Any, features: Any) -> Parameters:
    """Those of a model or of an estimate, which was passed as the argument `name`."""
    if getattr(source, "organic_rate", None) is None:
        raise ValueError(f"{name}: it has no organic_rate. Pass a model, or the result of ib.fit.")
    given = source.beta, source.delay, source.organic_rate
    return check_parameters(horizon, until, features, *given)
