"""The residual gradient: descent on the mean square of the Bellman error."""

from __future__ import annotations

import dataclasses

from jaxq.core.types import Scalar, Tree
from jaxq.qlearning.reader import Reader
from jaxq.qlearning.sources.environment import Transition
from jaxq.qlearning.step import Step
from jaxq.qlearning.targets.base import Terms
from jaxq.qlearning.targets.greedy import Greedy
from jaxq.sa.sample import Traits


class Residual(Greedy, trusted=True):
    """The target of the residual-gradient method, which descends the squared Bellman error.

    With D the usual temporal difference, the update direction is (Baird 1995)

        f = D·(∇Q(x, u) − γ∇min Q(x″, ·)).

    Here x″ is a second next state, drawn from (x, u) independently of x′; its transition is in
    `Transition.extra`. So the mean of f is −½∇E[B²], with B the Bellman error. With x′ in both
    places, the limit would also shrink the variance of D, and miss Q*. In the slowest direction the
    error decays at a rate of about (1−γ)², and the default step sizes allow for that.
    """

    def observe(self, step: Step, memory: Tree) -> tuple[Transition, Tree]:
        return step.transition._replace(extra=step.second), memory

    def terms(self, q: Reader, t: Transition, memory: Tree) -> Terms:
        plain = super().terms
        return plain(q, t, memory)._replace(along=lambda q: -plain(q, t.extra, memory).difference)

    def traits(self, traits: Traits, discount: Scalar) -> Traits:
        scale = traits.feature_scale * (1 + discount**2)
        return dataclasses.replace(traits, horizon=12 * traits.horizon**2, feature_scale=scale)
