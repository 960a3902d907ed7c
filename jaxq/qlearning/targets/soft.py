"""Soft Q-learning: a smooth minimum over the next actions."""

from __future__ import annotations

import jax

from jaxq.core import checks
from jaxq.core.types import Scalar
from jaxq.qlearning.targets.base import Target


class Soft(Target, trusted=True):
    """The target of soft Q-learning, which values the next state by a smooth minimum.

    The temporal difference is D = c − γτ·log Σ exp(−Q(x′, ·)/τ) − Q(x, u) (Haarnoja and others
    2017). The limit is the least total of the costs, less τ times the policy's entropy at each
    later step. In a table with A actions it lies below Q* by at most γτ·log A/(1−γ).

    Args:
        temperature: τ > 0, in the units of the costs.
    """

    claims = frozenset({"contraction", "averaging"})

    temperature: Scalar

    def __init__(self, temperature: Scalar) -> None:
        self.temperature = checks.number("temperature", temperature, 0, above=True)

    def next_value(self, q_values: jax.Array, allowed: jax.Array) -> jax.Array:
        return -self.temperature * jax.nn.logsumexp(-q_values / self.temperature, where=allowed)
