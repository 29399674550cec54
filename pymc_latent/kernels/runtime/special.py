"""Special functions for compiled kernels, which cannot call SciPy's and still be cached on disk.

`exp` and `log` have no branches or calls, so that loops over them vectorise. Their bit arithmetic follows IEEE 754: a
double has 52 bits of fraction and an exponent bias of 1023, and a single has 23 and 127. Python code uses
`scipy.special` instead.
"""

import math
from typing import Any

import numpy as np
from numba.core import types
from numba.extending import intrinsic

from pymc_latent.kernels.runtime.frame import inline, routine

LOG_2PI = math.log(2 * math.pi)
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10  # the first has 32 significant bits
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(13))
_F = np.float32
_EXP2_SERIES = tuple(_F(math.log(2) ** k / math.factorial(k)) for k in range(7))
_LOG_SERIES = tuple(2 / (2 * k + 1) for k in range(10))


def _reinterpret(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.bitcast(*args, context.get_value_type(signature.return_type))


@intrinsic
def to_bits(typing_context: Any, x: Any) -> Any:
    """Return the 64 bits of a float, reinterpreted as an integer."""
    return types.int64(types.float64), _reinterpret


@intrinsic
def from_bits(typing_context: Any, x: Any) -> Any:
    """Return the float whose 64 bits are those of the integer x."""
    return types.float64(types.int64), _reinterpret


@intrinsic
def _two_to(typing_context: Any, shifted: Any) -> Any:
    """Return 2^k in single precision, where the integer k is held in the low bits of the float `shifted`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (number,), word = args, context.get_value_type(types.int32)
        bits = builder.shl(builder.add(builder.bitcast(number, word), word(127)), word(23))
        return builder.bitcast(bits, number.type)

    return types.float32(types.float32), generate


@inline
def square(x: float) -> float:
    return x * x


@inline
def exp(x: float) -> float:
    """Return exp(x) for any x, without branches, as 2^k exp(r) with |r| <= log(2) / 2."""
    x = -750.0 if x < -750.0 else x
    x = 750.0 if x > 750.0 else x
    shifted = x * (1 / math.log(2)) + _ROUNDER
    k = shifted - _ROUNDER
    r = x - k * _LN2_HIGH - k * _LN2_LOW
    c, s = _EXP_SERIES, r * r
    even = c[0] + s * (c[2] + s * (c[4] + s * (c[6] + s * (c[8] + s * (c[10] + s * c[12])))))
    odd = c[1] + s * (c[3] + s * (c[5] + s * (c[7] + s * (c[9] + s * c[11]))))
    # 2^k is applied in two halves, so that overflow and underflow come out right.
    half = to_bits(0.5 * k + _ROUNDER)
    return (even + r * odd) * from_bits((half + 1023) << 52) * from_bits((to_bits(shifted) - half + 1023) << 52)


@inline
def exp2_single(x: np.float32) -> np.float32:
    """Return 2^x in single precision, for x <= 127. An x below -120 is treated as -120."""
    x = _F(-120) if x < _F(-120) else x
    shifted = x + _F(1.5 * 2**23)
    r, c = x - (shifted - _F(1.5 * 2**23)), _EXP2_SERIES
    return (c[0] + r * (c[1] + r * (c[2] + r * (c[3] + r * (c[4] + r * (c[5] + r * c[6])))))) * _two_to(shifted)


@inline
def log(x: float) -> float:
    """Return log(x) for any x, without branches, as k log(2) + 2 atanh((m - 1) / (m + 1)) with m in [√½, √2)."""
    tiny = x < 1e-300
    bits = to_bits(x * 2.0**100 if tiny else x) + (to_bits(1.0) - _SQRT_HALF_BITS)
    m = from_bits((bits & (2**52 - 1)) + _SQRT_HALF_BITS)
    k = from_bits(((bits >> 52) & 2047) | to_bits(2.0**52)) - (2.0**52 + (1123.0 if tiny else 1023.0))
    r = (m - 1) / (m + 1)
    c, s = _LOG_SERIES, r * r
    tail = c[5] + s * (c[6] + s * (c[7] + s * (c[8] + s * c[9])))
    result = k * math.log(2) + r * (c[0] + s * (c[1] + s * (c[2] + s * (c[3] + s * (c[4] + s * tail)))))
    result = result if x < math.inf else x
    result = -math.inf if x == 0 else result
    return math.nan if x < 0 else result


@inline
def log1p(x: float) -> float:
    """Return log(1 + x), with a first-order correction for the rounding of the sum."""
    total = 1 + x
    correction = (x - (total - 1)) / total
    return log(total) + (correction if (total > 0) & (total < math.inf) else 0.0)


@inline
def log_add_exp(x: float, y: float) -> float:
    """Return log(exp(x) + exp(y)), without overflow."""
    gap = 0.0 if x == y else -abs(x - y)
    return (x if x > y else y) + log1p(exp(gap))


@routine
def log_sub_exp(x: float, y: float) -> float:
    """Return log(exp(x) - exp(y)) for x >= y, by the two branches of Mächler (2012)."""
    if y == -math.inf:
        return x
    return x + (math.log(-math.expm1(y - x)) if y - x > -math.log(2) else math.log1p(-math.exp(y - x)))


@routine
def erfcx(x: float) -> float:
    """Return the scaled complementary error function, exp(x²) erfc(x)."""
    if not x > 12:
        return math.exp(x * x) * math.erfc(x)
    total, term = 1.0, 1.0
    for k in range(1, 12):  # the asymptotic series
        term *= (0.5 - k) / (x * x)
        total += term
    return total / (x * math.sqrt(math.pi))


@routine
def log_ndtr(x: float) -> float:
    """Return the log of the standard normal distribution function at x, accurately in both tails."""
    y = x * math.sqrt(0.5)
    if x > 0:
        return math.log1p(-0.5 * math.erfc(y))
    if x > -20:
        return math.log(0.5 * math.erfc(-y))
    return math.log(0.5 * erfcx(-y)) - y * y


@routine
def digamma(x: float) -> float:
    """Return the derivative of log Γ at x, by reflection and recurrence up to 10, and then its asymptotic series."""
    total = 0.0
    if x < 0:
        total, x = -math.pi / math.tan(math.pi * x), 1 - x
    while x < 10:
        total, x = total - 1 / x, x + 1
    s = 1 / (x * x)
    series = s * (1 / 12 - s * (1 / 120 - s * (1 / 252 - s * (1 / 240 - s * (1 / 132 - s * (691 / 32760 - s / 12))))))
    return total + math.log(x) - 0.5 / x - series
