"""Counter-based random numbers: a draw depends on its key and its address alone.

So an episode is the same whatever block, device or process makes it. The generator is JAX's own,
Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, 2011), unrolled here so that XLA fuses
it into one vector loop with whatever consumes the bits.
"""

from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ib_jax._core.checks import float_type
from ib_jax._core.schedule import apart, most
from ib_jax._core.xla import paired

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
# exp(-mean) must stay far from underflow, so a larger Poisson mean is drawn in pieces.
_PIECE = 24.0

Words = tuple[Array, Array]


def threefry(key: Words, first: Any, second: Any) -> Words:
    """Two random 32-bit words for each address (`first`, `second`)."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    x, y = jnp.broadcast_arrays(jnp.asarray(first, jnp.uint32), jnp.asarray(second, jnp.uint32))
    x, y = x + schedule[0], y + schedule[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            x = x + y
            y = ((y << bits) | (y >> (32 - bits))) ^ x
        x, y = x + schedule[group % 3], y + (schedule[(group + 1) % 3] + np.uint32(group))
    return x, y


def uniform(word: Array) -> Array:
    """The midpoint of one of 2**23 equal parts of (0, 1): never 0 or 1, even in float32."""
    return ((word >> 9).astype(jnp.int32).astype(float_type()) + 0.5) * 2.0**-23


def poisson(key: Words, address: Array, mean: Array) -> Array:
    """One Poisson count for each address, by inversion, for any mean from 0 up."""

    def add_piece(piece: Array, total: Array) -> Array:
        # All 32 bits: small uniforms decide rare events, and floats resolve them finely.
        u = (threefry(key, address, piece)[0].astype(mean.dtype) + 0.5) * 2.0**-32
        return total + _invert(u, jnp.clip(mean - piece.astype(mean.dtype) * _PIECE, 0, _PIECE))

    pieces = most(jnp.ceil(jnp.max(mean) / _PIECE).astype(jnp.int32))
    return lax.fori_loop(jnp.int32(0), pieces, add_piece, jnp.zeros(mean.shape, jnp.int32))


class _Inversion(NamedTuple):
    k: Array
    found: Array
    mass: Array  # P(count = k)
    tail: Array  # P(count > k)


def _invert(u: Array, mean: Array) -> Array:
    """The number of k >= 0 with u < P(count > k)."""

    def step(at: _Inversion) -> _Inversion:
        k, mass = at.k + 1, at.mass * (mean / (at.k + 1))
        # Subtraction leaves rounding noise in the far tail; a geometric series bounds it there.
        bound = jnp.where(k + 1 > mean, mass * mean / (k + 1 - mean), 1)
        found = at.found + (u < at.tail).astype(jnp.int32)
        return _Inversion(k, found, mass, jnp.minimum(at.tail - mass, bound))

    none = jnp.zeros((), u.dtype), jnp.zeros(u.shape, jnp.int32)
    start = _Inversion(*none, jnp.exp(-mean), -jnp.expm1(-mean))
    return lax.while_loop(lambda at: most(jnp.any(u < at.tail)), step, start).found


def uniform_pair(key: Words, first: Array, second: Array) -> tuple[Array, Array]:
    """Two uniforms for each address, for the price of one."""

    def draw(first: Array, second: Array) -> Array:
        return paired(*map(uniform, threefry(key, first, second)))[0]

    shape = jnp.broadcast_shapes(first.shape, second.shape)
    if len(shape) == 1 and shape[0] % 4 == 0:  # LLVM vectorises a nest of two loops better.
        first, second = first.reshape(4, -1), second.reshape(4, -1)
    pair = apart(draw, first, second).reshape(shape)
    return pair.real, pair.imag


def key_words(key: chex.PRNGKey) -> Words:
    first, second = jax.random.bits(key, (2,), jnp.uint32)
    return first, second
