"""Elementary functions of vectors. The C library's take one number at a time."""

import math
from collections.abc import Collection, Sequence
from fractions import Fraction
from functools import cache

import numpy as np
from llvmlite import ir
from numpy.polynomial import Chebyshev, Polynomial

from sifrk_mpi.jit.code import Variable
from sifrk_mpi.jit.values import REALS, Value, call, matched, maximum, minimum, where

# ln 2 in two parts; the first times any exponent is exact, in float32 too.
_LN2_HIGH, _LN2_LOW = 0.693359375, -2.1219444005469058277e-4
_HALF_PI = Fraction("1.570796326794896619231321691639751442098584699688")
_TAN_EIGHTH = math.tan(math.pi / 8)


def polynomial(x: Value, coefficients: Sequence[Value | float]) -> Value:
    """Horner's rule, lowest power first."""
    result = matched(coefficients[-1], x)[0]
    for coefficient in reversed(coefficients[:-1]):
        result = result * x + coefficient
    return result


def whole_power(x: Value, exponent: int) -> Value:
    if exponent < 0:
        return 1 / whole_power(x, -exponent)
    if exponent < 2:
        return x if exponent else x.constant(1)
    root = whole_power(x, exponent // 2)
    return root * root * x if exponent % 2 else root * root


def exp(x: Value) -> Value:
    """Results below the smallest normal number are zero."""
    half_scale, fraction = _exp_parts(x)
    return half_scale * (2 * fraction + 2)


def tanh(x: Value) -> Value:
    half_scale, fraction = _exp_parts(2 * maximum(minimum(x, 20), -20))
    expm1 = 2 * half_scale * fraction + (2 * half_scale - 1)
    return expm1 / (expm1 + 2)


def _exp_parts(x: Value) -> tuple[Value, Value]:
    """2^(k-1) and exp(r) - 1, where x = k ln 2 + r and |r| <= ln(2)/2."""
    limits = np.finfo(f"f{x.itemsize}")
    x = maximum(minimum(x, (limits.maxexp + 1) * math.log(2)), limits.minexp * math.log(2))
    rounder = 1.5 * 2.0**limits.nmant  # Adding it leaves k in the lowest bits.
    rounded = x * (1 / math.log(2)) + rounder
    k = rounded - rounder
    r = x - k * _LN2_HIGH - k * _LN2_LOW
    half_scale = ((rounded.reinterpreted() + (limits.maxexp - 2)) << limits.nmant).reinterpreted()
    degree = 13 if x.itemsize == 8 else 7
    return half_scale, r * polynomial(r, [1 / math.factorial(n + 1) for n in range(degree)])


def log(x: Value) -> Value:
    """k ln 2 + 2 artanh((m - 1)/(m + 1)), where x = 2^k m and m lies within √2 of 1."""
    limits = np.finfo(f"f{x.itemsize}")
    subnormal = x < float(limits.tiny)
    bits = where(subnormal, x * 2.0**limits.nmant, x).reinterpreted()
    exponent = (bits - x.constant(math.sqrt(0.5)).reinterpreted()) >> limits.nmant
    m = (bits - (exponent << limits.nmant)).reinterpreted()
    k = exponent.cast("sitofp", x.element)
    k = where(subnormal, k - limits.nmant, k)
    s = (m - 1) / (m + 1)
    terms = 10 if x.itemsize == 8 else 4
    result = k * math.log(2) + s * polynomial(s * s, [2 / (2 * n + 1) for n in range(terms)])
    special = where(x < 0, math.nan, where(x.compare("==", 0), -math.inf, x))
    return where((x > 0) & (x < math.inf), result, special)


def sines(x: Value, names: Collection[str]) -> dict[str, Value]:
    """Of "sin", "cos" or both. Each is ±sin r or ±cos r, where x = kπ/2 + r and |r| <= π/4."""
    digits = np.finfo(f"f{x.itemsize}").nmant
    rounder = 1.5 * 2.0**digits  # Adding it leaves k in the lowest bits.
    rounded = x * (2 / math.pi) + rounder
    k = rounded - rounder
    # π/2 is taken off in parts so short that their products with k are exact.
    (bits, parts, terms), r, rest = (33, 3, 9) if x.itemsize == 8 else (12, 4, 5), x, _HALF_PI
    for n in range(1, parts):
        part = Fraction(round(rest * 2 ** (n * bits - 1)), 2 ** (n * bits - 1))
        r, rest = r - k * float(part), rest - part
    r -= k * float(rest)
    even, odd = (
        polynomial(r * r, [(-1) ** n / math.factorial(2 * n + first) for n in range(terms)])
        for first in (0, 1)
    )
    results = {}
    for name in names:
        quadrant = rounded.reinterpreted() + int(name == "cos")
        unsigned = where((quadrant & 1).compare("==", 0), r * odd, even)
        sign = (quadrant >> 1) << (8 * x.itemsize - 1)
        results[name] = Variable((unsigned.reinterpreted() ^ sign).reinterpreted())
    with x.builder.if_then((abs(x) > 2.0 ** (digits + 1 - bits)).any().raw, likely=False):
        for name, result in results.items():
            result.value = from_c_library(name, x)
    return {name: result.value for name, result in results.items()}


def atan2(y: Value, x: Value) -> Value:
    """From arctan t with |t| <= tan(π/8), by symmetry. |x| + |y| must not overflow."""
    steep = abs(y) > abs(x)
    a, b = where(steep, abs(x), abs(y)), where(steep, abs(y), abs(x))
    diagonal = a > _TAN_EIGHTH * b  # There arctan(a/b) = π/4 + arctan((a - b)/(a + b)).
    t = where(diagonal, a - b, a) / where(diagonal, a + b, where(b.compare("==", 0), 1, b))
    square = t * t
    series = polynomial(square, _arctangent_series(11 if x.itemsize == 8 else 5))
    angle = t + t * square * series + where(diagonal, t.constant(math.pi / 4), 0)
    angle = where(steep, math.pi / 2 - angle, angle)
    angle = where(x.reinterpreted() < 0, math.pi - angle, angle)
    return (angle.reinterpreted() ^ y.reinterpreted() ^ abs(y).reinterpreted()).reinterpreted()


@cache
def _arctangent_series(terms: int) -> list[float]:
    """(arctan t - t)/t³ in powers of t²: Taylor's series, shortened by way of Chebyshev's."""
    taylor = Polynomial([(-1) ** (n + 1) / (2 * n + 3) for n in range(24)])
    short = taylor.convert([0, _TAN_EIGHTH**2], Chebyshev).truncate(terms)
    return list(map(float, short.convert(kind=Polynomial).coef))


def from_c_library(name: str, *arguments: Value) -> Value:
    """Any other function, lane by lane in float64."""
    first, builder = arguments[0], arguments[0].builder
    doubles = [argument.cast("fpext", REALS[8]) for argument in arguments]
    result = doubles[0].raw
    for lane in range(first.lanes):
        number = call(builder, name, REALS[8], *(x.lane(lane).raw for x in doubles))
        result = builder.insert_element(result, number, ir.IntType(32)(lane))
    return first.new(result).cast("fptrunc", first.element)
