"""A target network with truncation: bootstrap from an old, bounded copy of Q."""

from __future__ import annotations

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxq.core import checks
from jaxq.core.pytree import is_traced, namespace
from jaxq.core.types import Scalar, Tree
from jaxq.mdps import MDP
from jaxq.qlearning.functions.base import QFunction
from jaxq.qlearning.reader import Reader
from jaxq.qlearning.sources.environment import Environment, Transition, value_scale
from jaxq.qlearning.step import Step
from jaxq.qlearning.targets.base import Terms
from jaxq.qlearning.targets.greedy import Greedy

_NO_BOUND = float(np.finfo(np.float32).max)


class TargetNetwork(Greedy, trusted=True):
    """A target that values the next state by a frozen copy of Q, truncated to a bound.

    With Q̂ the copy, taken every `period` steps, the temporal difference is
    D = c + γ·clip(min Q̂(x′, ·), ±r) − Q(x, u) (Chen, Clarke and Maguluri 2022). Between copies, θ
    solves a regression on bounded data, so it cannot diverge. θ and its step size carry on from one
    period to the next, whereas the source restarts them. `q_values` is not truncated.

    Args:
        period: the steps between copies.
        bound: r > 0. The default is max |cost|/(1−γ), which Q* obeys. For a simulator, or at
            γ = 1, no such bound is known and the default truncates nothing.
    """

    claims = frozenset({"contraction"})
    shares_memory = True

    period: Tree
    bound: Scalar

    def __init__(self, period: int = 100, *, bound: Scalar | None = None) -> None:
        self.period = period if is_traced(period) else np.int32(checks.count("period", period))
        self.bound = checks.optional(checks.number, "bound", bound, low=0, above=True)

    def init(self, theta: jax.Array) -> jax.Array:
        return theta

    def observe(self, step: Step, memory: jax.Array) -> tuple[Transition, jax.Array]:
        due = (step.n - 1) % self.period == 0
        return step.transition, jax.lax.cond(due, lambda: step.theta, lambda: memory)

    def terms(self, q: Reader, t: Transition, memory: jax.Array) -> Terms:
        following = self.following(q.lagged(memory), t.next_observation)
        return Terms(q.difference(t, jnp.clip(following, -self.bound, self.bound)))

    def bind(self, q: QFunction, environment: Environment, mdp: MDP | None) -> Self:
        bound = _NO_BOUND if self.bound is None else self.bound
        if self.bound is None and mdp is not None:
            bound = namespace(mdp).where(mdp.discount < 1, value_scale(environment, mdp), bound)
        return self._replace(bound=bound)
