"""Primitives that act on each entry alone, with XLA's meaning where LLVM's is undefined."""

from __future__ import annotations

import dataclasses
import functools
import inspect
import operator
from collections.abc import Callable

import numpy as np

from jaxq.core.randomness import threefry
from jaxq.engine.native.arrays import Array, Index, as_row, derived, flat
from jaxq.engine.native.frame import Frame, Rule
from jaxq.engine.native.graph import SHORT
from jaxq.engine.native.rules import elementary
from jaxq.engine.native.values import BOOL, Value, limits, where


def add(x: Value, y: Value) -> Value:
    return x | y if x.dtype == BOOL else x + y


def multiply(x: Value, y: Value, out_dtype: np.dtype | None = None) -> Value:
    x, y = convert(x, out_dtype or x.dtype), convert(y, out_dtype or y.dtype)
    return x & y if x.dtype == BOOL else x * y


def minimum(x: Value, y: Value) -> Value:
    if not x.is_float:
        return x & y if x.dtype == BOOL else x.at_most(y)
    for a, bound in ((x, y), (y, x)):
        if bound.known and not np.isnan(bound.known):
            return where(bound < a, bound, a)
    # The two orders differ only at a NaN or at ±0, and the union of their bits is right for both.
    return (where(x < y, x, y).bits() | where(y < x, y, x).bits()).view(x.dtype)


def maximum(x: Value, y: Value) -> Value:
    if not x.is_float:
        return x | y if x.dtype == BOOL else x.at_least(y)
    for a, bound in ((x, y), (y, x)):
        if bound.known and not np.isnan(bound.known):
            return where(a < bound, bound, a)
        if bound.known == 0 and not np.signbit(bound.known):
            return where(a <= bound, bound, a)
    return -minimum(-x, -y)


def divide(x: Value, y: Value) -> Value:
    """For integers, x / 0 = −1, and the one quotient that overflows wraps round."""
    return x / y if x.is_float else where(y.equals(0), ~x.like(0), x // _divisor(x, y))


def remainder(x: Value, y: Value) -> Value:
    return x.call("fmod", y) if x.is_float else where(y.equals(0), x, x % _divisor(x, y))


def _divisor(x: Value, y: Value) -> Value:
    """`y`, or 1 where dividing by it would stop the process."""
    traps = y.equals(0)
    if x.dtype.kind == "i":
        traps |= x.equals(limits(x.dtype)[0]) & y.equals(-1)
    return where(traps, 1, y)


def convert(x: Value, new_dtype: np.dtype) -> Value:
    """A float becomes the nearest integer toward 0 that the type has, and NaN becomes 0."""
    if new_dtype == BOOL:
        return ~x.equals(0)
    if not x.is_float or np.dtype(new_dtype).kind == "f":
        return x.astype(new_dtype)
    low, high = limits(np.dtype(new_dtype))
    over, under = x >= float(high + 1), x <= float(low)
    whole = where((x > float(low)) & ~over, x, 0).astype(new_dtype)
    return where(over, high, where(under, low, whole))


def _shift(move: Callable[[Value, Value], Value]) -> Callable[[Value, Value], Value]:
    """A shift by the whole width or more leaves 0."""

    def shifted(x: Value, bits: Value) -> Value:
        most = 8 * x.dtype.itemsize - 1
        return where(bits.bits() <= most, move(x.bits(), bits.bits() & most).view(x.dtype), 0)

    return shifted


def _shift_arithmetic(x: Value, bits: Value) -> Value:
    return (x.bits("i") >> bits.bits().at_most(8 * x.dtype.itemsize - 1).bits("i")).view(x.dtype)


def _absolute(x: Value) -> Value:
    return x.call("llvm.fabs") if x.is_float else x.at_least(-x)


def _sign(x: Value) -> Value:
    return where(x > 0, 1, x if x.dtype.kind == "u" else where(x < 0, -1, x))


def _integer_power(x: Value, y: int) -> Value:
    if y < 0:
        return 1 / _integer_power(x, -y)
    if y < 2:
        return x if y else x.like(1)
    root = _integer_power(x * x, y // 2)
    return x * root if y % 2 else root


def _select(which: Value, *cases: Value) -> Value:
    chosen = cases[-1]
    if which.dtype == BOOL:
        return where(which, chosen, cases[0])
    for number in reversed(range(len(cases) - 1)):
        chosen = where(which <= number, cases[number], chosen)
    return chosen


def _ordered(x: Value) -> Value:
    """An integer that sorts as the float does in IEEE's total order."""
    if not x.is_float:
        return x
    bits = x.bits("i")
    return where(bits < 0, bits ^ limits(bits.dtype)[1], bits)


def _call(function: str) -> Callable[..., Value]:
    return lambda x, *others: x.call(function, *(convert(y, x.dtype) for y in others))


_PLAIN: dict[str, Callable[..., Value]] = {
    **{name: getattr(operator, f"__{name}__") for name in "sub neg and or xor lt le gt ge".split()},
    **{name: _call(f"llvm.{name}") for name in ("sqrt", "floor", "ceil")},
    "add": add,
    "add_any": add,
    "mul": multiply,
    "div": divide,
    "rem": remainder,
    "abs": _absolute,
    "sign": _sign,
    "min": minimum,
    "max": maximum,
    "clamp": lambda low, x, high: minimum(maximum(x, low), high),
    "square": lambda x: x * x,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "fmuladd": lambda x, y, z: x.times_plus(y, z),
    "polynomial": lambda x, *coefficients: elementary.polynomial(x, coefficients),
    "integer_pow": _integer_power,
    "rsqrt": lambda x: 1 / x.call("llvm.sqrt"),
    "round": lambda x, rounding_method: x.call("llvm.rint" if rounding_method else "llvm.round"),
    "is_finite": lambda x: _absolute(x) < np.inf,
    "not": lambda x: ~x,
    "shift_left": _shift(operator.lshift),
    "shift_right_logical": _shift(operator.rshift),
    "shift_right_arithmetic": _shift_arithmetic,
    "population_count": _call("llvm.ctpop"),
    "eq": lambda x, y: x.equals(y),
    "ne": lambda x, y: ~x.equals(y),
    "eq_to": lambda x, y: _ordered(x).equals(_ordered(y)),
    "lt_to": lambda x, y: _ordered(x) < _ordered(y),
    "le_to": lambda x, y: _ordered(x) <= _ordered(y),
    "select_n": _select,
    "convert_element_type": convert,
    "bitcast_convert_type": lambda x, new_dtype: x.view(new_dtype),
}
_FROM_C = "sin cos tan asin acos atan atan2 sinh cosh asinh acosh atanh cbrt exp2 expm1 erf erfc"
_DEAR: dict[str, Callable[..., Value]] = {
    "exp": elementary.exp,
    "log": elementary.log,
    "log1p": elementary.log1p,
    "tanh": elementary.tanh,
    "logistic": lambda x: 1 / (1 + elementary.exp(-x)),
    **{name: _call(name) for name in [*_FROM_C.split(), "pow", "lgamma", "nextafter"]},
}


def entrywise(function: Callable[..., Value], cost: int = 1) -> Rule:
    """The rule that applies `function` to each entry, with those parameters that it names."""
    names = inspect.signature(function).parameters

    def rule(frame: Frame, *operands: Array, **parameters: object) -> Array:
        kind, given = frame.results[0], {k: parameters[k] for k in parameters if k in names}
        operands = tuple(frame.cheap(x, x.cost) for x in operands)
        if in_a_row := _is_narrow(frame, operands):
            operands = tuple(map(as_row, operands))

        def read(index: Index) -> Value:
            return function(*(_broadcast(x, index) for x in operands), **given)

        shape = (kind.size,) if in_a_row else kind.shape
        made = derived(shape, kind.dtype, read, operands, cost=cost, aligned=True)
        if not in_a_row:
            return made
        return dataclasses.replace(
            made,
            shape=kind.shape,
            read=lambda at: read((flat(frame.graph, at, kind.shape),)),
            row=made,
        )

    return rule


def _is_narrow(frame: Frame, operands: tuple[Array, ...]) -> bool:
    """Whether one run's matrix has rows too short for a register, and is in memory already."""
    kind = frame.results[0]
    return (
        frame.graph.runs == 1
        and kind.size > SHORT * len(kind.shape)
        and len(kind.shape) > 1
        and kind.shape[-1] < 2 * SHORT
        and all(x.size in (1, kind.size) for x in operands)
        and any(x.size > 1 and (x.row or x.buffer) for x in operands)
    )


def _broadcast(x: Array, index: Index) -> Value:
    pairs = zip(index, x.shape, strict=False)
    return x.read(tuple(i if length > 1 else i.like(0) for i, length in pairs))


def _threefry(frame: Frame, *operands: Array) -> list[Array]:
    def word(k0: Value, k1: Value, x0: Value, x1: Value, *, which: int) -> Value:
        return threefry((k0, k1), (x0, x1))[which]

    rules = [entrywise(functools.partial(word, which=which), 60) for which in (0, 1)]
    return [rule(frame, *operands) for rule in rules]  # type: ignore[misc]


def _same(frame: Frame, *operands: Array, **_: object) -> tuple[Array, ...]:
    return operands


_WITHOUT_EFFECT = "copy stop_gradient optimization_barrier name device_put random_clone"

RULES: dict[str, Rule] = {
    **{name: entrywise(function) for name, function in _PLAIN.items()},
    **{name: entrywise(function, 20) for name, function in _DEAR.items()},
    **dict.fromkeys(_WITHOUT_EFFECT.split(), _same),
    "threefry2x32": _threefry,
}
