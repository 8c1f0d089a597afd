"""Running a planner's kernel for each kind of user."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array

from ib_jax._core.schedule import map_rows, wide
from ib_jax.model import Model

T = TypeVar("T")

_CELLS = 2**16  # Of the tables that a CPU works on side by side, which stay in its cache.


def each_kind(kernel: Callable[..., T], model: Model, *tables: Array) -> T:
    """`kernel(ordinary model, *tables)`, stacked by kind if the model has an audience.

    A table is one for all kinds, or a stack.
    """
    if model.audience is None:
        return kernel(model, *tables)

    def one(row: tuple[Array, list[Any]]) -> T:
        features, own = row
        pairs = zip(tables, own, strict=True)
        return kernel(model._kind(features), *(all_ if x is None else x for all_, x in pairs))

    rows = model.audience.features, [table if table.ndim == 3 else None for table in tables]
    return map_rows(one, rows, None if wide() else max(_CELLS // model.horizon**2, 16))


def mean_over_kinds(model: Model, by_kind: T) -> T:
    """The mean over users of what `each_kind` returned."""
    return by_kind if model.audience is None else jax.tree.map(model.audience._mean, by_kind)
