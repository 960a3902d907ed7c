"""A wider gap between the best action and the others, which errors in Q then close less often."""

from __future__ import annotations

from jaxq.core import checks
from jaxq.core.types import Scalar, Tree
from jaxq.qlearning.reader import Reader, least
from jaxq.qlearning.sources.environment import Transition
from jaxq.qlearning.targets.base import Terms
from jaxq.qlearning.targets.greedy import Greedy


class Advantage(Greedy, trusted=True):
    """The target of advantage learning, which widens the gap from the best action to each other.

    With g = Q(x, u) − min Q(x, ·) that gap, the temporal difference is

        D = c + γ·min Q(x′, ·) − Q(x, u) + widening·g

    (Bellemare and others 2016). In a table the limit has the optimal policy and its values, and
    every gap of Q* divided by 1 − widening. So it is not Q* at the other actions.

    Args:
        widening: in [0, 1).
    """

    claims = frozenset({"piecewise linear", "one root"})

    widening: Scalar

    def __init__(self, widening: Scalar = 0.3) -> None:
        self.widening = checks.number("widening", widening, 0, 0.999)

    def terms(self, q: Reader, t: Transition, memory: Tree) -> Terms:
        gap = q.value(t.observation, t.action) - q.reduce(least, t.observation)
        return Terms(super().terms(q, t, memory).difference + self.widening * gap)
