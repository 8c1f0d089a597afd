"""Recognising, in a later process or release, the settings that a file was made with."""

import dataclasses
import hashlib
import json
from importlib import metadata
from typing import Any

import jax
import numpy as np


def fingerprint(value: Any) -> str:
    return hashlib.sha256(json.dumps(_describe(value), sort_keys=True).encode()).hexdigest()[:16]


def versions() -> dict[str, str]:
    found = {name: metadata.version(name) for name in ("ib-jax", "jax", "jaxlib", "numpy")}
    return found | {"backend": jax.default_backend()}


def _describe(value: Any, depth: int = 0) -> Any:
    """Plain data that depends on `value`'s numbers, and not on its address or float width."""
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, int | float | np.ndarray | np.generic | jax.Array):
        if jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
            value = jax.random.key_data(value)  # type: ignore[arg-type]
        array = np.asarray(value)
        if array.dtype.kind in "biuf":
            data = array.astype("<f4" if array.dtype.kind == "f" else "<i8").tobytes()
            return [array.shape, hashlib.sha256(data).hexdigest()]
    name = getattr(value, "__qualname__", type(value).__name__)
    if depth > 8 or (callable(value) and hasattr(value, "__qualname__")):
        return name
    if isinstance(value, list | tuple):
        return [_describe(entry, depth + 1) for entry in value]
    fields = value if isinstance(value, dict) else getattr(value, "__dict__", {})
    described = {str(key): _describe(entry, depth + 1) for key, entry in fields.items()}
    if dataclasses.is_dataclass(value):
        # A field at its default is left out, so a release may add one without changing the result.
        for field in dataclasses.fields(value):
            if field.default is not dataclasses.MISSING and described.get(field.name) == _describe(
                field.default
            ):
                described.pop(field.name, None)
    return [name, described]
