"""Elementary functions without branches or library calls, so that loops over them use vector registers.

Each is accurate to a few units in the last place, and treats zeros, infinities and NaN as the C library does.
"""

import functools
import math

from torchprox.solvers.native.jit import inner_kernel
from torchprox.solvers.native.pointers import bits_of, from_bits

_LN2_HIGH, _LN2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10
# Adding this to a number rounds it to an integer, which then stands in the low bits.
_ROUNDER = 1.5 * 2.0**52
_ROUNDER_BITS, _ROOT_HALF_BITS = 0x4338000000000000, 0x3FE6A09E667F3BCD
_EXP = tuple(1 / math.factorial(k) for k in range(2, 14))
_LOG = tuple(2 / k for k in range(3, 23, 2))
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)

_inlined = functools.partial(inner_kernel, fastmath={"contract"})


@_inlined
def _exp_parts(x: float) -> tuple[float, float, float]:
    """q, a and b with exp(x) = (1 + q)·a·b. Two powers of two reach both overflow and the subnormal numbers."""
    x = -750.0 if x < -750.0 else x
    x = 750.0 if x > 750.0 else x
    rounded = x * 1.4426950408889634 + _ROUNDER
    k, power = rounded - _ROUNDER, bits_of(rounded) - _ROUNDER_BITS
    r = (x - k * _LN2_HIGH) - k * _LN2_LOW
    c, s = _EXP, r * r
    even = c[0] + s * (c[2] + s * (c[4] + s * (c[6] + s * (c[8] + s * c[10]))))
    odd = c[1] + s * (c[3] + s * (c[5] + s * (c[7] + s * (c[9] + s * c[11]))))
    half = power >> 1
    return r + s * (even + r * odd), from_bits((half + 1023) << 52), from_bits((power - half + 1023) << 52)


@_inlined
def exp(x: float) -> float:
    q, a, b = _exp_parts(x)
    return (a + q * a) * b


@_inlined
def expm1(x: float) -> float:
    q, a, b = _exp_parts(x)
    return (a + q * a) * b if x > 40.0 else (a * b - 1.0) + q * (a * b)


@_inlined
def log(x: float) -> float:
    is_tiny = x < 1e-300
    bits = bits_of(x * 2.0**60 if is_tiny else x)
    power = (bits - _ROOT_HALF_BITS) >> 52
    m = from_bits(bits - (power << 52))
    k = from_bits(_ROUNDER_BITS + power) - (_ROUNDER + 60.0 if is_tiny else _ROUNDER)
    r = (m - 1.0) / (m + 1.0)
    c, s = _LOG, r * r
    t = s * s
    even = c[0] + t * (c[2] + t * (c[4] + t * (c[6] + t * c[8])))
    odd = c[1] + t * (c[3] + t * (c[5] + t * (c[7] + t * c[9])))
    result = k * _LN2_HIGH + (2.0 * r + (r * s * (even + s * odd) + k * _LN2_LOW))
    result = result if x < math.inf else x
    return result if x > 0.0 else (-math.inf if x == 0.0 else math.nan)


@_inlined
def log1p(x: float) -> float:
    u = 1.0 + x
    return log(u) + ((x - (u - 1.0)) * (1.0 - x) if abs(x) < 0.5 else 0.0)


@_inlined
def _rising(x: float) -> tuple[float, float, float]:
    """y ≥ 10 and p with Γ(x) = Γ(y) / p, and p's derivative in x."""
    u = x * (x + 9.0)
    a, b, c = u * (u + 8.0), (u + 14.0) * (u + 18.0), u + 20.0
    slope = (2.0 * x + 9.0) * (((2.0 * u + 8.0) * b + a * (2.0 * u + 32.0)) * c + a * b)
    is_small = x < 10.0
    return (x + 10.0 if is_small else x), (a * b * c if is_small else 1.0), (slope if is_small else 0.0)


@_inlined
def lgamma(x: float) -> float:
    """For finite x > 0, to about 1e-14 absolutely."""
    y, product, _ = _rising(x)
    r = 1.0 / y
    c, s = _STIRLING, r * r
    series = r * (c[0] + s * (c[1] + s * (c[2] + s * (c[3] + s * (c[4] + s * (c[5] + s * c[6]))))))
    return (y - 0.5) * log(y) - y + 0.9189385332046728 + series - log(product)


@_inlined
def digamma(x: float) -> float:
    """For finite x > 0."""
    y, product, slope = _rising(x)
    r = 1.0 / y
    c, s = _STIRLING, r * r
    series = c[0] + s * (3 * c[1] + s * (5 * c[2] + s * (7 * c[3] + s * (9 * c[4] + s * (11 * c[5] + s * 13 * c[6])))))
    return log(y) - 0.5 * r - s * series - slope / product
