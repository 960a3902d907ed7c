"""One number for each pair."""

from __future__ import annotations

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxq.core.pytree import derived, namespace
from jaxq.core.types import Array, Tree
from jaxq.mdps import MDP
from jaxq.qlearning.functions.base import Features, QFunction
from jaxq.qlearning.sources.environment import Environment
from jaxq.qlearning.sources.reachability import Support
from jaxq.sa.sample import Traits
from jaxq.sa.vector import Vector


class Tabular(QFunction, trusted=True):
    """A table of Q, with one entry of θ for each allowed pair, ordered by state, then action."""

    claims = frozenset({"linear"})

    entries: Array | None = derived()  # [S, A], or None if it is just x·A + u

    def __init__(self) -> None:
        self.entries = None

    def bind(self, environment: Environment, mdp: MDP | None) -> Self:
        if mdp is None and not self.shape[0]:
            raise ValueError(
                "A table needs a finite MDP, or states that can be listed. For measurements, as "
                "from a simulator, use q=jaxq.TileCoding(low, high), Linear or MLP."
            )
        if mdp is None:
            return self._replace(dimension=self.shape[0] * self.shape[1])
        shape, entries = (mdp.num_states, mdp.num_actions), None
        if mdp.num_pairs < shape[0] * shape[1]:
            counted = mdp.allowed.reshape(-1).cumsum().reshape(shape) - 1
            entries = namespace(counted).where(mdp.allowed, counted, -1).astype(np.int32)
            # A forbidden pair borrows an entry of its state, so that every read is in bounds.
            entries = namespace(counted).where(mdp.allowed, entries, entries.max(1, keepdims=True))
        return self._replace(dimension=mdp.num_pairs, entries=entries, shape=shape)

    def traits(self, occurring: Support | None) -> Traits:
        traits = Traits(self.dimension, tabular=True, linear=True, rank_one=True)
        if occurring is None:
            return traits
        allowed = occurring.mdp.allowed
        return dataclasses.replace(traits, recurrent=lambda: occurring.recurrent()[allowed])

    def values(self, theta: jax.Array, observation: Tree) -> jax.Array:
        if self.entries is None:
            return jnp.reshape(theta, self.shape)[observation]
        return jnp.asarray(theta)[jnp.asarray(self.entries)[observation]]

    def evaluate(self, theta: jax.Array, observation: Tree, action: Array) -> tuple[Array, Vector]:
        gradient = Vector.sparse(self._entry(observation, action), 1.0)
        return gradient.dot(theta), gradient

    def pullback(self, theta: jax.Array, observation: Tree, weights: jax.Array) -> Vector:
        entries = self._entry(observation, jnp.arange(self.shape[1], dtype=jnp.int32))
        return Vector.sparse(entries, weights, distinct=self.entries is None)

    def table(self, theta: Array) -> Array:
        if self.entries is None:
            return theta.reshape(*theta.shape[:-1], *self.shape)
        return namespace(self, theta).asarray(theta)[..., self.entries]

    def takes_indices(self, are_ids: bool) -> bool:
        return True

    def by_pair(self) -> Features:
        entries = self.table(np.arange(self.dimension))[..., None]
        return Features(entries, np.ones(entries.shape))

    def _entry(self, observation: Tree, action: Array) -> jax.Array:
        if self.entries is None:
            return observation * self.shape[1] + action
        return jnp.asarray(self.entries)[observation, action]
