"""Model files: JSON, format 1, or format 2 with an audience."""

import dataclasses
import json
import math
import os
from typing import Any

import numpy as np

from ib_jax import auctions, delays, markets
from ib_jax._core import checks
from ib_jax._core.part import Part
from ib_jax.audience import Audience
from ib_jax.files.atomic import atomic_path
from ib_jax.files.text import read_text
from ib_jax.model import Model, check_model

_FORMATS = 1, 2
_PARTS: dict[str, tuple[str, dict[str, Any]]] = {
    "auction": ("rule", auctions.RULES),
    "market": ("family", markets.FAMILIES),
    "delay": ("family", delays.FAMILIES),
}
_REQUIRED = ("format", "value", "max_bid", "auction", "market", "delay", "beta")
_DEFAULTS = {"organic_rate": 0.0, "observed_until": math.inf, "auction_rate": 1.0}


def load_model(path: str | os.PathLike[str]) -> Model:
    """Read a model file. A broken one raises a `ValueError` that names the file and the cause."""
    text = read_text(path)
    try:
        return from_document(json.loads(text, object_pairs_hook=_unique_keys))
    except json.JSONDecodeError as error:
        raise ValueError(
            f"{path}: not valid JSON at line {error.lineno}, column {error.colno}: {error.msg}."
        ) from None
    except RecursionError:
        raise ValueError(f"{path}: its brackets nest far deeper than a model's four.") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def save_model(model: Model, path: str | os.PathLike[str]) -> None:
    """Write a model file, whole or not at all."""
    document = to_document(model)
    beta = ",\n".join(f"  {json.dumps(row)}" for row in document.pop("beta"))
    lines = "".join(f' "{key}": {json.dumps(value)},\n' for key, value in document.items())
    with atomic_path(path) as temporary:
        temporary.write_text(f'{{\n{lines} "beta": [\n{beta}\n ]\n}}\n', encoding="utf-8")


def to_document(model: Model) -> dict[str, Any]:
    check_model(model)
    version = 1 if model.audience is None else 2
    document = {"format": version, "value": plain(model.value), "max_bid": plain(model.max_bid)}
    document |= {name: _part_document(name, getattr(model, name)) for name in _PARTS}
    for name, default in _DEFAULTS.items():
        if (value := plain(getattr(model, name))) != default:
            document[name] = value
    if model.audience is not None:
        document["audience"] = {key: plain(value) for key, value in vars(model.audience).items()}
    return document | {"beta": rows(model.beta)}


def from_document(document: Any) -> Model:
    if isinstance(document, dict) and "format" in document:
        version = document["format"]
        if isinstance(version, bool) or not isinstance(version, int | float):
            raise ValueError(f"format: got {version!r}, expected the number 1 or 2, unquoted.")
        if version not in _FORMATS:
            raise ValueError(
                f"format: got {version!r}, but this release reads format 1 and format 2. "
                "A higher number needs a newer ib-jax."
            )
    _check_keys("the model", document, _REQUIRED, (*_DEFAULTS, "audience"))
    fields = {key: value for key, value in document.items() if key != "format"}
    if fields.get("observed_until", 0) is None:
        del fields["observed_until"]
    for name in fields.keys() - _PARTS.keys():
        _refuse_flags(name, fields[name])
    fields |= {name: _read_part(name, document[name]) for name in _PARTS}
    if ("audience" in fields) != (document["format"] == 2):
        raise ValueError("format: it is 2 for a model with an audience, and 1 for one without.")
    if "audience" in fields:
        _check_keys("audience", fields["audience"], ("features",), ("share", "price_slope"))
        _refuse_flags("audience", [fields["audience"].get(x) for x in ("share", "price_slope")])
        fields["audience"] = Audience(**fields["audience"])
    return Model(**fields)


def plain(array: Any) -> Any:
    """Python floats with the fewest digits that read back as the same array."""
    return np.asarray(array).astype(str).astype(float).tolist()


def rows(table: Any) -> list[Any]:
    """The reachable cells of a table, or of each in a stack: row h has h entries."""
    if np.ndim(table) > 2:
        return [rows(one) for one in np.asarray(table)]
    return [row[:h] for h, row in enumerate(plain(table), 1)]


def _part_document(name: str, part: Part) -> dict[str, Any]:
    tag, known = _PARTS[name]
    for family, kind in known.items():
        if type(part) is kind:
            return {tag: family} | {key: plain(value) for key, value in vars(part).items()}
    raise ValueError(
        f"{name}: {type(part).__name__} is not one of the kinds that model files hold "
        f"({', '.join(known)}). Replace it with one of those to save the model."
    )


def _read_part(name: str, document: Any) -> Part:
    tag, known = _PARTS[name]
    if not isinstance(document, dict) or tag not in document:
        every = tuple(field.name for kind in known.values() for field in dataclasses.fields(kind))
        _check_keys(name, document, (tag,), tuple(dict.fromkeys(every)))
    checks.choice(f"{name}.{tag}", document[tag], known)
    kind = known[document[tag]]
    names = tuple(field.name for field in dataclasses.fields(kind))
    optional = ("reserve",) if name == "auction" else ()
    _check_keys(name, document, (tag, *(key for key in names if key not in optional)), optional)
    parameters = {key: value for key, value in document.items() if key != tag}
    try:
        for key, value in parameters.items():
            _refuse_flags(key, value)
        return kind(**parameters)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def _check_keys(
    name: str, document: Any, required: tuple[str, ...], optional: tuple[str, ...]
) -> None:
    if not isinstance(document, dict):
        raise ValueError(f"{name}: got {document!r:.60}, expected a JSON object in braces.")
    for key in document:
        checks.choice(f"a key of {name}", key, (*required, *optional))
    for key in required:
        if key not in document:
            raise ValueError(f"{name}: the key {key!r} is missing; add it.")


def _refuse_flags(name: str, value: Any) -> None:
    """NumPy would read true and false among numbers as 1 and 0."""
    if isinstance(value, bool):
        raise ValueError(f"{name}: expected numbers, got {json.dumps(value)}.")
    if isinstance(value, list):
        for entry in value:
            _refuse_flags(name, entry)


def _unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    document: dict[str, Any] = {}
    for key, value in pairs:
        if key in document:
            raise ValueError(f"the key {key!r} appears twice; keep one.")
        document[key] = value
    return document
