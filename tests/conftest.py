import functools
import gc
import os
from pathlib import Path

import jax
import pytest

from ib_jax._core.schedule import threaded
from ib_jax.estimators.likelihood import score
from ib_jax.estimators.likelihood.information import Information

# Compiling is most of this suite's time, and these flags cut it to a fifth. They change only how
# machine code is made. To test the optimised code, set XLA_FLAGS to the empty string.
QUICK = "--xla_backend_optimization_level=0"
if jax.__version_info__ < (0, 11):
    QUICK += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", QUICK)
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory):
    """One cache for this run's workers and subprocesses, away from the user's own."""
    folder = tmp_path_factory.getbasetemp()
    folder = str((folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder) / "compiled")
    jax.config.update(
        "jax_compilation_cache_dir", os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", folder)
    )


@pytest.fixture(scope="session", autouse=True)
def optimised_passes():
    """A fit of flexible demand makes dozens of the same two passes, so optimising those pays."""
    plain = threaded._executable

    @functools.lru_cache(128)
    def executable(run, kernel, tree, types, settings):
        repeated = getattr(kernel, "kernel", None) in (score.observed, Information.add)
        if not (repeated and "Echo" in str(tree)):
            return plain.__wrapped__(run, kernel, tree, types, settings)
        shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in types]
        lowered = run.lower(kernel, *jax.tree.unflatten(tree, shapes))
        return lowered.compile({"xla_backend_optimization_level": 1})

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(threaded, "_executable", executable)
        yield


@pytest.fixture(scope="module", autouse=True)
def room_for_machine_code():
    """Each compiled kernel is a memory map, and Linux allows a process 65,530."""
    maps = Path("/proc/self/maps")
    if maps.exists() and len(maps.read_bytes().splitlines()) > 30_000:
        jax.clear_caches()
        threaded._executable.cache_clear()
        gc.collect()


@pytest.fixture(scope="session")
def reference():
    """The folder of benchmark models and real data, which the project does not ship."""
    folder = os.environ.get("IB_JAX_REFERENCE")
    if not folder:
        pytest.skip("IB_JAX_REFERENCE is unset, so the reference models and data are unavailable")
    return Path(folder)
