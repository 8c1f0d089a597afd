"""How the rounds may differ, in the models by which `pamm` and `fit_holdout` weigh delays.

If each round's effect were left free, weak effects would choose whichever delay had the most noise.
So it is a common effect plus a normal departure, which is integrated out.
"""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ib_jax.estimators.delay_scale import SPACING

DEPARTURE = SPACING
"""The prior standard deviation of a round's log delay about the others': a factor of two."""


def integrate_departures(
    scatter: Float[Array, "*batch"], freedom: Array
) -> tuple[Float[Array, "*batch"], Float[Array, "*batch"]]:
    """The shrinkage towards the common effect, and minus twice the marginal log-likelihood.

    `scatter` is the sum of the squared z-scores of the rounds' departures, with `freedom` degrees
    of freedom. If a true departure has variance g, a measured one has 1 + g. The shrinkage is
    c = 1 / (1 + g), and the deviance is c scatter - freedom log c. The g that minimises it is used
    (empirical Bayes).
    """
    freedom = jnp.maximum(freedom, 1).astype(scatter.dtype)
    shrinkage = freedom / jnp.maximum(scatter, freedom)
    return shrinkage, shrinkage * scatter - freedom * jnp.log(shrinkage)
