"""Eligibility traces, which credit each temporal difference to the pairs that led to it."""

from __future__ import annotations

import dataclasses
import operator
from typing import Self

from jaxq.core import checks
from jaxq.core.types import Array, Scalar, Tree
from jaxq.mdps import MDP
from jaxq.qlearning.functions.base import QFunction
from jaxq.qlearning.reader import Reader
from jaxq.qlearning.sources.environment import Environment, Transition, horizon
from jaxq.qlearning.targets.base import Target, Terms
from jaxq.qlearning.targets.greedy import Greedy
from jaxq.qlearning.targets.hints import TargetHints
from jaxq.sa.sample import Traits


class Traces(Target, trusted=True):
    """Add eligibility traces to a target. This gives Q(λ), and with `Zap` it gives Zap Q(λ).

    The update direction is ζₙ·D, where D is the temporal difference and the trace is
    ζₙ = γλζₙ₋₁ + ∇Q(x, u) (Devraj and Meyn 2017). The trace starts again from 0 with each episode.

    A step takes O(d) time, even in a table. A table has the same solution for every λ, but a λ near
    1 can make it unstable under `Watkins` or `RobbinsMonro`, unless `cut` is set.

    Args:
        decay: λ in [0, 1].
        target: the target that gives D, by default `Greedy()`. It may be your own. It must keep one
            estimate of Q, use a discount, and update along ∇Q(x, u).
        cut: forget ζₙ₋₁ when u is not greedy, which is Watkins's Q(λ). Under `Evaluate` it
            scales ζₙ₋₁ by π(u | x), which is tree backup.
    """

    decay: Scalar
    target: Target
    cut: bool

    def __init__(self, decay: Scalar = 0.5, *, target: Target | None = None, cut: bool = False):
        self.decay = checks.number("decay (the λ of the trace)", decay, 0, 1)
        self.target = Greedy() if target is None else target
        self.cut = bool(cut)
        checks.instance("target", self.target, Target, "a target such as jaxq.Sarsa()")
        if self.estimates > 1 or self.objective == "average":
            raise self._refusal()

    def terms(self, q: Reader, t: Transition, memory: Tree) -> Terms:
        terms, keep = self.target.terms(q, t, memory), q.discount * self.decay
        if terms.along is not None or terms.keep is not None:
            raise self._refusal()
        return terms._replace(keep=keep * self.agreement(q, t) if self.cut else keep)

    def bind(self, q: QFunction, environment: Environment, mdp: MDP | None) -> Self:
        return self._replace(target=self.target.bind(q, environment, mdp))

    def settled(self, law: Array, mdp: MDP) -> Self:
        return self._replace(target=self.target.settled(law, mdp))

    def traits(self, traits: Traits, discount: Scalar) -> Traits:
        scale = traits.feature_scale * horizon(discount * self.decay)  # bounds ζᵀ∇Q
        return self.target.traits(dataclasses.replace(traits, feature_scale=scale), discount)

    @property
    def claims(self) -> frozenset[str]:  # type: ignore[override]
        """A trace keeps a table's root but not its stability, and a cut depends on Q at x."""
        inner = self.target.claims
        kept = {"one root"} if {"one root", "contraction"} & inner else set()
        return frozenset(kept if self.cut else kept | ({"piecewise linear"} & inner))

    def _refusal(self) -> ValueError:
        return ValueError(
            f"Traces cannot take {type(self.target).__name__}. It needs a target with one "
            "estimate, a discount, and ζ = ∇Q(x, u), such as Greedy or Sarsa."
        )


# Whatever else a target can say, now or later, is the inner target's to say.
for _name in {"init", "observe", "next_value", *vars(TargetHints)} - set(vars(Traces)):
    if _name[0] != "_":
        setattr(Traces, _name, property(operator.attrgetter(f"target.{_name}")))
