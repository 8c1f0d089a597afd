"""NumPy archives with no pickle, and episodes in them."""

import math
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from ib_jax._core import checks
from ib_jax.episodes import Episodes
from ib_jax.files.atomic import atomic_path
from ib_jax.files.text import MAX_BYTES

_NEWEST = {"episodes": 2, "learner state": 2, "replicate checkpoint": 2}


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
