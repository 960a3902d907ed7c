"""Several estimates of Q from one class, with their θ end to end."""

from __future__ import annotations

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jaxq.core import randomness
from jaxq.core.types import Array, Key, Tree
from jaxq.qlearning.functions.base import QFunction
from jaxq.qlearning.sources.environment import Transition
from jaxq.qlearning.sources.reachability import Support
from jaxq.sa.sample import Traits
from jaxq.sa.vector import Piece, Vector
from jaxq.sa.weights import Point, Weights, bare, flat, like


class Ensemble(QFunction, trusted=True):
    """Q is the mean of the estimates."""

    single: QFunction

    @staticmethod
    def of(single: QFunction, count: int) -> QFunction:
        whole = Ensemble(single, dimension=count * single.dimension, shape=single.shape)
        return single if count == 1 else whole

    @property
    def count(self) -> int:
        return self.dimension // self.single.dimension

    def __repr__(self) -> str:
        return repr(self.single)

    def member(self, index: Array | int) -> Member:
        return Member(self.single, index, dimension=self.dimension, shape=self.shape)

    def traits(self, occurring: Support | None) -> Traits:
        traits, count = self.single.traits(occurring), self.count
        whitening, recurrent, arranged = traits.whitening, traits.recurrent, traits.arranged

        def each_arranged(theta: jax.Array) -> Weights:
            return Weights.of([bare(arranged(own)) for own in jnp.split(theta, count)])  # type: ignore[misc]

        return dataclasses.replace(
            traits,
            dimension=self.dimension,
            whitening=None if whitening is None else lambda: np.kron(np.eye(count), whitening()),
            recurrent=None if recurrent is None else lambda: np.tile(recurrent(), count),
            arranged=arranged and each_arranged,
        )

    def init(self, key: Key) -> jax.Array:
        keys = (randomness.subkey(key, index) for index in range(self.count))
        return jnp.concatenate([self.single.init(own) for own in keys])

    def values(self, theta: jax.Array, observation: Tree) -> jax.Array:
        rows = [self.member(index).values(theta, observation) for index in range(self.count)]
        return sum(rows[1:], rows[0]) / self.count

    def table(self, theta: Array) -> Array:
        return self.single.table(theta.reshape(*theta.shape[:-1], self.count, -1)).mean(-3)

    def adapted(self, theta: Point, seen: Transition) -> Point:
        each = [self.single.adapted(own, seen) for own in jnp.split(flat(theta), self.count)]
        return like(theta, jnp.concatenate(each))

    def learned(self) -> np.ndarray | None:
        return None if (mask := self.single.learned()) is None else np.tile(mask, self.count)


class Member(QFunction, trusted=True):
    """One estimate, as a function of the whole θ."""

    single: QFunction
    index: Array | int

    def traits(self, occurring: Support | None) -> Traits:
        return self.single.traits(occurring)

    def values(self, theta: jax.Array, observation: Tree) -> jax.Array:
        actions = jnp.arange(self.shape[1], dtype=jnp.int32)
        return jax.vmap(lambda u: jnp.asarray(self.evaluate(theta, observation, u)[0]))(actions)

    def evaluate(self, theta: jax.Array, observation: Tree, action: Array) -> tuple[Array, Vector]:
        value, gradient = self.single.evaluate(self._own(theta), observation, action)
        gradient = self._placed(gradient)
        # The first leaves the estimate's share of θ unread, so that a tabular step stays O(1).
        return gradient.dot(theta) if self.single.by_pair() else value, gradient

    def pullback(self, theta: jax.Array, observation: Tree, weights: jax.Array) -> Vector:
        return self._placed(self.single.pullback(self._own(theta), observation, weights))

    def _own(self, theta: jax.Array) -> jax.Array:
        return jax.lax.select_n(self.index, *flat(theta).reshape(-1, self.single.dimension))

    def _placed(self, vector: Vector) -> Vector:
        size = self.single.dimension

        def place(piece: Piece) -> Piece:
            if piece.index is not None:
                return piece._replace(index=piece.index + self.index * size)
            shares = [piece.value * (self.index == k) for k in range(self.dimension // size)]
            return Piece(None, jnp.concatenate(shares))

        return Vector(tuple(map(place, vector.pieces)))
