"""L-BFGS for sums over millions of terms, inside `jit`."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from ib_jax._core.numerics import dot, ratio
from ib_jax._core.record import Record

_MEMORY = 20

Objective = Callable[[Array], tuple[Array, Array]]


class Search(Record):
    """A point, the objective there, and the last steps with the changes of gradient over them."""

    x: Array
    value: Array
    gradient: Array
    steps: Array
    changes: Array

    @classmethod
    def start(cls, x: Array) -> "Search":
        """A search that has evaluated nothing: `descend` begins by doing so."""
        memory = jnp.zeros((_MEMORY, len(x)), x.dtype)
        return cls(x, jnp.full((), jnp.inf, x.dtype), jnp.zeros_like(x), memory, memory)


def descend(
    objective: Objective,
    search: Search,
    curvature: Array,
    reach: Array,
    evaluations: int,
    tolerance: float,
) -> Search:
    """Improve `search` until a step would gain less than `tolerance`, or `evaluations` are spent.

    `curvature` approximates the Hessian's diagonal, and no coordinate moves by more than `reach`.
    """

    def propose(search: Search) -> Array:
        direction = _direction(search, curvature)
        clipped = jnp.clip(direction, -reach, reach)
        shrunk = direction / jnp.maximum(jnp.max(jnp.abs(direction) / reach), 1)
        downhill = dot(clipped, search.gradient) < dot(shrunk, search.gradient)
        return jnp.where(downhill, clipped, shrunk)

    def attempt(carry: tuple[Array, Search, Array]) -> tuple[Array, Search, Array]:
        spent, search, step = carry
        value, gradient = objective(search.x + step)
        slope, new_slope = dot(step, search.gradient), dot(step, gradient)
        # Near the optimum, rounding hides changes of the value, so trust the slopes there.
        noise = 16 * jnp.finfo(value.dtype).eps * jnp.abs(value)
        falls = value <= search.value + 1e-4 * slope - noise
        level = (value <= search.value + noise) & (new_slope <= -0.9 * slope)
        accept = (falls | level) & jnp.isfinite(value) & jnp.isfinite(new_slope)
        change = gradient - search.gradient
        curved = (new_slope > slope) & jnp.isfinite(search.value)

        def remember(memory: Array, row: Array) -> Array:
            return jnp.where(curved, jnp.concatenate([row[None], memory[:-1]]), memory)

        def move() -> tuple[Search, Array]:
            memory = remember(search.steps, step), remember(search.changes, change)
            moved = Search(search.x + step, value, gradient, *memory)
            return moved, propose(moved)

        after, next_step = lax.cond(accept, move, lambda: (search, step * 0.3))
        return spent + 1, after, next_step

    def unfinished(carry: tuple[Array, Search, Array]) -> Array:
        spent, search, step = carry
        gain = -dot(step, search.gradient)
        return (spent == 0) | ((spent < evaluations) & (gain > tolerance))

    return lax.while_loop(unfinished, attempt, (jnp.int32(0), search, propose(search)))[1]


def _direction(search: Search, curvature: Array) -> Array:
    """The two-loop recursion. Empty rows of the memory do nothing."""
    weights = ratio(1.0, (search.steps * search.changes).sum(axis=1))
    rows = search.steps, search.changes, weights

    def backward(q: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        alpha = row[2] * dot(row[0], q)
        return q - alpha * row[1], alpha

    def forward(r: Array, row: tuple[Array, ...]) -> tuple[Array, None]:
        return r + (row[3] - row[2] * dot(row[1], r)) * row[0], None

    q, alphas = lax.scan(backward, -search.gradient, rows)
    return lax.scan(forward, q / curvature, (*rows, alphas), reverse=True)[0]
