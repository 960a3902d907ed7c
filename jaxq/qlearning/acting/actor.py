"""The training policy, with all that it reads."""

from __future__ import annotations

import dataclasses
import functools

import jax

from jaxq.core import randomness
from jaxq.core.types import Tree
from jaxq.qlearning.functions.base import QFunction
from jaxq.qlearning.policies.base import Policy, context_for
from jaxq.qlearning.sources.environment import Environment
from jaxq.qlearning.step import Move, Step
from jaxq.sa.weights import Point, flat


@dataclasses.dataclass(frozen=True)
class Actor:
    """The policy at θ = `point`, for the `n`-th transition of a run and its own `age`-th."""

    environment: Environment
    q: QFunction
    policy: Policy
    point: Point
    n: Tree
    age: Tree

    def law(self, observation: Tree, memory: Tree) -> jax.Array:
        """φ(· | x), [A], given the policy's `memory`."""
        *rows, context = self._view(observation, memory)
        return self.policy.probabilities(*rows, **context)

    def act(self, observation: Tree, word: jax.Array, memory: Tree) -> jax.Array:
        """The action that a random word draws."""
        *rows, context = self._view(observation, memory)
        return randomness.choose(self.policy.weights(*rows, **context), word)

    def at(self, point: Point) -> Actor:
        return dataclasses.replace(self, point=point)

    def step(self, move: Move) -> Step:
        """A move as a target or the policy itself is shown it."""
        law, act = (functools.partial(f, memory=move.recalled) for f in (self.law, self.act))
        theta = flat(self.point)
        return Step(move.transition, theta, move.n, self.environment, self.q, move, law, act)

    def _view(self, x: Tree, memory: Tree) -> tuple[Tree, ...]:
        context = context_for(x, flat(self.point), self.n, memory)
        return self.q.values(self.point, x), self.environment.allowed(x), context
