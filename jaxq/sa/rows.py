"""A matrix J [B, d] with one gradient in each row, held so that it is never formed.

A dense layer's share of one gradient is an outer product, of the layer's input and the slope at its
output. So JJᵀ = Σ (XXᵀ) ∘ (GGᵀ) over the layers. Those products are found in the gradient's jaxpr,
whatever library built the network, and any other array is kept whole.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxq.core.pytree import Node, static
from jaxq.core.types import Tree
from jaxq.sa.opened import Atom, Opened
from jaxq.sa.vector import Vector, product
from jaxq.sa.weights import Point, Weights, flat, like

Term = tuple[jax.Array, ...]  # two for an outer product, or one for a whole array


class Gradients(Node):
    """J, for points like `model`. One row is built at a time, and `vmap` stacks them."""

    def gram(self, other: Gradients, model: Point) -> jax.Array:
        """J·otherᵀ, [B, B]."""
        return product(self.dense(model), other.dense(model).T)

    def combined(self, weights: jax.Array, model: Point) -> Vector:
        """Jᵀ·weights."""
        raise NotImplementedError

    def times(self, v: jax.Array, model: Point) -> jax.Array:
        """Jv, [B], for a flat v."""
        raise NotImplementedError

    def sizes(self, model: Point) -> jax.Array:
        """The square length of each row, [B]."""
        alone = jax.tree.map(lambda x: x[:, None], self)
        return jax.vmap(lambda row: row.gram(row, model)[0, 0])(alone)

    def dense(self, model: Point) -> jax.Array:
        """J itself."""
        return jax.vmap(lambda row: _alone(row, model).to_array(model.size))(self)


def _alone(row: Gradients, model: Point) -> Vector:
    return jax.tree.map(lambda x: x[None], row).combined(jnp.ones(1), model)


class Scattered(Gradients):
    """Of a table or sparse features: `values` at the `entries`, both [B, k]."""

    entries: jax.Array
    values: jax.Array

    def gram(self, other: Gradients, model: Point) -> jax.Array:
        if (
            not isinstance(other, Scattered)
            or self.entries[0].size * other.entries[0].size > model.size
        ):
            return super().gram(other, model)
        meets = self.entries[:, :, None, None] == other.entries
        return (jnp.where(meets, other.values, 0) * self.values[:, :, None, None]).sum((1, 3))

    def combined(self, weights: jax.Array, model: Point) -> Vector:
        values = weights[:, None] * self.values
        return Vector.sparse(self.entries.ravel(), values.ravel(), distinct=False)

    def times(self, v: jax.Array, model: Point) -> jax.Array:
        return (v[self.entries] * self.values).sum(1)


class Layered(Gradients):
    """For each array of θ, a sum of `terms`. Each names one or two of the `arrays`, all [B, ·].

    A bias and its layer's weights share a factor, whose product with itself is computed once.
    """

    arrays: list[jax.Array]
    terms: tuple[tuple[tuple[int, ...], ...], ...] = static()
    is_flat: bool = static()

    def gram(self, other: Gradients, model: Point) -> jax.Array:
        if not isinstance(other, Layered) or self.is_flat != other.is_flat:
            return super().gram(other, model)
        leaves = zip(self.terms, other.terms, strict=True)
        pairs = [(one, two) for ours, theirs in leaves for one in ours for two in theirs]
        if any(len(one) != len(two) for one, two in pairs):
            return super().gram(other, model)
        inner = functools.cache(lambda i, j: product(self.arrays[i], other.arrays[j].T))
        return sum(functools.reduce(jnp.multiply, map(inner, *pair)) for pair in pairs)  # type: ignore[return-value]

    def combined(self, weights: jax.Array, model: Point) -> Vector:
        def total(first: int, *second: int) -> jax.Array:
            if not second:
                return product(weights, self.arrays[first])
            return product(self.arrays[first].T, weights[:, None] * self.arrays[second[0]])

        def leaf(array: jax.Array, terms: tuple[tuple[int, ...], ...]) -> jax.Array:
            return sum((total(*term).reshape(array.shape) for term in terms), jnp.zeros_like(array))

        leaves, structure = jax.tree.flatten(flat(model) if self.is_flat else model)
        return Vector.of(jax.tree.unflatten(structure, map(leaf, leaves, self.terms)))

    def times(self, v: jax.Array, model: Point) -> jax.Array:
        def each(array: jax.Array, first: int, *second: int) -> jax.Array:
            if not second:
                return product(self.arrays[first], array.ravel())
            return (product(self.arrays[first], array) * self.arrays[second[0]]).sum(1)

        leaves = zip(
            jax.tree.leaves(v if self.is_flat else like(model, v)), self.terms, strict=True
        )
        return sum(each(array, *term) for array, terms in leaves for term in terms)  # type: ignore[return-value]


def row_of(compute: Callable[[], tuple[Vector, Tree]], model: Point) -> tuple[Gradients, Tree]:
    """The vector that `compute` returns, as one row; and whatever else it returns."""
    found: list[Vector] = []

    def arrays() -> Tree:
        vector, rest = compute()
        found.append(vector)
        if vector.is_sparse:
            pairs = [jnp.broadcast_arrays(*map(jnp.asarray, x[:2])) for x in vector.pieces]  # type: ignore[arg-type]
            entries, values = (jnp.concatenate([x[k].ravel() for x in pairs]) for k in (0, 1))
            return [entries, values.astype(float)], rest
        if all(isinstance(piece.value, Weights) for piece in vector.pieces):
            return [piece.value for piece in vector.pieces], rest
        return [vector.to_array(model.size)], rest

    opened = Opened(arrays)
    pieces, rest = opened.results
    if found[0].is_sparse:
        return Scattered(*pieces), rest
    count, held = len(jax.tree.leaves(pieces[0])), dict[int, tuple[int, jax.Array]]()

    def place(array: jax.Array) -> int:
        return held.setdefault(id(array), (len(held), array))[0]

    atoms = opened.atoms[: count * len(pieces)]
    sums = (
        [x for atom in atoms[leaf::count] for x in _factors(opened, atom)] for leaf in range(count)
    )
    terms = tuple(tuple(tuple(map(place, factors)) for factors in each) for each in sums)
    factors = [jnp.ravel(array) for _, array in held.values()]
    return Layered(factors, terms, not isinstance(pieces[0], Weights)), rest


def _factors(opened: Opened, atom: Atom) -> list[Term]:
    """An array as a sum of outer products, or else as itself."""
    whole: list[Term] = [(opened.value(atom),)]
    if opened.is_zeros(atom):
        return []
    if (equation := opened.maker(atom)) is None:
        return whole
    inputs, name = equation.invars, equation.primitive.name
    shapes, shape = [jnp.shape(opened.value(x)) for x in inputs], jnp.shape(whole[0][0])
    if name == "dot_general" and len(shape) == 2 and shapes == [shape[:1], shape[1:]]:
        return [(opened.value(inputs[0]), opened.value(inputs[1]))]
    if name == "reshape" and len(shape) == 1 and shapes[0] == shape:
        return _factors(opened, inputs[0])
    scales = name == "mul" and shapes == [shape, ()]
    if name not in ("transpose", "add_any") and not scales:
        return whole
    terms = [term for x in inputs[: 2 - scales] for term in _factors(opened, x)]
    if any(len(term) != 2 for term in terms):
        return whole
    if scales:
        return [(left, right * opened.value(inputs[1])) for left, right in terms]
    return [term[::-1] for term in terms] if equation.params.get("permutation") == (1, 0) else terms
