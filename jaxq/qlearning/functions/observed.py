"""A class over numbers, used where states are counted: each index stands for its numbers."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from jaxq.core.types import Array, Key, Tree
from jaxq.qlearning.functions.base import QFunction
from jaxq.qlearning.sources.environment import Transition
from jaxq.qlearning.sources.reachability import Support
from jaxq.sa.sample import Traits
from jaxq.sa.vector import Vector
from jaxq.sa.weights import Point


class Observed(QFunction, trusted=True):
    """Q(x, ·) is `inner`'s at `observations`[x]."""

    inner: QFunction
    observations: Array

    def __repr__(self) -> str:
        return repr(self.inner)

    def traits(self, occurring: Support | None) -> Traits:
        return self.inner.traits(None)

    def init(self, key: Key) -> jax.Array:
        return self.inner.init(key)

    def adapted(self, theta: Point, seen: Transition) -> Point:
        return self.inner.adapted(theta, seen._replace(observation=self._numbers(seen.observation)))

    def learned(self) -> np.ndarray | None:
        return self.inner.learned()

    def values(self, theta: jax.Array, observation: Tree) -> jax.Array:
        return self.inner.values(theta, self._numbers(observation))

    def evaluate(self, theta: jax.Array, observation: Tree, action: Array) -> tuple[Array, Vector]:
        return self.inner.evaluate(theta, self._numbers(observation), action)

    def pullback(self, theta: jax.Array, observation: Tree, weights: jax.Array) -> Vector:
        return self.inner.pullback(theta, self._numbers(observation), weights)

    def _numbers(self, state: Tree) -> jax.Array:
        return jnp.asarray(self.observations)[state]
