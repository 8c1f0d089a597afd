"""Episodes and learner states on disk: NumPy archives with no pickle."""

import math
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ib_jax._core import checks
from ib_jax.episodes import Episodes
from ib_jax.files.atomic import atomic_path
from ib_jax.files.fingerprint import fingerprint
from ib_jax.files.text import MAX_BYTES

_NEWEST = {"episodes": 2}  # Other kinds are at format 1.


def save_episodes(episodes: Episodes, path: str | os.PathLike[str]) -> None:
    """Write episodes, whole or not at all. The arrays are those of `Episodes.from_events`."""
    checks.instance("episodes", episodes, Episodes, "Pass the episodes first, then the path.")
    arrays = episodes._arrays()
    write_archive(path, "episodes", arrays, 2 if "features" in arrays else 1)


def load_episodes(path: str | os.PathLike[str]) -> Episodes:
    """Read what `save_episodes` wrote."""
    arrays = read_archive(path, "episodes")
    try:
        return Episodes._from_arrays(arrays)
    except KeyError as error:
        raise ValueError(f"{path}: the array {error} is missing, so the file is damaged.") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def save_state(learner: Any, state: Any, path: str | os.PathLike[str]) -> None:
    """Write a learner's state, which may be any pytree of arrays, whole or not at all."""
    arrays = {"learner": np.array(type(learner).__name__), "campaign": np.array(_campaign(learner))}
    for name, leaf in _leaves(state).items():
        arrays[name] = np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf)
        if arrays[name].dtype.kind not in "biufc":
            raise ValueError(f"{name}: got {leaf!r:.60}, and only arrays of numbers can be saved.")
    write_archive(path, "learner state", arrays)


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


def _leaves(state: Any) -> dict[str, Any]:
    paths = jax.tree.leaves_with_path(state)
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


def write_archive(
    path: str | os.PathLike[str], kind: str, arrays: dict[str, Any], version: int = 1
) -> None:
    arrays = {name: np.asarray(array) for name, array in arrays.items()}
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        np.savez(file, kind=f"ib-jax {kind}", format=version, **arrays)


def read_archive(path: str | os.PathLike[str], kind: str) -> dict[str, Any]:
    with Path(path).expanduser().open("rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                limit = max(MAX_BYTES, os.fstat(file.fileno()).st_size)
                if (size := _declared_bytes(archive.zip)) > limit:
                    raise ValueError(f"it declares {size:,} bytes, above the limit of {limit:,}")
                arrays = dict(archive)
        except (
            zipfile.BadZipFile,
            zlib.error,
            ValueError,
            EOFError,
            OSError,
            NotImplementedError,
            MemoryError,
        ) as error:
            raise ValueError(f"{path}: is damaged, or is not a file of {kind} ({error}).") from None
    found, version = str(arrays.pop("kind", "no ib-jax data")), str(arrays.pop("format", None))
    if found != f"ib-jax {kind}":
        raise ValueError(f"{path}: holds {found}, not {kind}.")
    newest = _NEWEST.get(kind, 1)
    if version not in map(str, range(1, newest + 1)):
        raise ValueError(
            f"{path}: has format {version}, and this release reads format {newest}. A higher "
            "number needs a newer ib-jax."
        )
    return arrays


def _declared_bytes(archive: Any) -> int:
    """NumPy allocates what an array's header declares, before it reads the array."""
    size, npy = 0, np.lib.format
    for name in archive.namelist():
        with archive.open(name) as member:
            is_first = npy.read_magic(member) == (1, 0)
            header = npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0
            shape, _, dtype = header(member)
        size += math.prod(max(1, length) for length in (*shape, dtype.itemsize))
    return size
