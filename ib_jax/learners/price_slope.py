"""How prices depend on features: least squares of their logs, with a constant for each round."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from ib_jax._core.features import weighted
from ib_jax._core.numerics import ratio
from ib_jax._core.record import Record, assign
from ib_jax._core.xla import dot
from ib_jax.audience import Audience
from ib_jax.estimators.streaming.small import inverse, times

Kinds = Float[Array, "kind feature"]


class SlopeSums(Record):
    """The terms are 1 and each feature less its mean over the kinds."""

    products: Float[Array, "round term term"]
    logs: Float[Array, "round term"]

    @classmethod
    def empty(cls, kinds: Kinds, horizon: int) -> "SlopeSums":
        shape = horizon, kinds.shape[1] + 1
        return cls(jnp.zeros((*shape, shape[1]), kinds.dtype), jnp.zeros(shape, kinds.dtype))

    @classmethod
    def of(
        cls,
        kinds: Kinds,
        features: Float[Array, "feature episode"],
        prices: Float[Array, "round episode"],
        offered: Bool[Array, "round episode"],
    ) -> "SlopeSums":
        """A price of 0 is 0 for every kind, so it says nothing."""
        terms = jnp.vstack([jnp.ones_like(features[0]), features - kinds.mean(axis=0)[:, None]])
        used = offered & (prices > 0) & (prices < np.inf)
        pairs = (terms[:, None] * terms[None]).reshape(len(terms) ** 2, -1)
        products = dot(used.astype(terms.dtype), pairs.T).reshape(-1, len(terms), len(terms))
        return cls(products, dot(jnp.log(jnp.where(used, prices, 1)), terms.T))

    def slope(self, kinds: Kinds) -> Float[Array, " feature"]:
        count, total = self.products[:, 0, :1], self.products[:, 0, 1:]
        mean = ratio(total, count)
        spread = (self.products[:, 1:, 1:] - mean[:, :, None] * total[:, None]).sum(axis=0)
        # The ridge also settles any sum of features that is constant, which moves no price.
        ridge = (1 + 1e-5 * count.sum()) * (kinds.var(axis=0) + 1e-4 * kinds.mean(axis=0) ** 2)
        trend = (self.logs[:, 1:] - mean * self.logs[:, :1]).sum(axis=0)
        return times(inverse(spread + jnp.diag(ridge)), trend)


def as_average(
    kinds: Kinds, slope: Array, features: Array, prices: Float[Array, "round episode"]
) -> Float[Array, "round episode"]:
    """The prices that the average kind would have met in place of these users."""
    return prices * jnp.exp(-weighted(slope, features - kinds.mean(axis=0)[:, None]))[None]


def audience(kinds: Kinds, slope: Array) -> Audience:
    """The kinds, taken as equally common, in the market of the average kind."""
    centred = kinds - kinds.mean(axis=0, keepdims=True)
    share = jnp.ones_like(kinds[:, 0])
    return assign(object.__new__(Audience), features=centred, share=share, price_slope=slope)
