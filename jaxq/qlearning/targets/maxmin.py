"""Maxmin Q-learning: several estimates, of which the most cautious values each next action."""

from __future__ import annotations

import jax.numpy as jnp

from jaxq.core import checks
from jaxq.core.types import Tree
from jaxq.qlearning.reader import Reader, least
from jaxq.qlearning.sources.environment import Transition
from jaxq.qlearning.targets.base import Target, Terms


class Maxmin(Target, trusted=True):
    """The target of Maxmin Q-learning, which trusts the worst of k estimates (Lan and others 2020).

    The estimate i that moves is drawn at each step, and its temporal difference is

        D = c + γ·min over u′ of maxⱼ Qⱼ(x′, u′) − Qᵢ(x, u).

    The maximum offsets the optimism of a minimum over noisy values. θ holds the estimates end to
    end, [kd]. The policy and `q_values` use their mean, whereas the source acts on the most
    cautious.

    Args:
        estimates: k. More are more cautious, and 1 is plain Q-learning.
    """

    claims = frozenset({"contraction"})

    estimates: int

    def __init__(self, estimates: int = 2) -> None:
        self.estimates = checks.count("estimates", estimates, 1, 64)

    def terms(self, q: Reader, t: Transition, memory: Tree) -> Terms:
        x, each = t.next_observation, [q, *map(q.other, range(1, self.estimates))]
        cautious = jnp.stack([estimate.values(x) for estimate in each]).max(0)
        return Terms(q.difference(t, least(cautious, q.allowed(x))))
