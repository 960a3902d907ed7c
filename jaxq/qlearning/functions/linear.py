"""Linear combinations of features."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxq.core import checks
from jaxq.core.matrices import RowSpace
from jaxq.core.pytree import Function, is_traced, namespace
from jaxq.core.types import Array, Tree
from jaxq.mdps import MDP
from jaxq.qlearning.functions.base import Features, QFunction
from jaxq.qlearning.sources.environment import Environment
from jaxq.qlearning.sources.reachability import Support
from jaxq.sa.learner import abstract_key
from jaxq.sa.sample import Traits
from jaxq.sa.vector import Vector, product


class Linear(QFunction, trusted=True):
    """A linear function class: Q(x, u) = θᵀψ(x, u), for features ψ (Meyn 2023, section 3.1).

    Args:
        features: ψ as an [S, A, d] array, or as a function from an observation to [A, d]. An array
            that is mostly zeros is stored sparsely, and the time of a step then depends on the
            number of nonzero features and not on d.
    """

    claims = frozenset({"linear"})

    features: Tree  # a function, or [S, A, k] values: the k nonzeros if there are `columns`
    columns: Array | None

    def __init__(self, features: ArrayLike | Callable[[Tree], jax.Array]) -> None:
        if callable(features):
            self.features, self.columns = Function(features), None
            return
        table = checks.finite_array("features", features)
        if table.ndim != 3 or 0 in table.shape:
            raise ValueError(
                f"features must have shape [states, actions, d], not {list(table.shape)}."
            )
        self.dimension = table.shape[-1]
        self.features, self.columns = _compress(table)

    def __repr__(self) -> str:
        return f"Linear(d={self.dimension})" if self.dimension else f"Linear({self.features})"

    def bind(self, environment: Environment, mdp: MDP | None) -> Self:
        if not callable(self.features):
            if not self.shape[0]:
                raise ValueError("For a simulator, give Linear a function: observation -> [A, d].")
            if self.features.shape[:2] != self.shape:
                raise ValueError(
                    f"features are for {list(self.features.shape[:2])} states and actions, but the "
                    f"model has {list(self.shape)}; their shape must be [S, A, d]."
                )
            return self
        if mdp is not None:
            own = Linear(jax.vmap(self.features)(jnp.arange(mdp.num_states)))
            return self._replace(**vars(own)).bind(environment, mdp)
        shape = jax.eval_shape(
            lambda key: self.features(environment.init(key).observation), abstract_key()
        ).shape
        if len(shape) != 2 or shape[0] != environment.num_actions:
            raise ValueError(
                f"features(observation) must have shape [{environment.num_actions}, d], one row "
                f"for each action, not {list(shape)}."
            )
        return self._replace(dimension=shape[1])

    def traits(self, occurring: Support | None) -> Traits:
        traits = Traits(self.dimension, linear=True, rank_one=True)
        if callable(self.features):
            return traits
        scale = namespace(self).maximum((self.features**2).sum(-1).max(), 1e-30)
        if occurring is None or is_traced(self):
            return dataclasses.replace(traits, feature_scale=scale)
        return dataclasses.replace(
            traits, feature_scale=scale, whitening=lambda: self._whitening(occurring())
        )

    def values(self, theta: jax.Array, observation: Tree) -> jax.Array:
        if self.columns is None:
            return product(self._rows(observation), theta)
        columns = jnp.asarray(self.columns)[observation]
        return (jnp.asarray(theta)[columns] * self._rows(observation)).sum(-1)

    def evaluate(self, theta: jax.Array, observation: Tree, action: Array) -> tuple[Array, Vector]:
        columns = None if self.columns is None else jnp.asarray(self.columns)[observation][action]
        gradient = Vector.sparse(columns, self._rows(observation)[action])
        return gradient.dot(theta), gradient

    def pullback(self, theta: jax.Array, observation: Tree, weights: jax.Array) -> Vector:
        values = weights[:, None] * self._rows(observation)
        if self.columns is None:
            return Vector.of(values.sum(0))
        columns = jnp.asarray(self.columns)[observation]
        return Vector.sparse(columns.ravel(), values.ravel(), distinct=False)

    def table(self, theta: Array) -> Array:
        xp = namespace(self, theta)
        if self.columns is not None:
            return (xp.asarray(theta)[..., self.columns] * self.features).sum(-1)
        precision = {} if xp is np else {"precision": "highest"}
        return xp.tensordot(theta, self.features, (-1, -1), **precision)

    def takes_indices(self, are_ids: bool) -> bool:
        return not callable(self.features)

    def by_pair(self) -> Features | None:
        return None if callable(self.features) else Features(self.columns, self.features)

    def _rows(self, observation: Tree) -> jax.Array:
        if callable(self.features):
            return jnp.asarray(self.features(observation), float)
        return jnp.asarray(self.features)[observation]

    def _whitening(self, occurring: np.ndarray) -> np.ndarray:
        rows = np.asarray(self.features, np.float64)[occurring]
        if self.columns is not None:
            # Not `from_rows`, whose sums turn −0 into 0, which can flip a column of the answer.
            values, rows = rows, np.zeros((len(rows), self.dimension))
            np.put_along_axis(rows, np.asarray(self.columns)[occurring], values, axis=1)
        if not (space := RowSpace.of(rows, 1e-6)).rank:
            raise ValueError(
                "The features are zero at every pair that can occur, so there is nothing to "
                "learn. Check that they are indexed [state, action, feature]."
            )
        return space.whitening() * np.sqrt(len(rows) / space.rank)


def _compress(features: np.ndarray) -> tuple[Array, Array | None]:
    """Each row's nonzeros and their columns, where that makes a step cheaper; else no change."""
    if is_traced(features):
        return features, None
    width = max(1, int(np.count_nonzero(features, axis=-1).max()))
    if 3 * width > features.shape[-1]:
        return features, None
    columns = np.argsort(features == 0, axis=-1, kind="stable")[..., :width]
    return np.take_along_axis(features, columns, axis=-1), columns.astype(np.int32)
