"""`jax.jit` with the compiler options that the heavy kernels want."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

from ib_jax._core.checks import is_traced

# Both only affect CPUs. XLA stops at 256-bit vectors unless told otherwise, and it splits a
# cache-sized loop between threads at more cost than gain.
_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}


def tuned_jit(
    *static_argnums: int, donate: tuple[int, ...] = ()
) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Only an outermost `jit` may carry options, so inside a caller's this is a plain one."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        nested = jax.jit(function, static_argnums=static_argnums)
        outermost = jax.jit(
            function,
            static_argnums=static_argnums,
            donate_argnums=donate,
            compiler_options=_OPTIONS,
        )

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            staged = is_traced(arguments, lax.neg(np.int32(0)))
            return (nested if staged else outermost)(*arguments)

        return call

    return decorate
