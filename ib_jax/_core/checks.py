"""Turning users' input into arrays, with errors that name the cause.

Values are checked when they are concrete. Shapes are checked always.
"""

import difflib
import operator
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

_STATE = "get_opaque_trace_state"  # It moved between releases of JAX.
_trace_state = getattr(core if hasattr(core, _STATE) else jax.core, _STATE)
with jax.core.eval_context():
    _EAGER = _trace_state(None)


def float_type() -> np.dtype[Any]:
    """float64 under x64, otherwise float32."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def eager() -> bool:
    """Whether no transformation is under way. It spares a plain call the search for tracers."""
    return _trace_state(None) == _EAGER


def is_traced(*trees: Any) -> bool:
    kinds = () if eager() else set(map(type, jax.tree.leaves(trees)))
    return any(issubclass(kind, jax.core.Tracer) for kind in kinds)


def to_device(values: Any) -> Any:
    """A JAX array that stays concrete inside a caller's `jit`, so that it can still be checked."""
    if is_traced(values):
        return values
    with jax.ensure_compile_time_eval():
        return jax.device_put(values)


def numeric(name: str, value: Any, dtype: Any = None) -> Any:
    """`value` as a NumPy array of floats, or as a JAX array if it is traced."""
    dtype = dtype or float_type()
    if is_traced(value):
        return jnp.asarray(value, dtype)
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name}: its rows differ in length; pass a rectangular array.") from None
    if array.dtype.kind in "mM":
        raise ValueError(
            f"{name}: got {array.dtype}, expected plain numbers. To count rounds, divide a "
            "duration by the length of a round."
        )
    rows = value if isinstance(value, list | tuple) else [value]
    if any(map(np.ma.is_masked, rows)):
        mask = np.reshape([np.ma.getmaskarray(row) for row in rows], array.shape)
        if mask.shape != (mask.size**0.5,) * 2 or np.tril(mask).any():
            raise ValueError(f"{name}: some of its values are masked. Drop them, or fill them in.")
        array = np.where(mask, np.nan, array)  # A table ignores its cells above the diagonal.
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.integer, jnp.floating)):
        raise ValueError(f"{name}: expected numbers, got {value!r:.80}.")
    with np.errstate(over="ignore"):
        cast = array.astype(dtype, copy=False)
    if cast is not array:
        fits = np.isfinite(cast) | ~np.isfinite(array)
        require(name, array, fits, f"small enough for {np.dtype(dtype)}; enable x64 or rescale")
    return cast


def require(name: str, values: Any, holds: Any, rule: str) -> None:
    """Raise, showing the first offending entry, unless `holds` is true everywhere."""
    if is_traced(values, holds) or np.all(holds):
        return
    holds = np.asarray(holds)
    index = tuple(int(i) for i in np.unravel_index(np.argmin(holds), holds.shape))
    where = f" at index {list(index)}" if index else ""
    raise ValueError(
        f"{name}: got {np.broadcast_to(values, holds.shape)[index]:g}{where}; it must be {rule}."
    )


def finite(
    name: str,
    value: Any,
    *,
    above: float | None = None,
    at_least: float | None = None,
    at_most: float | None = None,
) -> Any:
    """`numeric`, checked to be finite and within the bounds."""
    array = numeric(name, value)
    if is_traced(array):
        return array
    require(name, array, np.isfinite(array), "a finite number")
    if above is not None:
        require(name, array, array > above, "positive" if above == 0 else f"above {above:g}")
    if at_least is not None:
        rule = "zero or more, never negative" if at_least == 0 else f"at least {at_least:g}"
        require(name, array, array >= at_least, rule)
    if at_most is not None:
        require(name, array, array <= at_most, f"at most {at_most:g}")
    return array


def number(name: str, value: Any, **bounds: float) -> Array:
    """One finite number."""
    array = finite(name, value, **bounds)
    if array.ndim:
        raise ValueError(f"{name}: got shape {array.shape}, expected one number.")
    return to_device(array)


def check_per_round(name: str, array: Any, horizon: int) -> None:
    if np.shape(array) not in ((), (horizon,)):
        raise ValueError(
            f"{name}: got shape {np.shape(array)}, expected one number or {horizon} "
            "(one per round)."
        )


def table(name: str, value: Any, horizon: int | None = None, **bounds: float) -> Array:
    """An [H, H] table, zero above the diagonal, from a square array or rows of length 1..H."""
    if isinstance(value, list | tuple) and value and all(hasattr(r, "__len__") for r in value):
        value = _square(name, value)
    array = numeric(name, value)
    if array.ndim != 2 or array.shape[0] != array.shape[1] or array.size == 0:
        raise ValueError(
            f"{name}: got shape {array.shape}, expected a square [H, H] table with H >= 1. "
            "Map over a batch with jax.vmap."
        )
    if horizon is not None and len(array) != horizon:
        raise ValueError(
            f"{name}: got shape {array.shape}, expected ({horizon}, {horizon}) for this horizon."
        )
    lower = jnp.tril(array) if is_traced(array) else np.tril(array)
    return to_device(finite(name, lower, **bounds))


def tables(name: str, value: Any, count: int, each: str, horizon: Any, **bounds: float) -> Array:
    """[count, H, H]: a `table` for `each` of something. The horizon may be None."""
    if isinstance(value, list | tuple) and value and depth(value) == 3:
        horizon = horizon or len(value[0])
        parts = [table(f"{name}[{i}]", part, horizon, **bounds) for i, part in enumerate(value)]
        value = (jnp if is_traced(parts) else np).stack(parts)
    array = numeric(name, value) if depth(value) == 3 else np.zeros((0, 0))
    size = horizon or max(array.shape[-1], 1)
    if array.shape != (count, size, size):
        found = f"shape {array.shape}" if array.ndim == 3 else f"{depth(value)} axes"
        raise ValueError(
            f"{name}: got {found}, expected ({count}, {horizon or 'H'}, {horizon or 'H'}), a table "
            f"for each {each}."
        )
    lower = jnp.tril(array) if is_traced(array) else np.tril(array)
    return to_device(finite(name, lower, **bounds))


def depth(value: Any) -> int:
    """The number of axes, of rows that may differ in length."""
    if isinstance(value, list | tuple):
        return 1 + (depth(value[0]) if value else 0)
    return np.ndim(value)


def _square(name: str, rows: Any) -> Any:
    if all(len(row) == len(rows[0]) for row in rows) and len(rows[0]) > 1:
        return rows
    for h, row in enumerate(rows, 1):
        if len(row) != h:
            raise ValueError(f"{name}: row {h} has {len(row)} entries, expected {h} (one per gap).")
    return [[*row, *[0.0] * (len(rows) - len(row))] for row in rows]


def count(name: str, value: Any, at_least: int = 1) -> int:
    """A whole number that sets a shape or a loop, and so cannot be traced."""
    if is_traced(value):
        raise ValueError(f"{name}: it is traced; pass a Python integer, or mark it static.")
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    try:
        whole = None if isinstance(value, bool) else operator.index(value)
    except TypeError:
        whole = None
    if whole is None or whole < at_least:
        raise ValueError(f"{name}: got {value!r}, expected a whole number of at least {at_least}.")
    return whole


def instance(name: str, value: Any, kind: type, remedy: str) -> None:
    if not isinstance(value, kind):
        raise ValueError(f"{name}: got {type(value).__name__}, expected {kind.__name__}. {remedy}")


def choice(name: str, value: Any, known: Iterable[str]) -> None:
    """Raise unless `value` is one of `known`, suggesting the nearest."""
    options = list(known)
    if isinstance(value, str) and value in options:
        return
    nearest = difflib.get_close_matches(str(value).lower(), options, n=1, cutoff=0.4)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise ValueError(f"{name}: {value!r} is unknown.{hint} Known: {', '.join(options)}.")


def observed_until(value: Any) -> Any:
    until = numeric("observed_until", value)
    require("observed_until", until, until > 1, "after 1, the time of the first round")
    return until


def check_key(key: Any) -> None:
    dtype = getattr(key, "dtype", None)
    typed = dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)
    if not ((typed and key.ndim == 0) or (dtype == np.uint32 and np.ndim(key) == 1)):
        raise ValueError(
            f"key: got {key!r:.60}, expected one random key such as jax.random.key(0). "
            "Map over a batch of keys with jax.vmap."
        )
