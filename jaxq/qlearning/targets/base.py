"""What a target is, and what it may see of a step."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Self

import jax

from jaxq.core.part import Kind, Part, missing
from jaxq.core.types import Scalar, Tree
from jaxq.mdps import MDP
from jaxq.qlearning.functions.base import QFunction
from jaxq.qlearning.reader import Reader, least
from jaxq.qlearning.sources.environment import Environment, Transition
from jaxq.qlearning.step import Step
from jaxq.qlearning.targets.hints import TargetHints


class Terms(NamedTuple):
    """The pieces of one update, as a target's `terms` method returns them.

    They make the update direction f = ζ·D − ηθ, where ζ is the eligibility vector.

    Attributes:
        difference: the temporal difference D.
        along: a function whose gradient in θ is ζ. It takes the same reader of Q as `terms` does,
            and by default it gives Q(x, u).
        keep: the share of the last step's ζ that is added to this one's, within an episode. It
            makes an eligibility trace.
        ridge: η, which draws θ toward 0. It must be the same for every transition.
    """

    difference: jax.Array
    along: Callable[[Reader], jax.Array] | None = None
    keep: Scalar | None = None
    ridge: Scalar | None = None


_KIND = Kind(
    behaviour=("next_value", "terms", "observe"),
    derived=("claims",),
    claims=("piecewise linear", "one root", "contraction", "averaging", "standard", "separable"),
)


class Target(TargetHints, Part, kind=_KIND):
    """The base class of targets, which define the temporal difference that a learner uses.

    For a move from state x by action u to x′ at cost c, that is D = c + γ·(the value of
    x′) − Q(x, u). To write a target, list its numbers as fields and define `next_value`, which
    gives the value of x′.

    A target of another form defines `terms` instead. If that needs more than the transition,
    `observe` gathers it, and may keep a memory from step to step.

    A step never differentiates a target, so it needs no `stop_gradient`. Zap and the theory do, and
    so one that changes its derivative is refused. The claim to be piecewise linear is tested at a
    few points, and the other claims are taken on trust. `TargetHints` has the rarer members.

    Attributes:
        claims: a set of properties that the theory may assume. "piecewise linear" says that the
            update is affine in θ while the arg min of Q at x′ stays the same. "one root" says that
            in a table with γ < 1 the mean update is zero at exactly one θ. "contraction" says that
            this is so because Q + E[D] is a contraction in the maximum norm. "standard" says that
            this is the greedy or on-policy target of Meyn's stability theorem. "separable" says
            that D is `q.difference` of a value of x′, plus a term in which neither x, u nor c
            appears. "averaging" says that D is `q.difference` of a continuous function of Q(x′, ·)
            whose gradient is a probability vector over the allowed actions, as a minimum's is.
    """

    def __init_subclass__(cls, trusted: bool = False) -> None:
        super().__init_subclass__(trusted=trusted)
        writer = next(base for base in cls.__mro__ if "terms" in vars(base))
        is_known = vars(writer)["trusted"] and writer is not cls
        if "next_value" in vars(cls) and is_known and getattr(writer, "next_value", 0) is not least:
            raise TypeError(f"{writer.__name__} never calls next_value. Subclass jaxq.Target.")

    def next_value(self, q_values: jax.Array, allowed: jax.Array) -> jax.Array:
        """The value of x′, from Q(x′, ·) in costs and which actions are allowed there: both [A]."""
        raise missing(self, "next_value(self, q_values, allowed)")

    def terms(self, q: Reader, t: Transition, memory: Tree) -> Terms:
        """The `Terms` of the update for one transition, from the values that it reads of Q."""
        return Terms(q.difference(t, self.following(q, t.next_observation)))

    def observe(self, step: Step, memory: Tree) -> tuple[Transition, Tree]:
        """The transition with all that `terms` needs, and the memory for this step."""
        return step.transition, memory

    def init(self, theta: jax.Array) -> Tree:
        """Its memory at the start of a run, as a pytree of arrays."""
        return None

    def bind(self, q: QFunction, environment: Environment, mdp: MDP | None) -> Self:
        """A copy with its defaults set for a problem. `mdp` is None for a simulator."""
        return self


def innermost(target: Target) -> Target:
    """The target that gives D, inside any that wraps it."""
    inner = getattr(target, "target", None)
    return innermost(inner) if isinstance(inner, Target) else target
