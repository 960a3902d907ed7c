"""exp, log and tanh of float32, as series that fill whole registers. float64 calls C's own."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from jaxq.engine.native.values import INDEX, Operand, Value, where

_LN2_HEAD = 0.693359375  # its product with any exponent is exact
_LN2_TAIL = math.log(2) - _LN2_HEAD
_ROUNDER = 1.5 * 2**23  # a float32 this large has no bits left for a fraction
_FRACTION, _BIAS = 23, 127


def exp(x: Value) -> Value:
    if x.dtype != np.float32:
        return x.call("exp")
    n, excess = _reduced(where(x < -104, -104, where(x > 89, 89, x)))
    return (1 + excess) * _power_of_two(n >> 1) * _power_of_two(n - (n >> 1))


def tanh(x: Value) -> Value:
    """(e²ˣ − 1)/(e²ˣ + 1), with the numerator found directly so that a small x keeps its digits."""
    if x.dtype != np.float32:
        return x.call("tanh")
    size = x.call("llvm.fabs")
    n, excess = _reduced(2 * where(size > 10, 10, size))
    grown = _power_of_two(n).times_plus(excess, _power_of_two(n) - 1)
    return (grown / (grown + 2)).call("llvm.copysign", x)


def log(x: Value) -> Value:
    """With x = 2ⁿ(1 + f) and s = f/(2 + f), log(1 + f) = 2·atanh s = f − s(f − 2s²/3 − …)."""
    if x.dtype != np.float32:
        return x.call("log")
    bits = x.view(INDEX)
    n = (bits - _bits(math.sqrt(0.5))) >> _FRACTION
    f = (bits - (n << _FRACTION)).view(x.dtype) - 1
    s, n = f / (2 + f), n.astype(x.dtype)
    rest = s * s * polynomial(s * s, [2 / 3, 2 / 5, 2 / 7, 2 / 9])
    value = n.times_plus(_LN2_HEAD, f + s.times_plus(rest - f, n * _LN2_TAIL))
    return where(x > 0, where(x < np.inf, value, x), where(x.equals(0), x.like(-np.inf), np.nan))


def log1p(x: Value) -> Value:
    """log(1 + x), corrected to first order for the rounding of the sum."""
    if x.dtype != np.float32:
        return x.call("log1p")
    total = 1 + x
    correction = where((total > 0) & (total < np.inf), (x - (total - 1)) / total, 0)
    return where(total.equals(1), x, log(total) + correction)


def _reduced(x: Value) -> tuple[Value, Value]:
    """The whole n and the small p for which eˣ = 2ⁿ(1 + p)."""
    rounded = x.times_plus(1 / math.log(2), _ROUNDER)
    n = rounded - _ROUNDER
    r = n.times_plus(-_LN2_TAIL, n.times_plus(-_LN2_HEAD, x))
    excess = (r * r).times_plus(polynomial(r, [1 / math.factorial(k) for k in range(2, 8)]), r)
    return rounded.view(INDEX) - _bits(_ROUNDER), excess


def _power_of_two(n: Value) -> Value:
    return ((n + _BIAS) << _FRACTION).view(np.float32)


def _bits(number: float) -> int:
    return int(np.float32(number).view(INDEX))


def polynomial(x: Value, coefficients: Sequence[Operand]) -> Value:
    """From the constant term up."""
    total = x.like(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total.times_plus(x, coefficient)
    return total
