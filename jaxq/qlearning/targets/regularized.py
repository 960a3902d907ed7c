"""Regularised Q-learning, which buys stability with bias."""

from __future__ import annotations

import dataclasses
from typing import Self

from jaxq.core import checks
from jaxq.core.types import Scalar, Tree
from jaxq.mdps import MDP
from jaxq.qlearning.functions.base import QFunction
from jaxq.qlearning.reader import Reader
from jaxq.qlearning.sources.environment import Environment, Transition, horizon
from jaxq.qlearning.targets.base import Terms
from jaxq.qlearning.targets.greedy import Greedy
from jaxq.sa.sample import Traits


class Regularized(Greedy, trusted=True):
    """The target of regularised Q-learning, which gains stability by drawing θ toward 0.

    With D the usual temporal difference, the update direction is f = D·∇Q(x, u) − ηθ (Lim, Kim and
    Lee 2022). So the limit is biased, and is not Q*.

    For linear Q with features ψ, and a training policy that does not depend on θ, any
    η > γ²·max ‖ψ‖²/4 makes the mean dynamics a contraction, since γab − a² ≤ γ²b²/4 for all numbers
    a and b. A step takes O(d) time, even in a table.

    Args:
        eta: η ≥ 0. For features the default is max ‖ψ‖²/4, which is always stable and heavily
            biased. A table needs no η for stability; there, and for a network, the default is
            (1−γ)/(100·d), which biases a table by a few percent.
    """

    claims = frozenset({"piecewise linear", "averaging"})

    eta: Scalar

    def __init__(self, eta: Scalar | None = None) -> None:
        self.eta = checks.optional(checks.number, "eta", eta, low=0)

    def terms(self, q: Reader, t: Transition, memory: Tree) -> Terms:
        return super().terms(q, t, memory)._replace(ridge=self.eta)

    def bind(self, q: QFunction, environment: Environment, mdp: MDP | None) -> Self:
        traits, eta = q.traits(None), 0.01 / (horizon(environment.discount) * q.dimension)
        if traits.linear and not traits.tabular:
            eta = traits.feature_scale / 4
        return self._replace(eta=eta if self.eta is None else self.eta)

    def traits(self, traits: Traits, discount: Scalar) -> Traits:
        return dataclasses.replace(traits, feature_scale=traits.feature_scale + self.eta)
