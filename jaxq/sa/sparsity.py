"""Which entries of θ a rule moves, read from its jaxpr. So a rule works on plain arrays."""

from __future__ import annotations

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

from jaxq.core.types import Tree
from jaxq.sa.opened import Atom, Opened
from jaxq.sa.vector import AT_ENTRIES, Vector


def with_sparse_change(update: Callable[[], tuple[jax.Array, Tree]]) -> tuple[Vector, Tree]:
    """Call `update`, whose change [d] stays in pieces if it only adds and scales such pieces."""
    opened = Opened(update)
    (change, state), value = opened.results, opened.value

    def pieces(atom: Atom) -> Vector | None:
        is_whole = not isinstance(atom, Literal) and jnp.shape(value(atom)) == change.shape
        return made_by(atom) if is_whole else None  # type: ignore[arg-type]

    @functools.cache
    def made_by(atom: Atom) -> Vector | None:
        if opened.is_zeros(atom):
            return Vector(())
        if (equation := opened.maker(atom)) is None:
            return None
        inputs, options = equation.invars, equation.params
        match equation.primitive.name, *map(pieces, inputs):
            case "scatter-add", Vector() as base, _, _ if _is_plain(options):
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

    return pieces(opened.atoms[0]) or Vector.of(change), state


def _is_plain(scatter: dict[str, Tree]) -> bool:
    clips = scatter["mode"] == jax.lax.GatherScatterMode.CLIP
    return scatter["dimension_numbers"] == AT_ENTRIES and not clips
