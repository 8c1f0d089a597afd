"""The kind of device, and running on each of a mesh. Without a mesh there is one device."""

import functools
import os
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jaxlib
import numpy as np
from jax import lax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from ib_jax._core import checks

_TUNE_FOR = os.environ.get("IB_JAX_TUNE_FOR", "").strip().lower()
# These add to a float32 by compare-and-swap on CUDA. The `cuda` extra excludes them.
_SLOW_SCATTERS = ("0.10.2", "0.11.0")


@functools.cache
def backend() -> str:
    """JAX's default backend. The first call warns of a release that is known to be slow on it."""
    name = jax.default_backend()
    is_cuda = name == "gpu" and "cuda" in jax.local_devices()[0].client.platform_version.lower()
    if is_cuda and jaxlib.__version__ in _SLOW_SCATTERS:
        warnings.warn(
            f"jaxlib {jaxlib.__version__} can be hundreds of times slower than other releases at "
            "the sums that ib_jax makes on a CUDA GPU. Install ib-jax with its cuda extra, which "
            "picks another release.",
            RuntimeWarning,
            stacklevel=2,
        )
    return name


def wide() -> bool:
    """Whether kernels follow an accelerator's schedule."""
    if _TUNE_FOR:
        checks.choice("IB_JAX_TUNE_FOR", _TUNE_FOR, ("cpu", "gpu"))
    return (_TUNE_FOR or backend()) != "cpu"


def count(mesh: Mesh | None) -> int:
    if mesh is None:
        return 1
    checks.instance("mesh", mesh, Mesh, "Build one with jax.make_mesh.")
    return mesh.size


def processes(mesh: Mesh | None) -> list[int]:
    found = [jax.process_index()] if mesh is None else (d.process_index for d in mesh.devices.flat)
    return sorted(set(found))


def index(mesh: Mesh | None) -> Any:
    """Inside `on_each`, this device's number."""
    return 0 if mesh is None else lax.axis_index(mesh.axis_names)


def rows(mesh: Mesh, tree: Any) -> Any:
    """Inside `on_each`, every device's `tree`, stacked."""
    return lax.all_gather(tree, mesh.axis_names)


def joined(mesh: Mesh, tree: Any) -> Any:
    """Inside `on_each`, every device's `tree`, end to end."""
    return lax.all_gather(tree, mesh.axis_names, tiled=True)


def total(mesh: Mesh | None, tree: Any) -> Any:
    """Inside `on_each`, the sum over the devices."""
    return tree if mesh is None else lax.psum(tree, mesh.axis_names)


def writes(mesh: Mesh | None) -> bool:
    """Whether this is the one process that writes files."""
    return jax.process_index() == processes(mesh)[0]


def check_agreement(mesh: Mesh | None, name: str, digest: str) -> None:
    """Processes that disagree on what is left to do would wait for each other for ever."""
    if len(processes(mesh)) == 1:
        return
    from jax.experimental import multihost_utils

    mine = np.frombuffer(bytes.fromhex(digest), np.uint32)
    if not np.all(multihost_utils.process_allgather(mine) == mine):
        raise ValueError(
            f"{name}: the processes have different settings or checkpoints. Give them the same "
            "arguments, and a checkpoint that all of them can read."
        )


def on_each(
    mesh: Mesh | None,
    function: Callable[..., Any],
    spread: Any,
    *shared: Any,
    spread_result: Any = False,
) -> Any:
    """`function(part, *shared)` on each device's part of `spread`, split along its first axis.

    Pass traced values in `shared`: a mesh with explicit axes forbids closing over them. Except
    for the parts that `spread_result` marks, every device must return the same.
    """
    if mesh is None:
        return function(spread, *shared)
    kinds = zip(mesh.axis_names, mesh.axis_types, strict=True)
    if explicit := tuple(name for name, kind in kinds if kind == AxisType.Explicit):
        # There, shard_map does not split an array that is still whole.
        spread = jax.sharding.reshard(spread, NamedSharding(mesh, PartitionSpec(explicit)))
    split, whole = PartitionSpec(mesh.axis_names), PartitionSpec()
    return jax.shard_map(
        function,
        mesh=mesh,
        in_specs=(split, *[whole] * len(shared)),
        out_specs=jax.tree.map(lambda spread: split if spread else whole, spread_result),
        check_vma=False,
    )(spread, *shared)


def gathered(mesh: Mesh | None, function: Callable[..., Any], spread: Any, *shared: Any) -> Any:
    """`function(spread, *shared)`, where every device gets all of `spread`."""
    if mesh is None:
        return function(spread, *shared)

    def whole(part: Any, *shared: Any) -> Any:
        return function(joined(mesh, part), *shared)

    return on_each(mesh, whole, spread, *shared)
