"""Vectorisable versions of exp, log, sin, cos and table interpolation, for compiled formulas.

The first four are branch-free polynomials, accurate to a few units in the last place. Without
Intel's SVML, a call to the C library keeps a loop scalar. These are inlined instead, so that the
loop around them vectorises.
"""

import math
from typing import Any

import numpy as np

from ase_pso.kernels.runtime.jit import scalar

# ln 2 in two parts; the first has enough trailing zeros that its multiples are exact.
_LN2_HIGH = 0.6931471803691238
_LN2_LOW = 1.9082149292705877e-10
# Adding this rounds to an integer, and leaves that integer in the low bits.
_ROUNDER = 1.5 * 2.0**52
_ROUNDER_BITS = int(np.float64(_ROUNDER).view(np.int64))
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_E = tuple(1 / math.factorial(k) for k in range(14))
_L = tuple(2 / (2 * k + 1) for k in range(11))
# π in three parts, likewise.
_PI = 3.1415926534682512, 1.2154201012607932e-10, 4.044532497591901e-21
_S = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(11))


@scalar
def exp(x: float) -> float:
    """Return eˣ = 2ᵏ·eʳ with |r| ≤ ln 2 / 2. It is 0 below −708 and infinite above 709."""
    rounded = x * 1.4426950408889634 + _ROUNDER
    k = rounded - _ROUNDER
    r = (x - k * _LN2_HIGH) - k * _LN2_LOW
    s = r * r
    even = _E[2] + s * (_E[4] + s * (_E[6] + s * (_E[8] + s * (_E[10] + s * _E[12]))))
    odd = _E[3] + s * (_E[5] + s * (_E[7] + s * (_E[9] + s * (_E[11] + s * _E[13]))))
    power = np.int64((np.float64(rounded).view(np.int64) + 1023) << 52).view(np.float64)
    result: float = (1.0 + (r + s * (even + r * odd))) * power
    result = 0.0 if x < -708.0 else result
    return math.inf if x > 709.0 else result


@scalar
def log(x: float) -> float:
    """Return ln x = k·ln 2 + 2·atanh((m − 1)/(m + 1)), √½ ≤ m < √2. Subnormals count as 0."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    m = np.int64(bits - (exponent << 52)).view(np.float64)
    k = np.int64(exponent + _ROUNDER_BITS).view(np.float64) - _ROUNDER
    t = (m - 1.0) / (m + 1.0)
    s = t * t
    q = s * s
    odd = _L[1] + q * (_L[3] + q * (_L[5] + q * (_L[7] + q * _L[9])))
    even = _L[2] + q * (_L[4] + q * (_L[6] + q * (_L[8] + q * _L[10])))
    result: float = k * _LN2_HIGH + (2.0 * t + (t * s * (odd + s * even) + k * _LN2_LOW))
    result = result if x < math.inf else x
    result = -math.inf if x < 2.2250738585072014e-308 else result
    return math.nan if x < 0.0 else result


@scalar
def _sine(x: float, shift: float) -> float:
    """Return sin(x + shift·π) = ±sin r with |r| ≤ π/2. It is NaN where x has lost its phase."""
    rounded = (x * (1 / math.pi) + shift) + _ROUNDER
    k = (rounded - _ROUNDER) - shift
    r = ((x - k * _PI[0]) - k * _PI[1]) - k * _PI[2]
    s = r * r
    q = s * s
    odd = _S[1] + q * (_S[3] + q * (_S[5] + q * (_S[7] + q * _S[9])))
    even = _S[2] + q * (_S[4] + q * (_S[6] + q * (_S[8] + q * _S[10])))
    sine: float = r + r * s * (odd + s * even)
    sine = -sine if np.float64(rounded).view(np.int64) & 1 else sine
    return sine if abs(x) < 1e14 else math.nan


@scalar
def sin(x: float) -> float:
    return _sine(x, 0.0)


@scalar
def cos(x: float) -> float:
    return _sine(x, 0.5)


@scalar
def lookup(numbers: Any, first: int, order: float, x: float) -> float:
    """Return a derivative of the ``Table.packed`` that starts at ``numbers[first]``."""
    scale, last = float(numbers[first]), float(numbers[first + 1])
    place = x * scale
    inside = (place if place < last else last) if place > 0.0 else 0.0
    k = int(inside if inside < last else last - 1.0)
    t, at = inside - k, first + 2 + 2 * k
    value, start = float(numbers[at]), float(numbers[at + 1])
    rise = float(numbers[at + 2]) - value
    cubic = start + float(numbers[at + 3]) - 2.0 * rise
    square = rise - start - cubic
    slope = start + t * (2.0 * square + 3.0 * t * cubic)
    if order == 0:
        return value + t * (start + t * (square + t * cubic)) + (place - inside) * slope
    if order == 1:
        return slope * scale
    bend = 2.0 * square + 6.0 * t * cubic if order == 2 else 6.0 * cubic * scale
    return bend * scale * scale if place == inside else 0.0
