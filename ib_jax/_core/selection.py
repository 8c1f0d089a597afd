"""Picking and joining episodes, as the plain arrays that `pack` lays out."""

from typing import Any

import numpy as np

from ib_jax._core import checks

Arrays = dict[str, np.ndarray]
"""By the names that `Episodes` gives them, and `policy` in place of `bid` if one table bid all."""

_BY_EVENT = ("episode", "time", "source")


def pick(arrays: Arrays, index: Any) -> Arrays:
    """The episodes that `index` names, in its order. Events must be in order of episode."""
    rows = _rows(index, len(arrays["won"]))
    starts = np.searchsorted(arrays["episode"], np.arange(len(arrays["won"]) + 1))
    counts = np.diff(starts)[rows]
    events = np.repeat(starts[rows] - (np.cumsum(counts) - counts), counts)
    events += np.arange(len(events))
    picked = {
        name: array[events if name in _BY_EVENT else rows]
        for name, array in arrays.items()
        if name != "policy" and array.ndim
    }
    return arrays | picked | {"episode": np.repeat(np.arange(len(rows)), counts)}


def _rows(index: Any, size: int) -> np.ndarray:
    refusal = ValueError(
        f"index: got {index!r:.60}, expected a slice, a mask of {size:,} booleans, or a flat list "
        "of row numbers, such as [3] for one episode."
    )
    try:
        rows = np.arange(size)[index] if isinstance(index, slice) else np.asarray(index)
    except (TypeError, ValueError):
        raise refusal from None
    if isinstance(index, tuple) or rows.ndim != 1 or np.ma.is_masked(index):
        raise refusal
    if rows.dtype == bool:
        if len(rows) != size:
            raise ValueError(f"index: the mask has {len(rows):,} entries, expected {size:,}.")
        rows = np.flatnonzero(rows)
    if len(rows) == 0:
        raise ValueError(f"index: it picks none of the {size:,} episodes. Pick at least one.")
    if rows.dtype.kind not in "iu":
        raise refusal
    checks.require("index", rows, (rows >= -size) & (rows < size), f"from {-size} to {size - 1}")
    return rows.astype(np.int64) % size


def join(a: Arrays, b: Arrays) -> Arrays:
    """The episodes of `a`, then those of `b`. Neither may have a `policy`."""
    horizon, other = a["won"].shape[1], b["won"].shape[1]
    if horizon != other:
        raise ValueError(f"episodes: horizons {horizon} and {other} differ, so they do not join.")
    for name in {"hob", "bid", "features"} & (a.keys() ^ b.keys()):
        raise ValueError(
            f"episodes: only one of the two records {name}, which joining would lose. Make both "
            "with it or both without it, by Episodes.from_events."
        )
    if "features" in a and (mine := a["features"].shape[1]) != (theirs := b["features"].shape[1]):
        raise ValueError(f"episodes: they have {mine} and {theirs} features, so they do not join.")
    rounds = np.arange(1, horizon + 1, dtype=a["time"].dtype)
    defaults: dict[str, Any] = {"held_out": False, "has_auction": True, "auction_time": rounds}
    b = b | {"episode": b["episode"] + len(a["won"])}

    def whole(part: Arrays, name: str) -> np.ndarray:
        if name == "observed_until":
            return np.broadcast_to(part[name], len(part["won"]))
        return part[name] if name in part else np.broadcast_to(defaults[name], part["won"].shape)

    names = (name for name in a | b if name in defaults or (name in a and name in b))
    joined = {name: np.concatenate([whole(a, name), whole(b, name)]) for name in names}
    ends = a["observed_until"], b["observed_until"]
    if ends[0].ndim == 0 and np.array_equal(*ends):
        joined["observed_until"] = ends[0]
    return joined
