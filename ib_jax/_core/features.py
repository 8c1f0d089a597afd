"""Tables that are linear in a user's features.

No features stand for one feature that is always 1, whose axis is left out.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ib_jax._core import checks
from ib_jax._core.xla import combine_rows, take

Features = Float[Array, "feature lane"] | None


def check_features(value: Any, row: str) -> Any:
    """A [rows, d] array, with a row for each `row`. An error names the column."""
    names = list(getattr(value, "columns", ()))
    if not checks.is_traced(value):
        value = _as_numbers(value, names)
    features = checks.numeric("features", value)
    if features.ndim != 2 or features.size == 0:
        raise ValueError(
            f"features: got shape {features.shape}, expected a row for each {row} and a column "
            "for each feature."
        )
    if checks.is_traced(features):
        return features
    for bad, remedy in (
        (~np.isfinite(features), "is missing or infinite. Fill it in"),
        (features < 0, "is negative. Shift the column so that its least value is 0"),
    ):
        if bad.any():
            i, k = np.argwhere(bad)[0]
            raise ValueError(
                f"features: {_column(k, names)} has {features[i, k]:g} in row {i}, which {remedy}."
            )
    return features


def _column(k: int, names: list[Any]) -> str:
    return f"column {k}" + (f" ({names[k]!r})" if names else "")


def _as_numbers(value: Any, names: list[Any]) -> Any:
    """Booleans count as 0 and 1, and None or a masked entry as NaN."""
    try:
        array = np.ma.asarray(value if isinstance(value, np.ndarray) else np.asarray(value))
    except ValueError:
        return value
    if array.ndim != 2 or array.dtype.kind in "mMc":
        return array
    numbers = np.empty(array.shape)
    for k, column in enumerate(array.T):
        try:
            numbers[:, k] = np.ma.filled(column.astype(float), np.nan)
        except (TypeError, ValueError):
            raise ValueError(
                f"features: {_column(k, names)} has a missing entry, or one that is no number. "
                "Give each category a column of 0 and 1."
            ) from None
    return numbers


def check_independent(gram: Float[np.ndarray, "feature feature"], among: str) -> None:
    """Refuse features that no data can tell apart, from the sums of their products."""
    gram = np.asarray(gram, np.float64)
    size = np.sqrt(np.diagonal(gram))
    for k in range(len(gram)):
        if size[k] == 0:
            raise ValueError(f"features: column {k} is 0 for all {among}. Drop it.")
        cosines = gram[: k + 1, : k + 1] / np.outer(size[: k + 1], size[: k + 1])
        weights = np.linalg.solve(cosines[:k, :k], cosines[:k, k])
        if 1 - weights @ cosines[:k, k] < 1e-4:
            others = np.flatnonzero(np.abs(weights) > 0.01).tolist()
            raise ValueError(
                f"features: among the {among}, column {k} is collinear with column"
                f"{'s' * (len(others) > 1)} {', '.join(map(str, others))}, so their effects "
                "cannot be told apart. Drop it, or shift it so that its least value is 0."
            )


def for_kind(features: Float[Array, " feature"], terms: Float[Array, "feature ..."]) -> Array:
    """`features @ terms`, in a form that fuses."""
    products = jnp.expand_dims(features, tuple(range(1, terms.ndim))) * terms
    return _settled(combine_rows(jnp.add, products), combine_rows(jnp.add, jnp.abs(products)))


def for_kinds(features: Any, terms: Any) -> np.ndarray:
    """`features @ terms`, for concrete arrays."""
    features, terms = np.asarray(features), np.asarray(terms)
    return _settled(np.tensordot(features, terms, 1), np.tensordot(features, np.abs(terms), 1))


def _settled(total: Any, size: Any) -> Any:
    """A sum that only rounding took below 0 is 0."""
    return total.__array_namespace__().where((total < 0) & (total >= -1e-5 * size), 0, total)


def features_of(features: Features, lanes: Int[Array, " n"]) -> Float[Array, "feature n"] | None:
    return None if features is None else jax.vmap(take, (0, None))(features, lanes)


def weighted(terms: Float[Array, "feature ..."], features: Array) -> Float[Array, "... lane"]:
    """The sum over features of feature times term. A term is a number, or ends in the lanes."""
    terms = terms[:, None] if terms.ndim == 1 else terms
    return combine_rows(jnp.add, terms * jnp.expand_dims(features, tuple(range(1, terms.ndim - 1))))


def table_at(
    tables: Float[Array, "*feature round gap"], cell: Int[Array, "... lane"], features: Features
) -> Float[Array, "... lane"]:
    """Each lane's own table, at these indices into a flattened one."""
    if tables.ndim == 2:
        return take(tables.ravel(), cell)
    assert features is not None
    return weighted(jax.vmap(take, (0, None))(tables.reshape(len(tables), -1), cell), features)


def by_feature(values: Float[Array, "lane ..."], features: Features) -> Array:
    """[lane, *feature, ...]: the values times each feature, as rows to add to a table."""
    if features is None:
        return values
    factors = jnp.expand_dims(features.T, tuple(range(2, values.ndim + 1)))
    return values[:, None] * factors.astype(values.dtype)


def as_tables(sums: Float[Array, "cell ..."], horizon: int) -> Array:
    """[*feature, round, gap]."""
    return sums.T.reshape(*sums.shape[1:], horizon, horizon)
