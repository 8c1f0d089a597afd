"""A Monte Carlo study of any function."""

import os
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import chex
import jax
import numpy as np
from jax.sharding import Mesh

from ib_jax._core import checks, devices
from ib_jax._core.schedule import wide
from ib_jax._core.xla import staged
from ib_jax.files.archives import read_archive, write_archive
from ib_jax.files.atomic import check_writable
from ib_jax.files.fingerprint import fingerprint, versions
from ib_jax.studies.progress import reporter
from ib_jax.studies.reach import random_state
from ib_jax.studies.runs import Runs, runs_under_jit

_KIND = "replicate checkpoint"
_VERIFIED = 4
# As shares of the largest value: what a sum's order can change, and what an iterative estimate can.
_ROUNDING, _ITERATED_ROUNDING = 1e-4, 1e-2
_ADDED_TYPE = 2  # NumPy's `isbuiltin` for a type from another package.


def replicate(
    key: chex.PRNGKey,
    function: Callable[[chex.PRNGKey], Any],
    num_runs: int,
    mesh: Mesh | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Any:
    """Run i is `function(jax.random.fold_in(key, i))`, a pytree of arrays. They come back stacked.

    The function is compiled, and its runs share every core or accelerator. One that `jit` cannot
    trace, or that draws random numbers from NumPy, runs in Python, one run at a time. A terminal
    shows progress.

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
        return runs_under_jit(key, function, num_runs, mesh)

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


class _Store:
    """The finished runs, and their file if there is one."""

    def __init__(self, path: str | os.PathLike[str] | None, runs: Runs, mesh: Mesh | None) -> None:
        self.path, self.runs = path if devices.writes(mesh) else None, runs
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
            self.globals = self._fingerprints()
            if Path(path).expanduser().exists():
                self._resume(path, runs, mesh)
        devices.check_agreement(mesh, "replicate", fingerprint(self.done))

    def _fingerprints(self) -> dict[str, str]:
        return {name: str(fingerprint(x)) for name, x in self.runs.global_variables().items()}

    def _resume(self, path: str | os.PathLike[str], runs: Runs, mesh: Mesh | None) -> None:
        arrays = read_archive(path, _KIND)
        differs = {name for name, mine in self.header.items() if str(arrays.pop(name, "")) != mine}
        changed = self._changed(dict(arrays.pop("globals", ())), "software" in differs)
        stored = [arrays.get(f"leaf.{i}", np.zeros(0)) for i in range(len(arrays))]
        done = len(stored[0]) if stored and stored[0].ndim else 0
        if "key" in differs or differs == {"function"} or not done:
            raise _foreign(path, "key" if "key" in differs else "function")
        # Other software compiles another program, so only its results can identify it.
        count = min(_VERIFIED if differs or changed else 1, done)
        tolerance = _ROUNDING if changed and not differs else _ITERATED_ROUNDING
        found = _recognise(path, runs, mesh, stored, count, tolerance)
        names = ", ".join(changed)
        if found is None:
            raise _foreign(path, f"function, or other values of {names}" if changed else "function")
        if changed:
            warnings.warn(
                f"{path}: the function reads {names}, which had other values when this checkpoint "
                f"was written. Its first {count} runs are still the same, so the study resumes. If "
                "later runs may differ, give another path.",
                RuntimeWarning,
                stacklevel=4,
            )
        self.parts, self.done, self.saved = [found], done, done

    def _changed(self, stored: dict[str, str], other_software: bool) -> list[str]:
        """The global variables that are not as stored. Another Python has other bytecode."""
        now = self.runs.global_variables()
        compared = (name for name in now if not (other_software and callable(now[name])))
        return [
            name for name in compared if stored.get(name, self.globals[name]) != self.globals[name]
        ]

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
        arrays: dict[str, Any] = {f"leaf.{i}": _to_file(x) for i, x in enumerate(leaves)}
        # A variable that the runs themselves change, such as a log or a cache, is no setting.
        if settings := sorted(self._fingerprints().items() & self.globals.items()):
            arrays["globals"] = settings
        write_archive(self.path, _KIND, self.header | arrays, 2 if settings else 1)
        self.saved, self.due = self.done, start + 20 * (time.monotonic() - start)


def _stack(parts: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def _layout(part: Any) -> Any:
    return jax.tree.structure(part), [leaf.shape[1:] for leaf in jax.tree.leaves(part)]


def _foreign(path: str | os.PathLike[str], what: str) -> ValueError:
    return ValueError(
        f"{path}: is the checkpoint of a study with another {what}. It is untouched; restore "
        "that, or give another path."
    )


def _recognise(
    path: str | os.PathLike[str],
    runs: Runs,
    mesh: Mesh | None,
    stored: list[np.ndarray],
    count: int,
    tolerance: float,
) -> Any:
    """The `stored` leaves as a pytree, or None unless the first `count` runs give them again."""

    def again() -> tuple[list[np.ndarray], Any]:
        return jax.tree.flatten(_stack([*runs.each(np.arange(count, dtype=np.uint32), 0, mesh)]))

    before, (leaves, tree) = random_state(runs.function), again()
    shapes = [(len(stored[0]), *leaf.shape[1:]) for leaf in leaves]
    if shapes != [old.shape for old in stored]:
        return None
    stored = [_from_file(old, new.dtype) for old, new in zip(stored, leaves, strict=True)]
    agrees = [_close(new, old[:count], tolerance) for new, old in zip(leaves, stored, strict=True)]
    after = random_state(runs.function)
    if not all(agrees) or before != after:
        repeated = again()[0]
        if after != random_state(runs.function):  # One that is seeded from the key ends alike.
            raise ValueError(
                f"{path}: the function draws random numbers that do not come from its key, so a "
                "resumed study could repeat earlier draws. It is untouched. Seed the generator in "
                "each run, as np.random.default_rng(jax.random.key_data(key).tolist()) does."
            )
        # What differs from one call to the next, such as a timing, says nothing of the function.
        if runs.traced is None:
            pairs = zip(agrees, leaves, repeated, strict=True)
            agrees = [agreed or not _close(a, b, 0) for agreed, a, b in pairs]
    return jax.tree.unflatten(tree, stored) if all(agrees) else None


def _to_file(leaf: np.ndarray) -> np.ndarray:
    """NumPy's format has no name for the types that JAX adds, such as bfloat16: they are bytes."""
    return leaf.view(f"V{leaf.itemsize}") if leaf.dtype.isbuiltin == _ADDED_TYPE else leaf


def _from_file(leaf: np.ndarray, dtype: np.dtype[Any]) -> np.ndarray:
    return leaf.view(dtype) if leaf.dtype == f"V{dtype.itemsize}" else leaf


def _close(new: np.ndarray, old: np.ndarray, tolerance: float) -> bool:
    """Within this share of the largest value."""
    if not np.can_cast(old.dtype, complex, "same_kind"):
        return new.tobytes() == old.tobytes()
    new, old = new.astype(complex), old.astype(complex)
    size = np.max(np.abs(old), where=np.isfinite(old), initial=0)
    return np.allclose(new, old, 0, tolerance * size, equal_nan=True)
