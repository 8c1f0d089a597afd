"""A function's runs under one key: compiled if that gives the same, and otherwise in Python."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from ib_jax._core.schedule import each_number, map_numbers
from ib_jax._core.traced import Traced
from ib_jax._core.xla import take
from ib_jax.files.fingerprint import fingerprint
from ib_jax.studies.reach import global_variables, random_state

Function = Callable[[chex.PRNGKey], Any]


def runs_under_jit(key: chex.PRNGKey, function: Function, num_runs: int, mesh: Mesh | None) -> Any:
    traced, numbers = _trace(function, key), np.arange(num_runs, dtype=np.uint32)
    leaves = map_numbers(_Kernel(traced), num_runs, mesh, key, numbers, traced.constants)
    return jax.tree.unflatten(jax.tree.structure(traced.shapes), leaves)


def _trace(function: Function, key: chex.PRNGKey) -> Traced:
    """A program repeats the numbers that it was traced with, so each tracing must give the same."""
    first, state = Traced(function, key), random_state(function)
    second = Traced(function, key)
    if state != random_state(function) or not first.has_the_numbers_of(second):
        raise ValueError(
            "function: it uses numbers that change from call to call, such as NumPy's random "
            "numbers, and under jit every run would get the same ones. Draw them from the key, or "
            "call replicate outside jit."
        )
    return first


@dataclasses.dataclass(frozen=True)
class _Kernel:
    traced: Traced

    def __call__(self, place: Array, key: chex.PRNGKey, numbers: Array, constants: Any) -> Any:
        number = take(jnp.asarray(numbers), jnp.minimum(place, len(numbers) - 1))
        return self.traced(constants, jax.random.fold_in(key, number))


class Runs:
    """A function's runs under one key."""

    def __init__(self, key: chex.PRNGKey, function: Function) -> None:
        self.key, self.function = key, function
        try:
            self.traced: Traced | None = _trace(function, key)
        except Exception:  # If tracing was not the cause, the first run raises it again.
            self.traced = None

    def each(
        self, numbers: np.ndarray, done: int, mesh: Mesh | None, lanes: int | None = None
    ) -> Iterator[Any]:
        """The runs of `numbers[done:]` on the host, stacked a few at a time and in order."""
        if self.traced is None:
            for number in numbers[done:]:
                yield self._in_python(number)
            return
        # Padded, so that studies of a similar size share a program.
        padded = np.pad(numbers, (0, -len(numbers) % 1024), "edge")
        shared, tree = (
            (self.key, padded, self.traced.constants),
            jax.tree.structure(self.traced.shapes),
        )
        for leaves in each_number(
            _Kernel(self.traced), range(done, len(numbers)), mesh, *shared, lanes=lanes
        ):
            yield jax.tree.unflatten(tree, leaves)

    def _in_python(self, number: int) -> Any:
        try:
            result = self.function(jax.random.fold_in(self.key, number))
            return jax.tree.map(lambda leaf: _array(leaf)[None], result)
        except Exception as error:
            error.add_note(f"This was run {number}, with jax.random.fold_in(key, {number}).")
            raise

    def global_variables(self) -> dict[str, Any]:
        """Those that the digest leaves out. A compiled function has them in its program."""
        return global_variables(self.function) if self.traced is None else {}

    def digest(self) -> str:
        return (
            str(fingerprint(self.function)) if self.traced is None else self.traced.digest(self.key)
        )


def _array(leaf: Any) -> np.ndarray:
    array = np.array(leaf)  # A copy, since the function may fill the same buffer in its next run.
    if array.dtype.kind in "OSU":
        raise ValueError(f"function: it returned {leaf!r:.60}, expected a pytree of arrays.")
    return array
