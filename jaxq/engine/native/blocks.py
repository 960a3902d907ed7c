"""A jaxpr as one flat list of equations, with calls inlined and unused work left out.

A random key becomes one 64-bit integer, so that the rules for arrays serve for keys as well.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core
from jax.typing import ArrayLike

from jaxq.engine.identity import kind_of
from jaxq.engine.native.graph import Unsupported
from jaxq.engine.protocol import is_key

Expansion = Callable[..., jax.Array | Sequence[jax.Array]]

_LARGE = 1024  # entries
_KEY = np.dtype(np.uint64)
_TYPES = {np.dtype(code) for code in "? i1 i2 i4 i8 u1 u2 u4 u8 f4 f8".split()}
_CALLS = {  # the parameter that holds each one's body
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "eval_jaxpr": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
    "remat2": "jaxpr",
}


@dataclasses.dataclass(eq=False)
class Variable:
    shape: tuple[int, ...]
    dtype: np.dtype
    constant: np.ndarray | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Equation(NamedTuple):
    name: str
    inputs: list[Variable]
    outputs: list[Variable]
    parameters: dict[str, Any]


class Block(NamedTuple):
    inputs: list[Variable]
    equations: list[Equation]
    outputs: list[Variable]

    def used(self) -> set[Variable]:
        return {v for equation in self.equations for v in equation.inputs} | set(self.outputs)

    def reached(self, sources: Iterable[Variable]) -> set[Variable]:
        """The variables that may depend on `sources`."""
        found = set(sources)
        for equation in self.equations:
            if not found.isdisjoint(equation.inputs):
                found.update(equation.outputs)
        return found

    def parted(self, changing: Sequence[Variable]) -> tuple[Block, Block]:
        """What does not depend on the `changing` inputs, and the rest, given that and those."""
        moving = self.reached(changing)
        before = [e for e in self.equations if moving.isdisjoint(e.outputs)]
        rest = Block([], [e for e in self.equations if e.outputs[0] in moving], self.outputs)
        used, steady = rest.used(), [v for v in self.inputs if v not in moving]
        handed = [v for v in (*steady, *(v for e in before for v in e.outputs)) if v in used]
        return Block(steady, before, handed), rest._replace(inputs=[*handed, *changing])

    def nested(self) -> Iterator[Equation]:
        """These equations, and those of the branches and loops among them."""
        for equation in self.equations:
            yield equation
            for inner in jax.tree.leaves(equation.parameters, is_block):
                if isinstance(inner, Block):
                    yield from inner.nested()


def flatten(jaxpr: core.Jaxpr, expansions: Mapping[str, Expansion], *, closed: bool) -> Block:
    """The block of a jaxpr. Unless it is `closed`, its constants become the first inputs."""
    constants = [_constant(x) for x in jaxpr.consts] if closed else []  # type: ignore[attr-defined]
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    inputs = [_variable(v.aval) for v in (*([] if closed else jaxpr.constvars), *jaxpr.invars)]
    equations: list[Equation] = []
    outputs = _inline(jaxpr, constants + inputs, equations, expansions)
    equations, outputs = _without_repeats(equations, outputs)
    needed, kept = set(outputs), []
    for equation in reversed(equations):
        if not needed.isdisjoint(equation.outputs):
            needed.update(equation.inputs)
            kept.append(equation)
    for variable in needed:
        if variable.dtype not in _TYPES:
            raise Unsupported(f"numbers of type {variable.dtype}")
    return Block(inputs, list(_with_symmetry(kept[::-1])), outputs)


def numbers(value: ArrayLike) -> np.ndarray:
    """An array on the host, with each key as one integer."""
    if not (isinstance(value, jax.Array) and is_key(value)):
        return np.asarray(value)
    words = np.asarray(jax.random.key_data(value), _KEY)
    return np.asarray(words[..., 0] << np.uint64(32) | words[..., 1])


def _without_repeats(
    equations: list[Equation], outputs: list[Variable]
) -> tuple[list[Equation], list[Variable]]:
    """Compute each large product once, as when a target reads one network's Q several times.

    Whatever is smaller is cheaper to compute again than to keep.
    """
    if not any(map(_is_large, equations)):
        return equations, outputs
    first: dict[object, list[Variable]] = {}
    same: dict[Variable, Variable] = {}
    kept: dict[Variable, Variable] = {}

    def identity(v: Variable) -> object:
        is_small = v.constant is not None and v.size < _LARGE
        return (v.shape, v.dtype, v.constant.tobytes()) if is_small else same.get(v, v)  # type: ignore[union-attr]

    for equation in equations:
        if any(isinstance(x, Block) for x in jax.tree.leaves(equation.parameters, is_block)):
            continue
        key = equation.name, *map(identity, equation.inputs), repr(equation.parameters)
        pairs = dict(zip(equation.outputs, first.setdefault(key, equation.outputs), strict=True))
        same |= pairs
        kept |= pairs if _is_large(equation) else {}
    shared = [e._replace(inputs=[kept.get(v, v) for v in e.inputs]) for e in equations]
    return shared, [kept.get(v, v) for v in outputs]


def _is_large(equation: Equation) -> bool:
    is_product = equation.name == "dot_general"
    return is_product and max(v.size for v in (*equation.inputs, *equation.outputs)) >= _LARGE


def is_block(value: object) -> bool:
    return isinstance(value, Block)


def _with_symmetry(equations: list[Equation]) -> Iterator[Equation]:
    """Mark each product of a matrix with its own transpose, of which only half need be summed."""
    flipped: dict[Variable, Variable] = {}
    for equation in equations:
        name, inputs, outputs, parameters = equation
        on_matrices = all(len(v.shape) == 2 for v in (*inputs, *outputs))
        if name == "transpose" and on_matrices and tuple(parameters["permutation"]) == (1, 0):
            flipped[outputs[0]] = inputs[0]
        if name == "dot_general" and on_matrices:
            sides = zip(inputs, parameters["dimension_numbers"][0], strict=True)
            summed = {(flipped.get(v, v), axes[0] ^ (v in flipped)) for v, axes in sides}
            equation = equation._replace(parameters=parameters | {"symmetric": len(summed) == 1})
        yield equation


def _inline(
    jaxpr: core.Jaxpr,
    inputs: list[Variable],
    equations: list[Equation],
    expansions: Mapping[str, Expansion],
) -> list[Variable]:
    names = dict(zip((*jaxpr.constvars, *jaxpr.invars), inputs, strict=True))

    def find(atom: core.Var | core.Literal) -> Variable:
        if isinstance(atom, core.Literal):
            return _constant(np.asarray(atom.val, kind_of(atom).dtype))
        return names[atom]

    def blocks(parameter: object) -> object:
        if type(parameter) is tuple:
            return tuple(map(blocks, parameter))
        if isinstance(parameter, core.Jaxpr | core.ClosedJaxpr):
            return flatten(parameter, expansions, closed=hasattr(parameter, "consts"))  # type: ignore[arg-type]
        return parameter

    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, [find(atom) for atom in equation.invars]
        if (body := _body(equation, expansions)) is not None:
            constants = [_constant(x) for x in getattr(body, "consts", ())]
            outputs = _inline(
                getattr(body, "jaxpr", body), constants + operands, equations, expansions
            )
        else:
            parameters = {key: blocks(value) for key, value in equation.params.items()}
            if equation.effects:
                raise Unsupported(f"the primitive {name}, which has an effect outside the step")
            outputs = [_variable(v.aval) for v in equation.outvars]
            equations.append(Equation(name, operands, outputs, parameters))
        names.update(zip(equation.outvars, outputs, strict=True))
    return [find(atom) for atom in jaxpr.outvars]


def _body(equation: core.JaxprEqn, expansions: Mapping[str, Expansion]) -> core.Jaxpr | None:
    """The jaxpr that an equation stands for, if it is a call or has an expansion."""
    name = equation.primitive.name
    if name in _CALLS:
        return equation.params[_CALLS[name]]
    is_mapped = name == "while" and equation.params["cond_jaxpr"].out_avals[0].shape
    expansion = expansions.get("mapped_while" if is_mapped else name)
    if name == "call_hi_primitive":
        expansion = equation.primitive.to_lojax
    if expansion is None:
        return None
    kinds = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in map(kind_of, equation.invars)]
    return jax.make_jaxpr(functools.partial(expansion, **equation.params))(*kinds)  # type: ignore[return-value]


def _variable(kind: jax.ShapeDtypeStruct | jax.core.AbstractValue) -> Variable:
    shape, dtype = getattr(kind, "shape", None), getattr(kind, "dtype", None)
    if shape is None or dtype is None:
        raise Unsupported(f"a value of type {kind}")
    return Variable(tuple(shape), _KEY if str(dtype) == "key<fry>" else dtype)


def _constant(value: ArrayLike) -> Variable:
    variable = _variable(jax.typeof(value))
    variable.constant = numbers(value)
    return variable
