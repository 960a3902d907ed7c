"""Vectors in ℝᵈ that remember their sparsity, so that a tabular step costs O(1) and not O(d)."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp


class Part(NamedTuple):
    """`value` at the distinct entries `index` (both [] or [k]), or at all d entries if None."""

    index: Any
    value: Any


@dataclasses.dataclass(frozen=True)
class Vector:
    """A sum of parts. It lives within one step, and is never part of a state."""

    parts: tuple[Part, ...]

    @staticmethod
    def dense(value: Any) -> Vector:
        return Vector((Part(None, value),))

    @staticmethod
    def sparse(index: Any, value: Any) -> Vector:
        return Vector((Part(index, value),))

    def __add__(self, other: Vector) -> Vector:
        return Vector(self.parts + other.parts)

    def __sub__(self, other: Vector) -> Vector:
        return self + other * -1.0

    def __mul__(self, scalar: Any) -> Vector:
        return Vector(tuple(Part(index, value * scalar) for index, value in self.parts))

    def dot(self, array: Any, axis: int = 0) -> jax.Array:
        """Contract with one axis of a vector or matrix: vᵀx, vᵀM, or Mv for `axis=1`."""
        terms = [_contract(part, array, axis) for part in self.parts]
        return sum(terms[1:], terms[0])

    def add_to(self, array: jax.Array) -> jax.Array:
        """`array` [d] plus this vector."""
        for index, value in self.parts:
            array = array + value if index is None else jnp.asarray(array).at[index].add(value)
        return array

    def to_array(self, dimension: int) -> jax.Array:
        """All d entries."""
        return self.add_to(jnp.zeros(dimension))


def _contract(part: Part, array: Any, axis: int) -> jax.Array:
    if part.index is not None:
        array, axis = jnp.moveaxis(jnp.asarray(array), axis, 0)[part.index], 0
    if jnp.ndim(part.value) == 0:
        return part.value * array
    return jnp.tensordot(part.value, array, (0, axis), precision="highest")


def product(a: Any, b: Any) -> jax.Array:
    """a @ b in full precision: a GPU's default drops digits that 1/(1−γ) then magnifies."""
    return jnp.matmul(a, b, precision="highest")
