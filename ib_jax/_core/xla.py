"""Workarounds for XLA's habits, each with its reason, so that a kernel stays an equation.

Each was measured with JAX 0.10 on a CPU.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Float, Shaped

from ib_jax._core.checks import eager, is_traced
from ib_jax._core.devices import wide

T = TypeVar("T")

# Both only affect CPUs. XLA stops at 256-bit vectors unless told otherwise, and it splits a
# cache-sized loop between threads at more cost than gain.
OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
# These compile several times as fast. The second is gone from JAX 0.11.
_HASTY: dict[str, Any] = {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 11):
    _HASTY["xla_cpu_use_fusion_emitters"] = False
HASTY_FLAGS = " ".join(f"--{name}={value}".lower() for name, value in _HASTY.items())
"""For XLA_FLAGS: programs compile several times as fast, and run slower."""
_SMALL = 2**16
ANY_SIZE = 2**62
"""For `light_jit`, of a step that only copies its large arrays, or leaves them to LAPACK."""
_FEW_ROWS, _TRIANGLE = 4, 32


def staged(*trees: Any) -> bool:
    """Whether these are traced, or this call is part of a program that is being traced."""
    # Only a program being traced makes a tracer of a constant. Naming one costs the least.
    return not eager() and (is_traced(trees) or is_traced(checkpoint_name(np.int32(0), "probe")))


def tuned_jit(
    function: Callable[..., T], static: tuple[int, ...] = (), donate: tuple[int, ...] = ()
) -> Callable[..., T]:
    """`jax.jit` with `OPTIONS`. Only an outermost one may carry them, so inside it is plain."""
    nested = jax.jit(function, static_argnums=static)
    outermost = jax.jit(
        function, static_argnums=static, donate_argnums=donate, compiler_options=OPTIONS
    )

    @functools.wraps(function)
    def call(*arguments: Any) -> T:
        return (nested if staged(arguments) else outermost)(*arguments)

    return call


def light_jit(function: Callable[..., T], most: int = _SMALL) -> Callable[..., T]:
    """`tuned_jit` for a step between passes. On tables of `most` entries, optimising never pays."""
    tuned, hasty = tuned_jit(function), jax.jit(function, compiler_options=OPTIONS | _HASTY)

    @functools.wraps(function)
    def call(*arguments: Any) -> T:
        leaves = jax.tree.leaves(arguments)
        small = all(getattr(leaf, "size", 1) <= most for leaf in leaves) and not staged(leaves)
        return (hasty if small and jax.default_backend() == "cpu" else tuned)(*arguments)

    return call


def one_kernel(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)` as one CPU kernel: a loop of tiny steps otherwise calls one for each.

    It cannot hold a sort, a scatter, a reduction or a call to a library, and it must be the whole
    program: XLA aborts if it folds constants into it.
    """
    (first, *rest), tree = jax.tree.flatten(jax.jit(function)(*arguments))
    first = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
    return jax.tree.unflatten(tree, [first, *rest])


def take(table: Array, index: Array | tuple[Array, ...]) -> Array:
    """`table[index]` for indices in range by construction, which spares XLA a test on each."""
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_at(table: Array, index: Array, values: Any) -> Array:
    """`table.at[index].add(values)` for indices in range by construction.

    An accelerator makes the updates of one address wait for each other. So there, zeros are left
    out, which is what padding adds. It also has no atomic addition of complex numbers.
    """
    if not wide():
        return _add_all(table, index, values)
    if jnp.iscomplexobj(table):
        return lax.complex(
            *(add_at(part(table), index, part(values)) for part in (jnp.real, jnp.imag))
        )
    values = jnp.broadcast_to(jnp.asarray(values, table.dtype), jnp.shape(index) + table.shape[1:])
    return _add_nonzero(table, index, values)


def _add_all(table: Array, index: Array, values: Any) -> Array:
    return table.at[index].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


@jax.custom_jvp
def _add_nonzero(table: Array, index: Array, values: Array) -> Array:
    index = _only(values != 0, index, len(table))
    return table.at[index].add(values, mode="drop", wrap_negative_indices=False)


@_add_nonzero.defjvp
def _add_nonzero_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """A value of zero still has a derivative."""
    if tangents[0].dtype == jax.float0:
        return _add_nonzero(*primals), tangents[0]
    return _add_nonzero(*primals), _add_all(tangents[0], primals[1], tangents[2])


def _only(needed: Array, index: Array, size: int) -> Array:
    """`index`, but past the table's end where no part of the update is needed."""
    return jnp.where(needed.any(axis=range(jnp.ndim(index), needed.ndim)), index, size)


def max_at(table: Array, index: Array, values: Any) -> Array:
    """`add_at` for the maximum of values that are never negative."""
    if not wide():
        return table.at[index].max(values, mode="promise_in_bounds", wrap_negative_indices=False)
    index = _only(values != 0, index, len(table))
    return table.at[index].max(values, mode="drop", wrap_negative_indices=False)


def set_at(table: Array, index: Array, values: Any) -> Array:
    return table.at[index].set(values, mode="promise_in_bounds", wrap_negative_indices=False)


def row(rows: Array, index: Any) -> Array:
    return lax.dynamic_index_in_dim(rows, index, keepdims=False, allow_negative_indices=False)


def window(x: Shaped[Array, " n"], start: Any, count: int) -> Shaped[Array, " count"]:
    """`x[start : start + count]`, with zeros past the end, where a plain slice would move back."""
    size = min(count, len(x))
    inside = jnp.minimum(start, len(x) - size)
    part = lax.dynamic_slice_in_dim(x, inside, size, allow_negative_indices=False)
    padded = jnp.pad(part, (0, count))
    return lax.dynamic_slice_in_dim(padded, start - inside, count, allow_negative_indices=False)


def set_row(rows: Array, index: Any, values: Array) -> Array:
    """`rows.at[index].set(values)` in the form that XLA fuses with the making of `values`."""
    return lax.dynamic_update_index_in_dim(rows, values, index, 0, allow_negative_indices=False)


def dot(a: Array, b: Array) -> Array:
    """A matrix product at full precision, which accelerators do not use by default."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def paired(*columns: Float[Array, " n"]) -> tuple[Array, ...]:
    """Two columns to a complex number. A loop or a scatter has one output, and this holds two.

    Scatter it with `add_at`, which takes it apart again for an accelerator.
    """
    pairs = map(lax.complex, columns[::2], columns[1::2])
    return (*pairs, *columns[len(columns) // 2 * 2 :])


def unpaired(pairs: tuple[Array, ...]) -> list[Array]:
    return [part for x in pairs for part in ((x.real, x.imag) if jnp.iscomplexobj(x) else (x,))]


def combine_rows(combine: Callable[[Array, Array], Array], rows: Shaped[Array, "k ..."]) -> Array:
    """Reduce the first axis. A few rows are written out, since a reduction would end a fusion."""
    while len(rows) > _FEW_ROWS:
        half = len(rows) // 2
        rows = jnp.concatenate([combine(rows[:half], rows[half : 2 * half]), rows[2 * half :]])
    return functools.reduce(combine, list(rows))


def running_total(x: Float[Array, "... n"]) -> Float[Array, "... n"]:
    """`jnp.cumsum` of the last axis by triangular products: XLA's own is scalar."""
    *batch, n = x.shape
    if n <= _TRIANGLE:
        return dot(x.reshape(-1, n), jnp.asarray(np.tri(n, dtype=x.dtype).T)).reshape(x.shape)
    lead = [(0, 0)] * len(batch)
    within = running_total(jnp.pad(x, [*lead, (0, -n % _TRIANGLE)]).reshape(*batch, -1, _TRIANGLE))
    before = jnp.pad(running_total(within[..., -1])[..., :-1], [*lead, (1, 0)])
    return (within + before[..., None]).reshape(*batch, -1)[..., :n]


def unfused(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)` as loops of its own.

    Fused with a scalar gather, vector arithmetic turns scalar too. `optimization_barrier` does
    not stop fusion on a CPU, but a branch does, even one that is always taken.
    """
    function = jax.jit(functools.partial(function))

    def never(*arguments: Any) -> T:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *arguments))

    return lax.cond(lax.optimization_barrier(np.True_), function, never, *arguments)
