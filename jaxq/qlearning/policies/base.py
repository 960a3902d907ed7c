"""What a training policy is (Meyn 2023, section 2.3)."""

from __future__ import annotations

from collections.abc import Callable
from typing import Self

import jax

from jaxq.core.part import Kind, Part, missing
from jaxq.core.types import Array, Scalar, Tree
from jaxq.mdps import MDP
from jaxq.qlearning.sources.environment import Environment
from jaxq.qlearning.step import Step

_KIND = Kind(
    behaviour=("probabilities", "observe"),
    derived=("claims", "weights", "support", "exploration"),
    claims=("oblivious", "piecewise constant", "greedy at infinity", "tamed"),
)


class PolicyHints:
    """The rarer members of a `Policy`, for a quicker draw and for the theory."""

    probabilities: Callable[..., jax.Array]

    def weights(self, q_values: jax.Array, allowed: jax.Array, **context: Tree) -> jax.Array:
        """`probabilities` up to a factor, which is all that a draw needs."""
        return self.probabilities(q_values, allowed, **context)

    def support(self) -> Array | None:
        """Which actions can ever be drawn, [A] or [S, A]; None if any allowed one can."""
        return None

    def exploration(self, n: jax.Array) -> Scalar | None:
        """ε, the chance at step n of a draw that ignores θ; None if there is no such thing."""
        return None

    def with_epsilon(self, epsilon: float) -> Policy:
        """The same policy at another ε."""
        raise ValueError(
            f"The policy {type(self).__name__} has no ε to vary. Give it the methods "
            "exploration(self, n) and with_epsilon(self, epsilon)."
        )


class Policy(PolicyHints, Part, kind=_KIND):
    """The base class of training policies, which give the probability of each action.

    To write one, list its numbers as fields and define `probabilities`. A policy that remembers its
    past also defines `init` and `observe`, and each of several actors has its own memory.

    `q_learning` tries it on only a few rows of Q-values. If its probabilities later stop summing to
    1, as they can when weights underflow, that run is marked diverged.

    Attributes:
        claims: a set of properties that the theory may assume. "oblivious" says that the
            probabilities do not depend on θ. "piecewise constant" says that they depend on θ only
            through the arg min of Q(x, ·), with ties split evenly. "greedy at infinity" says the
            same of their limit as θ is scaled up. "tamed" says that this is `TamedGibbs`, the
            policy of Meyn's stability theorem, with κ₀ as its `kappa`. Without one of the first
            two, the theory takes the probabilities to be smooth in θ.
    """

    def probabilities(self, q_values: jax.Array, allowed: jax.Array, **context: Tree) -> jax.Array:
        """Each action's probability, from Q(x, ·) in costs and which actions are allowed: all [A].

        `context` holds `observation`, `theta` and the step `n`, and `memory` if there is one.
        """
        raise missing(self, "probabilities(self, q_values, allowed, **context)")

    def init(self, shape: tuple[int, int]) -> Tree:
        """Its memory at the start of a run. `shape` is (S, A); S is 0 if states are not listed."""
        return None

    def observe(self, step: Step, memory: Tree) -> Tree:
        """Its memory after `step.transition`, in the same shapes."""
        return memory

    def bind(self, environment: Environment, mdp: MDP | None) -> Self:
        """A copy with its defaults set for a problem. `mdp` is None for a simulator."""
        return self


def has_memory(policy: Policy) -> bool:
    """Whether its probabilities can change while θ stays fixed."""
    return type(policy).init is not Policy.init


def context_for(observation: Tree, theta: Tree, n: Scalar, memory: Tree) -> dict[str, Tree]:
    """The keywords of `probabilities`. A policy with no memory need not accept one."""
    context = {"observation": observation, "theta": theta, "n": n}
    return context if memory is None else context | {"memory": memory}
