"""θ as a network's own pytree, and the flat view of it that matrices and results use."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxq.core.options import with_usual_options
from jaxq.core.pytree import Node, static
from jaxq.core.types import Tree

Point: TypeAlias = Any
"""A point of ℝᵈ as a run holds it: a flat array, or `Weights`."""


class Weights(Node):
    """A pytree of arrays that adds and scales as one vector."""

    tree: Tree
    shapes: tuple[tuple[int, ...], ...] = static()

    @staticmethod
    def of(tree: Tree) -> Weights:
        return Weights(tree, tuple(leaf.shape for leaf in jax.tree.leaves(tree)))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def _with(self, operation: Callable[[Tree, Tree], Tree], other: Point) -> Weights:
        if isinstance(other, Weights):
            return jax.tree.map(operation, self, other)
        return jax.tree.map(lambda leaf: operation(leaf, other), self)

    def __add__(self, other: Point) -> Weights:
        return self._with(operator.add, other)

    def __sub__(self, other: Point) -> Weights:
        return self._with(operator.sub, other)

    def __mul__(self, other: Point) -> Weights:
        return self._with(operator.mul, other)


@with_usual_options
def flat(point: Point) -> jax.Array:
    """Its arrays laid end to end, [..., d], where a `vmap` or a scan may have added axes."""
    if not isinstance(point, Weights):
        return point
    leaves = jax.tree.leaves(point)
    outer = leaves[0].shape[: leaves[0].ndim - len(point.shapes[0])]
    return jnp.concatenate([leaf.reshape(*outer, -1) for leaf in leaves], -1)


def like(model: Point, point: Point) -> Point:
    """`point` in the form that `model` has."""
    if isinstance(point, Weights) or not isinstance(model, Weights):
        return point if isinstance(model, Weights) else flat(point)
    return jax.tree.unflatten(jax.tree.structure(model), split(point, model.shapes))


def split(theta: jax.Array, shapes: Sequence[tuple[int, ...]]) -> list[jax.Array]:
    """A flat array as arrays of these shapes."""
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    pieces = jnp.split(theta, ends[:-1])
    return [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)]


def masked(point: Point, kept: np.ndarray) -> Point:
    """With 0 at each entry that is not `kept`, bool [d]."""
    leaves, structure = jax.tree.flatten(point)
    masks = np.split(kept, np.cumsum([leaf.size for leaf in leaves])[:-1])

    def each(leaf: jax.Array, mask: np.ndarray) -> jax.Array:
        if mask.all() or not mask.any():
            return leaf if mask.all() else jnp.zeros_like(leaf)
        return jnp.where(mask.reshape(leaf.shape), leaf, 0)

    return jax.tree.unflatten(structure, map(each, leaves, masks))


def bare(point: Point) -> Tree:
    """As a rule is given it."""
    return point.tree if isinstance(point, Weights) else point


def zeros_like(point: Point) -> Point:
    return jax.tree.map(jnp.zeros_like, point)
