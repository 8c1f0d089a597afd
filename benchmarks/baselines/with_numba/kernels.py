"""What the Numba baselines share: compiler flags, bit tricks and functions that vectorise.

Without Intel's SVML, a call of `np.exp` keeps a loop scalar. These polynomials do not, and they
are good to about 1e-6.
"""

from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic
from numpy import float32, int32

serial = numba.njit(fastmath=True, error_model="numpy")
parallel = numba.njit(fastmath=True, error_model="numpy", parallel=True)
inline = numba.njit(fastmath=True, error_model="numpy", inline="always")

_LOG_2 = float32(np.log(2))


def _series(function: Any, low: float, high: float, degree: int) -> tuple[float32, ...]:
    """The Chebyshev interpolant's power series, from the highest power down."""
    fitted = np.polynomial.Chebyshev.interpolate(function, degree, (low, high))
    return tuple(fitted.convert(kind=np.polynomial.Polynomial).coef[::-1].astype(float32))


_EXP2 = _series(np.exp2, -0.5, 0.5, 5)
_LOG1P = _series(lambda x: np.log1p(x) / x, 0.5**0.5 - 1, 2**0.5 - 1, 7)
_SINE = _series(lambda x: np.sin(2 * np.pi * x**0.5) / x**0.5, 0, 1 / 16, 4)


@intrinsic
def lowest_bit(_: Any, word: Any) -> Any:
    """The position of the lowest set bit."""
    return numba.int64(numba.uint64), lambda c, b, _, x: b.cttz(x[0], c.get_constant(numba.b1, 0))


@intrinsic
def count_bits(_: Any, word: Any) -> Any:
    return numba.int64(numba.uint64), lambda c, b, _, x: b.ctpop(x[0])


@serial
def _polynomial(series: tuple[float32, ...], x: float32) -> float32:
    total = series[0]
    for term in series[1:]:
        total = total * x + term
    return total


@serial
def exp(x: float32) -> float32:
    power = max(x / _LOG_2, float32(-100))  # Far from the subnormal numbers, which are slow.
    whole = np.rint(power)
    return _polynomial(_EXP2, power - whole) * int32(int32(whole) + 127 << 23).view(float32)


@serial
def log(x: float32) -> float32:
    bits = float32(x).view(int32)
    power = int32(bits - 0x3F3504F3) >> 23  # The bits of sqrt(1 / 2).
    rest = int32(bits - (power << 23)).view(float32) - float32(1)
    return rest * _polynomial(_LOG1P, rest) + float32(int32(power)) * _LOG_2


@serial
def cosine(turns: float32) -> float32:
    """cos(2 pi turns)."""
    x = float32(0.25) - abs(turns - np.rint(turns))
    return x * _polynomial(_SINE, x * x)
