"""The JAX settings that the command line makes, and that the library leaves to its caller."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

import jax
from jax.sharding import Mesh


def configure() -> None:
    """One CPU device for each core, and a compilation cache. The user's own settings come first."""
    chosen = "device_count" in os.environ.get("XLA_FLAGS", "") or jax.config.jax_num_cpu_devices > 0  # type: ignore[attr-defined]
    if not chosen:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        with contextlib.suppress(RuntimeError):  # Called from a program that has started JAX.
            jax.config.update("jax_num_cpu_devices", cores or 1)
    if jax.config.jax_compilation_cache_dir is None:  # type: ignore[attr-defined]
        with contextlib.suppress(OSError, RuntimeError):  # With nowhere to write, do without.
            cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "ib-jax")
            cache.mkdir(mode=0o700, parents=True, exist_ok=True)
            if os.access(cache, os.W_OK):
                jax.config.update("jax_compilation_cache_dir", str(cache))
                jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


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
    return Mesh(jax.devices(), "devices") if jax.device_count() > 1 else None
