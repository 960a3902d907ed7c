"""Which entries of θ a rule moves, read from its jaxpr. So a rule works on plain arrays."""

from __future__ import annotations

import functools
from collections.abc import Callable

import jax
import numpy as np
from jax.extend.core import Literal, Var

from jaxq.core.types import Tree
from jaxq.sa.vector import AT_ENTRIES, Vector


def with_sparse_change(update: Callable[[], tuple[jax.Array, Tree]]) -> tuple[Vector, Tree]:
    """Call `update`, whose change [d] stays in pieces if it only adds and scales such pieces.

    The dense arrays are then dead code, which both engines drop.
    """
    closed, shapes = jax.make_jaxpr(update, return_shape=True)()
    jaxpr = closed.jaxpr
    makers = {made: equation for equation in jaxpr.eqns for made in equation.outvars}
    read = [x for equation in jaxpr.eqns for x in equation.invars if not isinstance(x, Literal)]
    opened = jaxpr.replace(outvars=[*jaxpr.outvars, *read])
    computed = jax.core.eval_jaxpr(opened, closed.consts)
    values = dict(zip(read, computed[len(jaxpr.outvars) :], strict=True))

    def value(atom: Var | Literal) -> Tree:
        return atom.val if isinstance(atom, Literal) else values[atom]

    def pieces(atom: Var | Literal) -> Vector | None:
        return None if isinstance(atom, Literal) or atom not in makers else made_by(atom)

    @functools.cache
    def made_by(variable: Var) -> Vector | None:
        equation = makers[variable]
        inputs, options = equation.invars, equation.params
        if getattr(variable.aval, "shape", None) != shapes[0].shape:
            return None
        match equation.primitive.name, *map(pieces, inputs):
            case "broadcast_in_dim", _ if isinstance(inputs[0], Literal) and not np.any(
                value(inputs[0])
            ):
                return Vector(())
            case "scatter-add", Vector() as base, _, _ if (
                options["dimension_numbers"] == AT_ENTRIES
                and options["mode"] != jax.lax.GatherScatterMode.CLIP
            ):
                index, added = value(inputs[1])[..., 0], value(inputs[2])
                distinct = options["unique_indices"] or not index.ndim
                return base + Vector.sparse(index, added, distinct=distinct)
            case "add", Vector() as one, Vector() as other:
                return one + other
            case "sub", Vector() as one, Vector() as other:
                return one - other
            case "neg", Vector() as vector:
                return vector * -1.0
            case "mul", Vector() as vector, _:
                return vector * value(inputs[1])
            case "mul", _, Vector() as vector:
                return vector * value(inputs[0])
            case "div", Vector() as vector, _:
                return vector * (1 / value(inputs[1]))
        return None

    change, state = jax.tree.unflatten(jax.tree.structure(shapes), computed[: len(jaxpr.outvars)])
    return pieces(jaxpr.outvars[0]) or Vector.of(change), state
