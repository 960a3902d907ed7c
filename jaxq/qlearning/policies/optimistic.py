"""The built-in policies: a fixed law, and mixtures of one with a preference for small Q."""

from __future__ import annotations

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxq.core import checks
from jaxq.core.pytree import is_traced
from jaxq.core.types import Array, Scalar, Tree
from jaxq.mdps import MDP
from jaxq.qlearning.policies.base import Policy
from jaxq.qlearning.sources.environment import Environment
from jaxq.sa.schedules import Constant, Schedule, ScheduleLike, as_schedule


class Exploring(Policy):
    """A policy with a law for exploring: `explore` is [A], [S, A], or None for uniform."""

    explore: Array | None

    def bind(self, environment: Environment, mdp: MDP | None) -> Self:
        if self.explore is None:
            return self
        states, actions = mdp.num_states if mdp else environment.num_states, environment.num_actions
        shapes = [(actions,), *[(states, actions)] * bool(states)]
        if self.explore.shape not in shapes:
            raise ValueError(
                f"The action probabilities have shape {list(self.explore.shape)}, but this problem "
                f"needs {' or '.join(str(list(shape)) for shape in shapes)}."
            )
        if mdp is not None and not is_traced(self.explore, mdp.allowed):
            stuck = np.flatnonzero((self.explore * mdp.allowed).sum(-1) == 0)
            if len(stuck):
                raise ValueError(
                    f"The action probabilities give nothing to any action allowed in state "
                    f"{stuck[0]}. Give them state by state, with shape [S, A]."
                )
        return self

    def _exploration(self, allowed: Array, context: dict[str, Tree]) -> jax.Array:
        weights = jnp.asarray(1.0 if self.explore is None else self.explore)
        weights = weights[context.get("observation", 0)] if weights.ndim == 2 else weights
        return jnp.where(allowed, weights, 0.0)


class Oblivious(Exploring, trusted=True):
    """A training policy that draws actions with fixed probabilities, whatever has been learned.

    Args:
        probabilities: [A] or [S, A], restricted to the allowed actions. The default is uniform.
    """

    claims = frozenset({"oblivious"})

    def __init__(self, probabilities: ArrayLike | None = None) -> None:
        self.explore = checks.optional(checks.probabilities, "probabilities", probabilities)

    def probabilities(self, q_values: jax.Array, allowed: jax.Array, **context: Tree) -> jax.Array:
        return _normalize(self._exploration(jnp.asarray(allowed), context))

    def weights(self, q_values: jax.Array, allowed: jax.Array, **context: Tree) -> jax.Array:
        return self._exploration(allowed, context)

    def support(self) -> Array | None:
        return None if self.explore is None else self.explore > 0

    def exploration(self, n: jax.Array) -> Scalar:
        return 1.0

    def with_epsilon(self, epsilon: float) -> Policy:
        return EpsilonGreedy(epsilon)._replace(explore=self.explore)


class Optimistic(Exploring):
    """φ(u | x) = (1 − ε)·φ₀(u | x) + ε·explore(u), where φ₀ favours small Q."""

    epsilon: Schedule

    def __init__(self, epsilon: ScheduleLike, *, explore: ArrayLike | None = None) -> None:
        self.epsilon = as_schedule("epsilon", epsilon, high=1)
        self.explore = checks.optional(checks.probabilities, "explore", explore)

    def _preference(self, q_values: jax.Array, least: jax.Array, theta: Tree) -> jax.Array:
        """φ₀ up to a factor. XLA may fuse a product into Q − `least`, which then misses 0."""
        raise NotImplementedError

    def probabilities(self, q_values: jax.Array, allowed: jax.Array, **context: Tree) -> jax.Array:
        q_values, allowed = jnp.asarray(q_values, float), jnp.asarray(allowed)
        least = jax.lax.stop_gradient(jnp.where(allowed, q_values, jnp.inf).min())
        liking = self._preference(jnp.where(allowed, q_values, least), least, context.get("theta"))
        greedy = _normalize(jnp.where(allowed, liking, 0.0))
        epsilon = Optimistic.exploration(self, context.get("n", 1))
        return (1 - epsilon) * greedy + epsilon * _normalize(self._exploration(allowed, context))

    def exploration(self, n: jax.Array) -> Scalar:
        return jnp.clip(self.epsilon(n), 0, 1)

    def with_epsilon(self, epsilon: float) -> Policy:
        return self._replace(epsilon=Constant(epsilon))


class EpsilonGreedy(Optimistic, trusted=True):
    """A training policy that explores with probability ε, and otherwise takes the greedy action.

    The greedy action has the least Q(x, ·), and ties are broken at random.

    Args:
        epsilon: a number in [0, 1], a `PowerLaw` or an Optax schedule.
        explore: each action's probability when exploring, [A] or [S, A]. The default is uniform.
    """

    claims = frozenset({"piecewise constant", "greedy at infinity"})

    def _preference(self, q_values: jax.Array, least: jax.Array, theta: Tree) -> jax.Array:
        return (q_values <= least).astype(float)


class Gibbs(Optimistic, trusted=True):
    """A softmax training policy, which draws action u in proportion to exp(−κ·Q(x, u)).

    With probability ε it explores instead, as `EpsilonGreedy` does.

    Args:
        epsilon: a number in [0, 1], a `PowerLaw` or an Optax schedule.
        kappa: the inverse temperature κ ≥ 0. The larger it is, the greedier the policy.
        explore: each action's probability when exploring, [A] or [S, A]. The default is uniform.
    """

    claims = frozenset({"greedy at infinity"})

    kappa: Scalar

    def __init__(
        self, epsilon: ScheduleLike, *, kappa: Scalar, explore: ArrayLike | None = None
    ) -> None:
        super().__init__(epsilon, explore=explore)
        self.kappa = checks.number("kappa", kappa, 0, float(np.finfo(np.float32).max))

    def _inverse_temperature(self, theta: jax.Array | None) -> Scalar:
        return self.kappa

    def _preference(self, q_values: jax.Array, least: jax.Array, theta: Tree) -> jax.Array:
        kappa, gaps = self._inverse_temperature(theta), q_values - least
        gaps -= jax.lax.stop_gradient(jnp.where(q_values <= least, gaps, 0))
        # Where the weight underflows anyway, cut the derivative too: it would be 0·∞.
        negligible = kappa * gaps > 1000
        return jnp.where(negligible, 0, jnp.exp(-kappa * jnp.where(negligible, 0, gaps)))


class TamedGibbs(Gibbs, trusted=True):
    """A softmax training policy that grows no greedier as θ grows, which can keep θ bounded.

    It is `Gibbs` with the inverse temperature κ = κ₀/‖θ‖ once ‖θ‖ ≥ 1, so scaling up a large θ
    leaves the policy unchanged. For ε < (1−γ)²/((1−γ)² + γ²) and a large κ₀, linear Q-learning then
    stays bounded (Meyn 2023, section 6.2). Below ‖θ‖ = 1, κ/κ₀ is the Taylor polynomial
    1 − (s−1)/2 + 3(s−1)²/8 in s = ‖θ‖².

    Args:
        epsilon: a number in [0, 1], a `PowerLaw` or an Optax schedule.
        kappa: κ₀. It has to be large: about 1000 on Baird's star.
        explore: each action's probability when exploring, [A] or [S, A]. The default is uniform.
    """

    @property
    def claims(self) -> frozenset[str]:  # type: ignore[override]
        return frozenset({"tamed"} if is_traced(self.kappa) or self.kappa > 0 else ())

    def _inverse_temperature(self, theta: jax.Array | None) -> Scalar:
        if theta is None:
            raise TypeError("TamedGibbs depends on ‖θ‖: pass theta=.")
        # Dividing by the largest entry keeps ‖θ‖² from overflowing. It is 1 wherever ‖θ‖ < 1.
        unit = jax.lax.stop_gradient(jnp.maximum(jnp.max(jnp.abs(theta)), 1))
        s = jnp.sum((theta / unit) ** 2)
        small = 1 - (s - 1) / 2 + 3 * (s - 1) ** 2 / 8
        return self.kappa * jnp.where(s < 1, small, jax.lax.rsqrt(jnp.where(s < 1, 1, s))) / unit


def _normalize(weights: jax.Array) -> jax.Array:
    return weights / weights.sum()
