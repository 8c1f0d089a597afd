import os
from pathlib import Path

import jax
import pytest

jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(scope="session")
def reference():
    """The folder of benchmark models and real data, which the project does not ship."""
    folder = os.environ.get("IB_JAX_REFERENCE")
    if not folder:
        pytest.skip("IB_JAX_REFERENCE is unset, so the reference models and data are unavailable")
    return Path(folder)
