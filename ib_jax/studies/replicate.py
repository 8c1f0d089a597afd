"""A Monte Carlo study of any function."""

import dataclasses
import itertools
import os
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from ib_jax._core import checks, devices
from ib_jax._core.schedule import each_number, map_numbers, wide
from ib_jax._core.traced import Traced
from ib_jax._core.xla import staged, take
from ib_jax.files.archives import read_archive, write_archive
from ib_jax.files.atomic import check_writable
from ib_jax.files.fingerprint import fingerprint, versions
from ib_jax.studies.progress import reporter

_KIND = "replicate checkpoint"
_VERIFIED = 4


def replicate(
    key: chex.PRNGKey,
    function: Callable[[chex.PRNGKey], Any],
    num_runs: int,
    mesh: Mesh | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Any:
    """Run i is `function(jax.random.fold_in(key, i))`, a pytree of arrays. They come back stacked.

    The function is compiled, and its runs share every core or accelerator. One that `jit` cannot
    trace runs in Python, one run at a time. A terminal shows progress.

    Args:
        mesh: Devices, in any number of processes, to share the runs.
        checkpoint: A file that keeps the finished runs. If it exists, the study resumes from it,
            and may now have more runs.
    """
    checks.check_key(key)
    num_runs, _ = checks.count("num_runs", num_runs), devices.count(mesh)
    if not callable(function):
        raise ValueError(f"function: got {function!r:.60}, expected a function of one key.")
    if staged(key):
        if checkpoint is not None:
            raise ValueError("checkpoint: no file is written under jit. Call replicate outside it.")
        traced, numbers = Traced(function, key), np.arange(num_runs, dtype=np.uint32)
        leaves = map_numbers(_Kernel(traced), num_runs, mesh, key, numbers, traced.constants)
        return jax.tree.unflatten(jax.tree.structure(traced.shapes), leaves)

    runs, numbers = Runs(key, function), np.arange(num_runs, dtype=np.uint32)
    store = _Store(checkpoint, runs, mesh)
    report = reporter("replicate", "runs") if sys.stderr and sys.stderr.isatty() else None
    try:
        for part in runs.each(numbers, store.done, mesh):
            store.add(part)
            if report is not None:
                report(store.done, num_runs)
    finally:
        store.save()
    return jax.tree.map(lambda x: x[:num_runs], store.stacked())


@dataclasses.dataclass(frozen=True)
class _Kernel:
    traced: Traced

    def __call__(self, place: Array, key: chex.PRNGKey, numbers: Array, constants: Any) -> Any:
        number = take(jnp.asarray(numbers), jnp.minimum(place, len(numbers) - 1))
        return self.traced(constants, jax.random.fold_in(key, number))


class Runs:
    """A function's runs under one key."""

    def __init__(self, key: chex.PRNGKey, function: Callable[[chex.PRNGKey], Any]) -> None:
        self.key, self.function = key, function
        try:
            self.traced: Traced | None = Traced(function, key)
        except Exception:  # If tracing was not the cause, the first run raises it again.
            self.traced = None

    def each(
        self, numbers: np.ndarray, done: int, mesh: Mesh | None, lanes: int | None = None
    ) -> Iterator[Any]:
        """The runs of `numbers[done:]` on the host, stacked a few at a time and in order."""
        if self.traced is None:
            for number in numbers[done:]:
                result = self.function(jax.random.fold_in(self.key, number))
                yield jax.tree.map(lambda leaf: _array(leaf)[None], result)
            return
        # Padded, so that studies of a similar size share a program.
        padded = np.pad(numbers, (0, -len(numbers) % 1024), "edge")
        shared, tree = (
            (self.key, padded, self.traced.constants),
            jax.tree.structure(self.traced.shapes),
        )
        for leaves in each_number(
            _Kernel(self.traced), range(done, len(numbers)), mesh, *shared, lanes=lanes
        ):
            yield jax.tree.unflatten(tree, leaves)

    def digest(self) -> str:
        return (
            str(fingerprint(self.function)) if self.traced is None else self.traced.digest(self.key)
        )


def _array(leaf: Any) -> np.ndarray:
    array = np.asarray(leaf)
    if array.dtype.kind in "OSU":
        raise ValueError(f"function: it returned {leaf!r:.60}, expected a pytree of arrays.")
    return array


class _Store:
    """The finished runs, and their file if there is one."""

    def __init__(self, path: str | os.PathLike[str] | None, runs: Runs, mesh: Mesh | None) -> None:
        self.path = path if devices.writes(mesh) else None
        self.parts: list[Any] = []
        self.done = self.saved = 0
        self.due = 0.0
        if path is not None:
            check_writable(path)
            self.header = {
                "key": str(np.asarray(jax.random.key_data(runs.key)).tolist()),
                "function": runs.digest(),
                "software": str(versions() | {"python": sys.version_info[:2], "wide": wide()}),
            }
            if Path(path).expanduser().exists():
                self._resume(path, runs, mesh)
        devices.check_agreement(mesh, "replicate", fingerprint(self.done))

    def _resume(self, path: str | os.PathLike[str], runs: Runs, mesh: Mesh | None) -> None:
        arrays = read_archive(path, _KIND)
        differs = {name for name, mine in self.header.items() if str(arrays.pop(name, "")) != mine}
        stored = [arrays.get(f"leaf.{i}", np.zeros(0)) for i in range(len(arrays))]
        done = len(stored[0]) if stored and stored[0].ndim else 0
        if "key" not in differs and differs != {"function"} and done:
            # Other software compiles another program, so only its results can identify it.
            count = min(_VERIFIED if differs else 1, done)
            again = _stack([*runs.each(np.arange(count, dtype=np.uint32), 0, mesh)])
            leaves, tree = jax.tree.flatten(again)
            pairs = itertools.zip_longest(leaves, stored, fillvalue=np.zeros(0))
            if all(len(old) == done and _close(new, old[:count]) for new, old in pairs):
                self.parts, self.done, self.saved = [jax.tree.unflatten(tree, stored)], done, done
                return
        raise ValueError(
            f"{path}: is the checkpoint of a study with another "
            f"{'key' if 'key' in differs else 'function'}. It is untouched; restore that, or give "
            "another path."
        )

    def add(self, part: Any) -> None:
        leaves = jax.tree.leaves(part)
        if not leaves:
            raise ValueError("function: it returned no array. Return what the study should keep.")
        if self.parts and _layout(part) != _layout(self.parts[0]):
            raise ValueError(
                f"function: run {self.done} returned other shapes than run 0, so they do not stack."
            )
        self.parts.append(part)
        self.done += len(leaves[0])
        if time.monotonic() >= self.due:
            self.save()

    def stacked(self) -> Any:
        self.parts = [_stack(self.parts)]
        return self.parts[0]

    def save(self) -> None:
        """Writing takes at most a twentieth of the time."""
        if self.path is None or self.done == self.saved:
            return
        start, leaves = time.monotonic(), jax.tree.leaves(self.stacked())
        write_archive(
            self.path, _KIND, self.header | {f"leaf.{i}": x for i, x in enumerate(leaves)}
        )
        self.saved, self.due = self.done, start + 20 * (time.monotonic() - start)


def _stack(parts: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def _layout(part: Any) -> Any:
    return jax.tree.structure(part), [leaf.shape[1:] for leaf in jax.tree.leaves(part)]


def _close(new: np.ndarray, old: np.ndarray) -> bool:
    """Within the rounding that an iterative estimate can gather."""
    size = np.max(np.abs(old.astype(complex)), where=np.isfinite(old), initial=0)
    return new.shape == old.shape and np.allclose(new, old, 0, 1e-2 * size, equal_nan=True)
