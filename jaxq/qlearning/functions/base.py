"""What a function class is. Only `values` is required: the rest follows by differentiation."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxq.core.part import Kind, Part, is_trusted, missing
from jaxq.core.pytree import namespace, static
from jaxq.core.types import Array, Key, Scalar, Tree
from jaxq.mdps import MDP
from jaxq.qlearning.sources.environment import Environment, Transition
from jaxq.qlearning.sources.reachability import Support
from jaxq.sa.learner import Start, abstract_key, shape_of
from jaxq.sa.sample import Traits
from jaxq.sa.vector import Vector
from jaxq.sa.weights import Point


class Features(NamedTuple):
    """ψ(x, u) as `values` [S, A, k] at the entries `columns` [S, A, k], or at all d if None."""

    columns: Array | None
    values: Array


_KIND = Kind(
    behaviour=("values",),
    derived=("claims", "traits", "evaluate", "pullback", "table", "by_pair"),
    claims=("linear",),
)


class QFunctionHints(Part, kind=_KIND):
    """The rarer members of a `QFunction`: facts for a rule's defaults, and quicker ways to read."""

    dimension: int = static(default=0, repr=False, kw_only=True)
    shape: tuple[int, int] = static(default=(0, 0), repr=False, kw_only=True)

    def values(self, theta: jax.Array, observation: Tree) -> jax.Array:
        raise missing(self, "values(self, theta, observation)")

    def traits(self, occurring: Support | None) -> Traits:
        """The facts about this class that a rule may use, such as whether it is a table.

        `occurring` computes which pairs can occur, where that is known.
        """
        return Traits(self.dimension, linear="linear" in self.claims, rank_one=True)

    def evaluate(self, theta: jax.Array, observation: Tree, action: Array) -> tuple[Array, Vector]:
        """Q(x, u) and its gradient."""
        value, gradient = jax.value_and_grad(lambda at: self.values(at, observation)[action])(theta)
        return value, Vector.of(gradient)

    def pullback(self, theta: jax.Array, observation: Tree, weights: jax.Array) -> Vector:
        """The gradient in θ of a weighted sum over the actions: Σᵤ weights(u)·∇Q(x, u)."""
        return Vector.of(jax.vjp(lambda at: self.values(at, observation), theta)[1](weights)[0])

    def table(self, theta: Array) -> Array:
        """Q at every pair of a finite MDP, from [..., d] to [..., S, A]."""
        # A user's code may read a global that has changed since it was compiled.
        tabulate = jax.jit(_tabulate) if is_trusted(self) else _tabulate
        return namespace(self, theta).asarray(tabulate(self, theta))

    def takes_indices(self, are_ids: bool) -> bool:
        """Whether it wants a log's states as indices, where they are ids or other numbers."""
        return are_ids

    def for_costs(self, size: Callable[[], Scalar]) -> Self:
        """A copy scaled for Q-values of about `size()`. It is called before `bind`."""
        return self

    def by_pair(self) -> Features | None:
        """The features of a linear class on a finite MDP, if it has them at hand."""
        return None

    def adapted(self, theta: Point, seen: Transition) -> Point:
        """If its traits say that it adapts, θ after some new transitions, along a first axis."""
        return theta

    def learned(self) -> np.ndarray | None:
        """Which entries of θ may move, bool [d]; None if all may."""
        return None


class QFunction(QFunctionHints, kind=_KIND):
    """The base class of function classes, which say how Q(x, u) depends on the parameters θ.

    To write one, list its numbers as fields and define `values`. θ is one flat array [d]. Its
    length is that of the learner's `theta0`, or of what `init` returns.

    Attributes:
        dimension: d, once the learner is built.
        shape: (S, A), once the learner is built. S is 0 for a simulator.
        claims: {"linear"} if Q is linear in θ, which lets the theory list every equilibrium.
    """

    def values(self, theta: jax.Array, observation: Tree) -> jax.Array:
        """Q(x, ·) in costs, [A]. The entries of forbidden actions are finite and mean nothing."""
        return super().values(theta, observation)

    def init(self, key: Key) -> jax.Array:
        """The default θ₀, [d]."""
        return jnp.zeros(self.dimension)

    def bind(self, environment: Environment, mdp: MDP | None) -> Self:
        """A copy with its sizes and defaults set for a problem. `mdp` is None for a simulator."""
        return self


def _tabulate(q: QFunctionHints, theta: Array) -> jax.Array:
    states = jnp.arange(q.shape[0])
    return jnp.vectorize(
        lambda theta: jax.vmap(q.values, (None, 0))(theta, states), signature="(d)->(s,a)"
    )(theta)


def sized(q: QFunction, environment: Environment, mdp: MDP | None, theta0: Start) -> QFunction:
    """The class bound to a problem, with its `shape` and `dimension`."""
    states = environment.num_states if mdp is None else mdp.num_states
    q = q._replace(shape=(states, environment.num_actions)).bind(environment, mdp)
    if q.dimension:
        return q
    shape = jax.eval_shape(q.init, abstract_key()).shape
    shape = shape_of(theta0) if shape == (0,) and theta0 is not None else shape
    if len(shape) != 1 or shape == (0,):
        raise ValueError(
            f"{type(q).__name__} needs a flat θ of known length. Pass theta0= of shape [d], or "
            "give it init(self, key), which returns one."
        )
    return q._replace(dimension=shape[0])
