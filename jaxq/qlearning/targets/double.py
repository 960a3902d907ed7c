"""Double Q-learning: two estimates, of which one picks the next action and the other values it."""

from __future__ import annotations

from jaxq.core.types import Tree
from jaxq.qlearning.reader import Reader
from jaxq.qlearning.sources.environment import Transition
from jaxq.qlearning.targets.base import Target, Terms


class Double(Target, trusted=True):
    """The target of Double Q-learning, which keeps two estimates of Q (van Hasselt 2010).

    At each step a coin picks the estimate i that moves. That one chooses the next action, and the
    other, j, values it. This removes the optimistic bias of a minimum over noisy values. The
    temporal difference is

        D = c + γ·Qⱼ(x′, arg min Qᵢ(x′, ·)) − Qᵢ(x, u).

    θ holds both estimates end to end, [2d], and the policy and `q_values` use their mean. A
    `theta0` of shape [d] starts both. The coin is kept in `Transition.extra`.
    """

    estimates = 2

    def terms(self, q: Reader, t: Transition, memory: Tree) -> Terms:
        best = q.best(t.next_observation)
        return Terms(q.difference(t, q.other().value(t.next_observation, best)))
