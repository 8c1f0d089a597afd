"""Keeping a caller's `vmap` to the schedule.

One call of a pass may fill a core's cache or an accelerator's scratch memory, so a batch of them
must take turns. `jax.custom_batching` could say so, but it has no reverse mode, and a Hessian is
a batch of reversed passes. So this is a primitive, whose derivatives are the same primitive again.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from ib_jax._core.schedule.lanes import map_rows

T = TypeVar("T")


def in_turn(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, such that `vmap` of it, or of any derivative of it, is `map_rows`."""

    def call(*arguments: Any) -> T:
        # JAX would reuse its last tracing of `function`, whose loops may not be reversible.
        anew = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)
        traced, shapes = anew(*arguments)

        def flat(constants: Any, leaves: Any) -> Any:
            return jax.core.eval_jaxpr(traced.jaxpr, constants, *leaves)

        # The constants may be a caller's tracers, so they become arguments too.
        given = traced.consts, jax.tree.leaves(arguments)
        program = jax.make_jaxpr(flat)(*given) if traced.consts else traced
        results = _in_turn.bind(*jax.tree.leaves(given), program=program)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call


def _run(*arguments: Any, program: core.ClosedJaxpr) -> list[Any]:
    return core.jaxpr_as_fun(program)(*arguments)


def _of_some(program: core.ClosedJaxpr, arguments: Sequence[Any]) -> Callable[..., list[Any]]:
    """The program as a function of a dictionary, which replaces the arguments at some places."""
    return lambda some: _run(*(some.get(i, x) for i, x in enumerate(arguments)), program=program)


def _batch(arguments: Any, axes: Any, *, program: core.ClosedJaxpr) -> tuple[Any, Any]:
    def rows(arguments: Any) -> list[Any]:
        mapped = {i: jnp.moveaxis(arguments[i], a, 0) for i, a in enumerate(axes) if a is not None}
        return map_rows(_of_some(program, arguments), mapped)

    results = in_turn(rows)(arguments)
    return results, [0] * len(results)


def _forward(primals: Any, tangents: Any, *, program: core.ClosedJaxpr) -> tuple[Any, Any]:
    """The tangents come from a call of their own, which is linear and so can be transposed."""

    def push(primals: Any, moved: dict[int, Any]) -> list[Any]:
        at = {i: primals[i] for i in moved}
        pushed = jax.jvp(_of_some(program, primals), (at,), (moved,))[1]
        return [None if x.dtype == jax.float0 else x for x in pushed]

    moved = {i: x for i, x in enumerate(tangents) if _is_moved(x)}
    results = _in_turn.bind(*primals, program=program)
    pushed = in_turn(push)(primals, moved)
    zeros = [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in results]
    return results, [zero if x is None else x for x, zero in zip(pushed, zeros, strict=True)]


def _is_moved(tangent: Any) -> bool:
    return not isinstance(tangent, ad.Zero) and jax.typeof(tangent).dtype != jax.float0


def _transpose(cotangents: Any, *arguments: Any, program: core.ClosedJaxpr) -> list[Any]:
    linear = {i: x.aval for i, x in enumerate(arguments) if ad.is_undefined_primal(x)}

    def pull(known: Any, cotangents: Any) -> dict[int, Any]:
        origin = {i: ad.zeros_like_aval(aval) for i, aval in linear.items()}
        return jax.vjp(_of_some(program, known), origin)[1](cotangents)[0]

    known = [None if i in linear else x for i, x in enumerate(arguments)]
    pulled = in_turn(pull)(known, [ad.instantiate_zeros(x) for x in cotangents])
    return [pulled.get(i) for i in range(len(arguments))]


_in_turn = core.Primitive("in_turn")
_in_turn.multiple_results = True
_in_turn.def_impl(_run)
_in_turn.def_effectful_abstract_eval(lambda *_, program: (program.out_avals, program.effects))
mlir.register_lowering(_in_turn, mlir.lower_fun(_run, multiple_results=True))
batching.primitive_batchers[_in_turn] = _batch
ad.primitive_jvps[_in_turn] = _forward
ad.primitive_transposes[_in_turn] = _transpose
