"""Recognising, in a later process or release, the settings that a file was made with."""

import contextlib
import dataclasses
import hashlib
import json
import sys
import types
from collections.abc import Iterator
from importlib import metadata
from typing import Any

import jax
import numpy as np

from ib_jax._core.part import Part

_LIBRARIES = {"ib_jax", "jax", "jaxlib", "numpy", *sys.stdlib_module_names}
_DIGITS = 16


class _Fingerprint(str):
    """It also equals its first part alone, which is all that files from release 0.1 hold."""

    def __eq__(self, stored: object) -> bool:
        return stored in (str(self), self[:_DIGITS])

    def __ne__(self, stored: object) -> bool:
        return not self == stored

    def __hash__(self) -> int:
        return hash(self[:_DIGITS])


def fingerprint(value: Any) -> str:
    """A digest of `value`'s attributes, then one of whatever else it holds, if it holds more."""
    hidden = list(_hidden(value, ()))
    return _Fingerprint(_digest(_describe(value)) + (_digest(hidden) if hidden else ""))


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


def _digest(data: Any) -> str:
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()[:_DIGITS]


def _hidden(value: Any, within: tuple[int, ...]) -> Iterator[Any]:
    """Descriptions of what `_describe` does not reach."""
    if id(value) in within or len(within) > 24:
        return
    parts = _parts(value)
    if parts:
        yield _describe(parts)
    if type(value) in (list, tuple):
        parts += value
    elif type(value) is dict or _is_ours(type(value)):
        fields = value if isinstance(value, dict) else getattr(value, "__dict__", {})
        parts += [fields[key] for key in sorted(fields, key=str)]
    for part in parts:
        yield from _hidden(part, (*within, id(value)))


def _is_ours(kind: type) -> bool:
    # A user's auction is known by its fields, so that a stored state outlives an edit of its code.
    return kind.__module__.partition(".")[0] == "ib_jax" or issubclass(kind, Part)


def _parts(value: Any) -> list[Any]:
    """What an object is made of, where that is more than numbers and the package's own records."""
    match value:
        case None | str() | float() | jax.Array() | types.ModuleType():
            return []
        case int():
            return [str(value)] if abs(value) >= 2**63 else []
        case np.ndarray() | np.generic():
            if value.dtype.kind in "biuf":
                return []
            return [value.tolist() if value.dtype == object else value.astype(str).tolist()]
        case bytes() | complex():
            return [repr(value)]
        case set() | frozenset():
            return sorted(map(fingerprint, value))
        case types.CodeType():
            return [value.co_code, value.co_consts, value.co_names]
        case types.FunctionType():
            return [value.__code__, value.__defaults__, value.__kwdefaults__, *_closure(value)]
        case types.MethodType():
            return [value.__func__, value.__self__]
        case type():
            return list(_members(value))
    if type(value) in (list, tuple, dict) or _is_ours(type(value)):
        return []
    if callable(value) and hasattr(value, "__wrapped__"):
        return [value.__wrapped__]
    try:
        # What pickle would keep: slots, a partial's arguments, a generator's state, and so on.
        kept = value.__reduce_ex__(4)[1:]
    except Exception:  # Any object may refuse in its own way.
        kept = [getattr(value, "__dict__", None)]
    return [type(value), *(list(part) if isinstance(part, Iterator) else part for part in kept)]


def _members(kind: type) -> Iterator[Any]:
    """The code and the constants of a user's class."""
    for base in kind.__mro__:
        if _is_ours(base) or base.__module__.partition(".")[0] in _LIBRARIES:
            continue
        for name, member in sorted(vars(base).items()):
            if name.startswith(("__", "_abc_")) and name != "__call__":
                continue
            member = getattr(member, "fget", getattr(member, "__wrapped__", member))
            parts = _parts(member) if isinstance(member, types.FunctionType) else [member]
            # A list or dict that all instances share is scratch, which changes as they run.
            yield name, [part for part in parts if not isinstance(part, list | dict | set)]


def _closure(function: types.FunctionType) -> Iterator[Any]:
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # Not yet assigned.
            yield cell.cell_contents
