"""The JAX settings that the command line makes, and that the library leaves to its caller."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

import jax
from jax.sharding import Mesh

from ib_jax._core.xla import HASTY_FLAGS

_CACHE_BYTES = 2**28


def configure() -> None:
    """A compilation cache of a bounded size. The user's own cache comes first."""
    if jax.config.jax_compilation_cache_dir is None:  # type: ignore[attr-defined]
        with contextlib.suppress(OSError, RuntimeError):  # With nowhere to write, do without.
            cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "ib-jax")
            cache.mkdir(mode=0o700, parents=True, exist_ok=True)
            if os.access(cache, os.W_OK):
                jax.config.update("jax_compilation_cache_dir", str(cache))
                jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
                _trim(cache)


def _trim(cache: Path) -> None:
    """Delete the programs used longest ago. JAX's own limit would need another dependency."""
    files = [(file.stat(), file) for file in cache.iterdir() if file.is_file()]
    room = _CACHE_BYTES
    for stat, file in sorted(files, key=lambda x: -max(x[0].st_atime, x[0].st_mtime)):
        room -= stat.st_size
        if room < 0:
            file.unlink(missing_ok=True)


@contextlib.contextmanager
def hasty_compilation() -> Iterator[None]:
    """For work that is nearly all compiling. XLA reads its flags once, when it is first used."""
    own = os.environ.get("XLA_FLAGS")
    os.environ["XLA_FLAGS"] = f"{HASTY_FLAGS} {own or ''}"  # The user's come last, and so win.
    try:
        yield
    finally:
        if own is None:
            del os.environ["XLA_FLAGS"]
        else:
            os.environ["XLA_FLAGS"] = own


@contextlib.contextmanager
def native_output_to_stderr() -> Iterator[None]:
    """Gloo announces its connections on standard output, which belongs to the result."""
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)


def all_devices() -> Mesh | None:
    """Only several devices need a mesh: one CPU device uses every core."""
    return Mesh(jax.devices(), "devices") if jax.device_count() > 1 else None
