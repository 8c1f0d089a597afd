"""What a user's function reads besides its key: global variables, and random generators.

The search follows the user's own code and objects, and stops at those of installed libraries.
"""

import contextlib
import functools
import inspect
import pickle
import random
import site
import sys
import sysconfig
import types
from collections.abc import Iterator
from typing import Any

import numpy as np

_GENERATORS = np.random.Generator, np.random.BitGenerator, np.random.RandomState, random.Random


def global_variables(function: Any) -> dict[str, Any]:
    """Those that the function, or anything that it calls, may read, by their full names."""
    functions = (x for x in _reached(function) if isinstance(x, types.FunctionType))
    return {name: value for found in functions for name, value in _globals_of(found)}


def random_state(function: Any) -> bytes:
    """The state of NumPy's and Python's global generators, and of any that the function holds."""
    held = [
        x
        for x in _reached(function)
        if isinstance(x, _GENERATORS) and not isinstance(x, random.SystemRandom)  # It has no state.
    ]
    return pickle.dumps([np.random.get_state(), random.getstate(), held])


def _reached(start: Any) -> Iterator[Any]:
    seen, left = {}, [start]
    while left:
        value = left.pop()
        if id(value) not in seen:
            seen[id(value)] = value  # Kept alive, so that no other object takes its address.
            yield value
            left += _contents(value)


def _contents(value: Any) -> list[Any]:
    match value:
        case list() | tuple():
            return list(value)
        case dict():
            return list(value.values())
        case types.SimpleNamespace():
            return [vars(value)]
        case types.FunctionType():
            held = [value.__defaults__, value.__kwdefaults__, *_closure(value)]
            return [*held, *(found for _, found in _globals_of(value))]
        case types.MethodType() | types.BuiltinMethodType():
            return [getattr(value, "__func__", None), value.__self__]
        case functools.partial():
            return [value.func, value.args, value.keywords]
        case property():
            return [value.fget]
        case staticmethod() | classmethod():
            return [value.__func__]
        case type():
            return [*vars(value).values(), *value.__bases__] if _is_users(value.__module__) else []
    if _is_users(type(value).__module__):
        return [type(value), object.__getstate__(value)]  # Its attributes and its slots.
    return [getattr(value, "__wrapped__", None)] if callable(value) else []


def _closure(function: types.FunctionType) -> Iterator[Any]:
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # Not yet assigned.
            yield cell.cell_contents


def _globals_of(function: types.FunctionType) -> Iterator[tuple[str, Any]]:
    """The names in its code, looked up in its module and in the user's modules that it names."""
    names, scopes = _names(function.__code__), [function.__globals__]
    for scope in scopes:
        module = str(scope.get("__name__"))
        for name in sorted(names & scope.keys()) if _is_users(module) else ():
            if not inspect.ismodule(value := scope[name]):
                yield f"{module}.{name}", value
            elif not any(vars(value) is known for known in scopes):
                scopes.append(vars(value))


def _names(code: types.CodeType) -> set[str]:
    inner = (_names(x) for x in code.co_consts if isinstance(x, types.CodeType))
    return set(code.co_names).union(*inner)


@functools.cache
def _is_users(module: str | None) -> bool:
    if str(module).partition(".")[0] in {"ib_jax", *sys.stdlib_module_names}:
        return False
    libraries = sysconfig.get_path("purelib"), site.getusersitepackages(), *site.getsitepackages()
    path = getattr(sys.modules.get(str(module)), "__file__", None) or ""
    return module == "__main__" or not path.startswith(libraries)
