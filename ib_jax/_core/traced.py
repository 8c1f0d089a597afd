"""Reading traced programs, and a user's function as a kernel."""

import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core

from ib_jax._core.checks import is_traced


def inner_programs(equation: core.JaxprEqn) -> Iterator[Any]:
    """The programs that a call, a loop or a branch runs. Some come with their constants."""
    for value in equation.params.values():
        for part in value if isinstance(value, tuple) else (value,):
            if isinstance(part, core.Jaxpr | core.ClosedJaxpr):
                yield part


def equations(program: Any) -> Iterator[core.JaxprEqn]:
    """Every equation, those of inner programs too."""
    for equation in program.eqns:
        yield equation
        for inner in inner_programs(equation):
            yield from equations(inner)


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

    def has_the_numbers_of(self, other: "Traced") -> bool:
        """Whether both do the same steps on the same numbers, wherever their programs lie."""
        if list(map(_contents, self.constants)) != list(map(_contents, other.constants)):
            return False
        return self == other or list(_numbers(self._jaxpr)) == list(_numbers(other._jaxpr))

    def digest(self, *arguments: Any) -> str:
        """The same in any process that has the same software."""
        lowered = jax.jit(lambda *given: self(self.constants, *given)).lower(*arguments)
        return hashlib.sha256(lowered.as_text().encode()).hexdigest()


def _contents(constant: Any) -> bytes | None:
    """None for a value that the caller is tracing."""
    if is_traced(constant):
        return None
    if jax.dtypes.issubdtype(jax.typeof(constant).dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            constant = jax.random.key_data(constant)
    return hashlib.sha256(np.asarray(constant).tobytes()).digest()


def _numbers(program: Any) -> Iterator[Any]:
    """Each step, with its shapes and with the numbers that are written into it."""

    def describe(variables: Any) -> list[Any]:
        return [_contents(x.val) if isinstance(x, core.Literal) else x.aval for x in variables]

    program, constants = getattr(program, "jaxpr", program), getattr(program, "consts", ())
    yield list(map(_contents, constants)), describe(program.outvars)
    for equation in program.eqns:
        settings = [x for x in jax.tree.leaves(equation.params) if isinstance(x, int | float)]
        yield equation.primitive, settings, describe(equation.invars)
        for inner in inner_programs(equation):
            yield from _numbers(inner)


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
