"""Optional dependencies, imported only when they are used."""

import importlib
from types import ModuleType


def require(module_name: str, extra: str) -> ModuleType:
    """The module, or an `ImportError` that says how to install the extra that brings it."""
    try:
        return importlib.import_module(module_name)
    except ModuleNotFoundError as error:
        raise ImportError(
            f"This needs {module_name.partition('.')[0]}, which comes with the '{extra}' extra "
            f'({error}). In a clone of ib-jax, run: pip install ".[{extra}]"'
        ) from error
