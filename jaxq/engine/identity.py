"""When two functions or learners are the same, so that a program or a checkpoint can be shared."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import re
import types
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

from jaxq.core.digests import PLAIN, is_array, numbers_of
from jaxq.core.pytree import Function
from jaxq.core.types import Tree

_DEEPEST = 12


def flatten(tree: Tree) -> tuple[list[str], list[Tree], jax.tree_util.PyTreeDef]:
    """The paths, leaves and structure of a pytree, where a user's function counts as a leaf."""
    pairs, structure = jax.tree.flatten_with_path(tree, lambda x: isinstance(x, Function))
    return [jax.tree_util.keystr(path) for path, _ in pairs], [x for _, x in pairs], structure


def same(a: object, b: object, depth: int = 0) -> bool:
    """Whether two values surely act alike. Closures do if they hold the same code and values."""
    if a is b:
        return True
    if type(a) is not type(b) or depth > _DEEPEST:
        return False
    if is_array(a):
        return bool(np.array_equal(numbers_of(a), numbers_of(b)))
    if isinstance(a, (*PLAIN, types.CodeType)):
        return a == b
    first, second = _parts(a), _parts(b)
    if first is None or second is None or len(first) != len(second):
        return False
    return all(same(x, y, depth + 1) for x, y in zip(first, second, strict=True))


def _parts(value: object) -> list[object] | None:
    if isinstance(value, tuple | list):
        return list(value)
    if isinstance(value, dict):
        return list(value.items())
    if isinstance(value, types.FunctionType):
        cells = value.__closure__ or ()
        return [value.__code__, value.__defaults__, value.__kwdefaults__, *cells]
    if isinstance(value, types.CellType):
        return [] if value == types.CellType() else [value.cell_contents]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    return None


def kind_of(atom: Var | Literal) -> jax.ShapeDtypeStruct:
    """The shape and type of a jaxpr's variable."""
    aval: Any = atom.aval
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


def of_structure(jaxpr: Jaxpr) -> Hashable:
    """Equal for two jaxprs only if they compute the same from the same inputs and constants."""
    places = {v: n for n, v in enumerate((*jaxpr.constvars, *jaxpr.invars))}

    def atom(x: Var | Literal) -> Hashable:
        return (x.aval, np.asarray(x.val).tobytes()) if isinstance(x, Literal) else places[x]

    parts: list[Hashable] = [len(jaxpr.constvars), *(v.aval for v in places)]
    for equation in jaxpr.eqns:
        parameters = equation.params
        if equation.primitive.name in ("custom_jvp_call", "custom_vjp_call"):
            parameters = {"body": parameters["call_jaxpr"]}  # no engine differentiates
        inputs = tuple(map(atom, equation.invars))
        parts.append((equation.primitive, inputs, _parameter(tuple(parameters.items()))))
        places.update({v: (len(parts), n) for n, v in enumerate(equation.outvars)})  # type: ignore[misc]
    return *parts, *map(atom, jaxpr.outvars)


def _parameter(value: object) -> Hashable:
    if isinstance(value, Jaxpr | ClosedJaxpr):
        constants = tuple(numbers_of(x).tobytes() for x in getattr(value, "consts", ()))
        return of_structure(value.jaxpr if isinstance(value, ClosedJaxpr) else value), constants
    if isinstance(value, tuple | list):
        return tuple(map(_parameter, value))
    if isinstance(value, float | np.floating):  # NaN is not equal to itself, and −0 is equal to 0
        return repr(value)
    try:
        hash(value)
    except TypeError:
        return object()
    return value


def callbacks(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """The equations, at any depth, that call back into Python."""
    for equation in jaxpr.eqns:
        if "callback" in equation.params:
            yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from callbacks(inner)


def of_behaviour(functions: Iterable[tuple[Jaxpr, Sequence[object]]]) -> str:
    """A digest of some jaxprs and their constants, which holds from one process to the next."""
    digest = hashlib.sha256()
    for jaxpr, constants in functions:
        digest.update(re.sub(r" at 0x[0-9a-f]+", "", str(jaxpr)).encode())
        pure = [each for each in callbacks(jaxpr) if not each.effects]
        held = [x for equation in pure for x in _held(equation.params["callback"])]
        for constant in (*constants[: len(jaxpr.constvars)], *_constants(jaxpr), *held):
            digest.update(numbers_of(constant).tobytes())
    return digest.hexdigest()


def _constants(jaxpr: Jaxpr) -> Iterator[object]:
    for equation in jaxpr.eqns:
        yield from (x.val for x in equation.invars if isinstance(x, Literal))
        for value in jax.tree.leaves(equation.params):
            if hasattr(value, "eqns"):
                yield from (*getattr(value, "consts", ()), *_constants(value))


def _held(value: object, depth: int = 0) -> Iterator[object]:
    """The code of a function that JAX cannot look into, and the numbers that it closes over."""
    if isinstance(value, types.CodeType):
        yield from (value.co_code, *_held(value.co_consts, depth + 1))
    elif is_array(value) or isinstance(value, PLAIN):
        yield value if is_array(value) else repr(value)
    elif depth < _DEEPEST:
        for part in _parts(value) or ():
            yield from _held(part, depth + 1)
