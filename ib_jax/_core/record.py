"""Immutable pytrees."""

import dataclasses
from collections.abc import Iterable
from typing import Any, ClassVar, Self, dataclass_transform

import jax

STATIC = {"static": True}
"""Field metadata for a value that is part of a record's structure, not a traced leaf."""


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
class Record:
    """Subclasses are frozen dataclasses and pytrees.

    `__post_init__` runs when a user builds or replaces a record, but not when JAX rebuilds one:
    JAX passes batches, gradients and placeholders that no check would accept.
    """

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[Any]]]

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False)(cls)
        leaves = leaf_names(cls)
        statics = [field.name for field in dataclasses.fields(cls) if field.name not in leaves]
        keys = [jax.tree_util.GetAttrKey(name) for name in leaves]

        names = *statics, *leaves

        def flatten(record: Record) -> tuple[Iterable[Any], tuple[Any, ...]]:
            value = record.__dict__.__getitem__
            return tuple(map(value, leaves)), tuple(map(value, statics))

        def flatten_with_keys(record: Record) -> tuple[list[Any], tuple[Any, ...]]:
            children, structure = flatten(record)
            return list(zip(keys, children, strict=True)), structure

        def unflatten(structure: Any, children: Iterable[Any]) -> Record:
            record = object.__new__(cls)
            record.__dict__.update(zip(names, (*structure, *children), strict=True))
            return record

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed, checked like a new record."""
        return dataclasses.replace(self, **changes)


def leaf_names(record: Record | type[Record]) -> list[str]:
    """The fields that JAX traces."""
    return [field.name for field in dataclasses.fields(record) if not field.metadata.get("static")]


def assign(record: Any, **values: Any) -> Any:
    """Set fields of a record that is still being built."""
    record.__dict__.update(values)
    return record


def unchecked(record: Any, **changes: Any) -> Any:
    """`record.replace(...)` without the checks, for values that a kernel has computed."""
    return assign(object.__new__(type(record)), **{**record.__dict__, **changes})
