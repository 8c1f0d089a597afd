"""A user's function as a kernel."""

import hashlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend import core


class Traced:
    """`function` as it is now: `self(self.constants, *arguments)` gives the leaves of its result.

    `jit` knows a function by its address, so it would miss a change to a global that it reads.
    These are equal when their programs are, so they share compiled code only if it is right.
    """

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        closed, shapes = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(
            *arguments
        )
        self._jaxpr, self.constants = closed.jaxpr, closed.consts
        self.shapes = shapes
        self._structure = _structure(closed.jaxpr)

    def __call__(self, constants: Any, *arguments: Any) -> list[Any]:
        return core.jaxpr_as_fun(core.ClosedJaxpr(self._jaxpr, constants))(*arguments)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Traced) and self._structure == other._structure

    def __hash__(self) -> int:
        return hash(self._structure)

    def digest(self, *arguments: Any) -> str:
        """The same in any process that has the same software."""
        lowered = jax.jit(lambda *given: self(self.constants, *given)).lower(*arguments)
        return hashlib.sha256(lowered.as_text().encode()).hexdigest()


def _structure(jaxpr: core.Jaxpr) -> tuple[Any, ...]:
    """Inner programs count by their address, which JAX keeps for a function under `jit`."""
    names: dict[Any, int] = {}

    def name(x: Any) -> Any:
        if isinstance(x, core.Literal):
            return x.aval, np.asarray(x.val).tobytes()
        return x.aval, names.setdefault(x, len(names))

    inputs = tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
    steps = [
        (e.primitive, *e.params.items(), *map(name, [*e.invars, *e.outvars])) for e in jaxpr.eqns
    ]
    return inputs, *steps, tuple(map(name, jaxpr.outvars))
