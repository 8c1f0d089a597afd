"""Learner states on disk."""

import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ib_jax.files.archives import read_archive, write_archive
from ib_jax.files.fingerprint import fingerprint
from ib_jax.files.state_migration import from_format_1
from ib_jax.learners.likelihood_ucb import LikelihoodUcbState


def save_state(learner: Any, state: Any, path: str | os.PathLike[str]) -> None:
    """Write a learner's state, which may be any pytree of arrays, whole or not at all."""
    arrays = {"learner": np.array(type(learner).__name__), "campaign": np.array(_campaign(learner))}
    for name, leaf in _leaves(state).items():
        arrays[name] = np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf)
        if arrays[name].dtype.kind not in "biufc":
            raise ValueError(f"{name}: got {leaf!r:.60}, and only arrays of numbers can be saved.")
    write_archive(path, "learner state", arrays, 2 if _likelihood_states(state) else 1)


def load_state(learner: Any, path: str | os.PathLike[str]) -> Any:
    """Read a state that was saved for this kind of learner and this campaign."""
    arrays = read_archive(path, "learner state")
    saved_by, campaign = str(arrays.pop("learner", "")), str(arrays.pop("campaign", ""))
    if saved_by != type(learner).__name__:
        raise ValueError(f"{path}: holds the state of {saved_by}, not of {type(learner).__name__}.")
    if campaign != _campaign(learner):
        raise ValueError(
            f"{path}: this state is from another campaign (horizon, value, max_bid or auction). "
            "Build the learner as it was when the state was saved."
        )
    template = learner.init()
    for prefix, blank in _likelihood_states(template).items():
        if f"{prefix}tallies.beta.exposure" in arrays:
            names = [name for name in arrays if name.startswith(prefix)]
            old = {name.removeprefix(prefix): arrays.pop(name) for name in names}
            try:
                new = _leaves(from_format_1(old, blank))
            except ValueError as error:
                raise ValueError(f"{path}: {error}") from None
            arrays |= {prefix + n.removeprefix("state."): np.asarray(x) for n, x in new.items()}
    wanted = _leaves(template)
    if wanted.keys() != arrays.keys():
        raise ValueError(
            f"{path}: its arrays differ from those of learner.init() in "
            f"{', '.join(sorted(wanted.keys() ^ arrays.keys()))}."
        )
    leaves = [_like(leaf, arrays[name]) for name, leaf in wanted.items()]
    return jax.tree.unflatten(jax.tree.structure(template), leaves)


def _campaign(learner: Any) -> str:
    return fingerprint(getattr(learner, "campaign", None))


def _likelihood_states(state: Any) -> dict[str, LikelihoodUcbState]:
    """By the start of their arrays' names. A user's learner may hold them within its own state."""
    parts = _leaves(state, lambda part: isinstance(part, LikelihoodUcbState))
    return {
        name.removesuffix(".") + ".": part
        for name, part in parts.items()
        if isinstance(part, LikelihoodUcbState)
    }


def _leaves(state: Any, is_leaf: Callable[[Any], bool] | None = None) -> dict[str, Any]:
    paths = jax.tree.leaves_with_path(state, is_leaf)
    return {
        f"state.{jax.tree_util.keystr(path, simple=True, separator='.')}": x for path, x in paths
    }


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _like(template: Any, array: Any) -> Any:
    if _is_key(template):
        return jax.random.wrap_key_data(array, impl=jax.random.key_impl(template))
    if isinstance(template, jax.Array):
        floats = array.dtype.kind == "f" and template.dtype.kind == "f"
        return jax.device_put(array.astype(template.dtype) if floats else array)
    return array.item() if isinstance(template, bool | int | float) and not array.ndim else array
