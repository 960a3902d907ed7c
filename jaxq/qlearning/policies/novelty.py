"""A policy that explores on purpose, by learning the way to the pairs that it has tried least."""

from __future__ import annotations

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxq.core import checks
from jaxq.core.types import Scalar, Tree
from jaxq.mdps import MDP
from jaxq.qlearning.policies.optimistic import EpsilonGreedy
from jaxq.qlearning.sources.environment import Environment
from jaxq.qlearning.step import Step
from jaxq.sa.schedules import ScheduleLike

_LEAST_STEP = 0.1  # novelty keeps fading, so its values must keep following it


class Explored(NamedTuple):
    """The visits to each pair and its novelty W, both [S, A]; and the novelty of a new episode."""

    visits: jax.Array
    values: jax.Array
    restart: jax.Array


class Novelty(EpsilonGreedy, trusted=True):
    """A training policy that explores on purpose, by heading for the pairs that it has tried least.

    It needs a finite set of states. Beside Q it learns a table W of how much novelty lies ahead,
    which starts at 1, its largest value. On the k-th visit to (x, u),

        W(x, u) += max(0.1, 1/k)·[(1 − β)/√k + β·max W(x′, ·) − W(x, u)].

    Where an episode ends, a running mean of max W over first states stands for max W(x′, ·).

    The policy takes turns at following Q and W. Step n is ε-greedy for Q if the fractional part of
    √n is below `exploit`, and otherwise for the largest W. So the turns grow longer until any state
    is in reach, and the turns on Q correct the values that are too hopeful. The idea of a separate
    table for exploring is from Parisi and others, "Long-term visitation value for deep exploration
    in sparse-reward reinforcement learning".

    Its probabilities never settle, so `jaxq.theory` does not cover it.

    Args:
        epsilon: the chance of a uniform draw: a number in [0, 1], or a schedule.
        exploit: the share of steps that follow Q.
        discount: β < 1, the discount of W. The policy looks about 1/(1−β) steps ahead for novelty.
    """

    claims = frozenset({"piecewise constant"})

    exploit: Scalar
    discount: Scalar

    def __init__(
        self, epsilon: ScheduleLike = 0.1, *, exploit: Scalar = 0.5, discount: Scalar = 0.97
    ) -> None:
        super().__init__(epsilon)
        self.exploit = checks.number("exploit", exploit, 0, 1)
        self.discount = checks.number("discount", discount, 0, 0.9999)

    def bind(self, environment: Environment, mdp: MDP | None) -> Self:
        if mdp is None and not environment.num_states:
            raise ValueError(
                f"{type(self).__name__} counts the visits to each state, and these observations "
                "are not states that can be listed. Use jaxq.EpsilonGreedy, or give it a finite "
                "MDP, or an Agent with discrete observations and a table."
            )
        return self

    def init(self, shape: tuple[int, int]) -> Explored:
        return Explored(jnp.zeros(shape, jnp.int32), jnp.ones(shape), jnp.ones(()))

    def probabilities(self, q_values: jax.Array, allowed: jax.Array, **context: Tree) -> jax.Array:
        novelty = context["memory"].values[context["observation"]]
        turn = jnp.sqrt(jnp.asarray(context["n"], float))
        costs = jnp.where(turn - jnp.floor(turn) < self.exploit, q_values, -novelty)
        return super().probabilities(costs, allowed, **context)

    def observe(self, step: Step, memory: Explored) -> Explored:
        def best(x: jax.Array) -> jax.Array:
            return jnp.where(step.source.allowed(x), memory.values[x], 0).max()

        (visits, values, restart), t = memory, step.transition
        pair = t.observation, t.action
        restart += step.starts * _LEAST_STEP * (best(t.observation) - restart)
        following = jnp.where(t.terminal, restart, best(t.next_observation))
        count = (visits[pair] + 1).astype(float)
        target = (1 - self.discount) / jnp.sqrt(count) + self.discount * following
        change = jnp.maximum(_LEAST_STEP, 1 / count) * (target - values[pair])
        return Explored(visits.at[pair].add(1), values.at[pair].add(change), restart)
