"""Vectors in ℝᵈ that remember their sparsity, so that a tabular step costs O(1) and not O(d)."""

from __future__ import annotations

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxq.core.types import Array, Scalar
from jaxq.sa.weights import Point, flat, like

AT_ENTRIES = jax.lax.ScatterDimensionNumbers((), (0,), (0,))  # a number to each of some entries


class Piece(NamedTuple):
    """`value` at the entries `index` (both [] or [k]), or at all d entries if that is None."""

    index: Array | None  # type: ignore[assignment]
    value: Point
    distinct: bool = True


@dataclasses.dataclass(frozen=True, eq=False)
class Vector:
    """A sum of pieces. It lives within one step, and is never part of a state."""

    pieces: tuple[Piece, ...]

    @staticmethod
    def of(value: Point) -> Vector:
        return Vector((Piece(None, value),))

    @staticmethod
    def sparse(index: Array | None, value: Scalar, *, distinct: bool = True) -> Vector:
        return Vector((Piece(index, value, distinct),))

    @property
    def is_sparse(self) -> bool:
        return all(piece.index is not None for piece in self.pieces)

    def __add__(self, other: Vector) -> Vector:
        return Vector(self.pieces + other.pieces)

    def __mul__(self, scale: Scalar) -> Vector:
        """By a number, or entry by entry by an array [d]."""

        def scaled(piece: Piece) -> Piece:
            whole = piece.index is None or not jnp.ndim(scale)
            own = scale if whole else jnp.asarray(scale)[piece.index]
            return piece._replace(value=piece.value * own)

        return Vector(tuple(map(scaled, self.pieces)))

    def __sub__(self, other: Vector) -> Vector:
        return self + other * -1.0

    def dot(self, array: Point, axis: int = 0) -> jax.Array:
        """Contract with one axis of a vector or matrix: vᵀx, vᵀM, or Mv for `axis=1`."""
        terms = [_contract(piece, flat(array), axis) for piece in self.pieces]
        return sum(terms[1:], terms[0])

    def only_if(self, flag: jax.Array | bool) -> Vector:
        """This vector, or else 0."""
        if flag is True:
            return self
        kept = functools.partial(jax.tree.map, lambda x: jnp.where(flag, x, 0))
        return Vector(tuple(piece._replace(value=kept(piece.value)) for piece in self.pieces))

    def add_to(self, point: Point) -> Point:
        """`point` plus this vector."""
        for index, value, _ in self.pieces:
            is_dense = index is None
            point = (
                point + like(point, value) if is_dense else jnp.asarray(point).at[index].add(value)
            )
        return point

    def to_array(self, dimension: int) -> jax.Array:
        """All d entries, in a form from which `sparsity` can tell the pieces."""
        array = jnp.zeros(dimension)
        if not self.is_sparse:
            return self.add_to(array)
        for index, value, distinct in self.pieces:
            places = jnp.asarray(index)
            values = jnp.broadcast_to(jnp.asarray(value, array.dtype), places.shape)
            options = {"dimension_numbers": AT_ENTRIES, "unique_indices": distinct, "mode": "drop"}
            array = jax.lax.scatter_add(array, places[..., None], values, **options)  # type: ignore[arg-type]
        return array


def _contract(piece: Piece, array: Array, axis: int) -> jax.Array:
    if piece.index is not None:
        array, axis = jnp.moveaxis(jnp.asarray(array), axis, 0)[piece.index], 0
    if jnp.ndim(value := flat(piece.value)) == 0:
        return value * jnp.asarray(array)
    return jnp.tensordot(value, array, (0, axis), precision="highest")


def product(a: Array, b: Array) -> jax.Array:
    """a @ b in full precision: a GPU's default drops digits that 1/(1−γ) then magnifies."""
    return jnp.matmul(a, b, precision="highest")
