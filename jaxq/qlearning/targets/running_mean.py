"""The mean of Q over the pairs that a run has visited, as a function of the present θ."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxq.core.types import Scalar
from jaxq.qlearning.reader import Reader
from jaxq.qlearning.step import Step
from jaxq.sa.averaging import Sum
from jaxq.sa.vector import Vector


class RunningMean(NamedTuple):
    """Sums over the steps so far, each with a weight w.

    For linear Q the mean is ψ̄ᵀθ. A network on a finite MDP counts the visits to each pair. On a
    simulator it has the mean of the planes that touched Q(x, u) as each pair was visited.

    Attributes:
        slope: Σ w·∇Q(x, u), [d]; or Σ w at each pair, [S, A].
        rest: Σ w, and Σ w·(Q(x, u) − ∇Q(x, u)ᵀθ), which is 0 for linear Q: [2].
    """

    slope: Sum
    rest: Sum

    @staticmethod
    def empty(shape: tuple[int, ...]) -> RunningMean:
        return RunningMean(*(Sum(jnp.zeros(x), jnp.zeros(x)) for x in (shape, (2,))))

    def add(self, step: Step, weight: Scalar) -> RunningMean:
        t, q, level = step.transition, step.q, jnp.zeros(())
        if self.slope.total.ndim == 2:
            slope = Vector.of(jnp.zeros(q.shape).at[t.observation, t.action].set(1))
        else:
            value, slope = q.evaluate(step.theta, t.observation, t.action)
            level = level if q.traits(None).linear else -slope.dot(step.theta) + value
        rest = Vector.of(jnp.stack([1.0, level]))
        return RunningMean(self.slope.add(slope * weight), self.rest.add(rest * weight))

    def read(self, q: Reader) -> jax.Array:
        """The mean, which is 0 before the first step."""
        slope, (weight, level) = self.slope.total, self.rest.total
        total = q.mean(slope) if slope.ndim == 2 else q.mean(None, Vector.of(slope)) + level
        return total / jnp.maximum(weight, 1)
