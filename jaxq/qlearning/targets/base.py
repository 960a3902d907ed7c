"""What a target is, and what it may see of a step."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from functools import cached_property
from typing import ClassVar, Literal, NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxq.core import randomness
from jaxq.core.part import Kind, Part, check_shape, missing
from jaxq.core.types import Array, Floats, Key, Scalar, Tree
from jaxq.mdps import MDP
from jaxq.qlearning.functions.base import QFunction
from jaxq.qlearning.reader import Reader, least
from jaxq.qlearning.sources.environment import Environment, Position, Transition
from jaxq.sa.rules.base import Traits

Objective = Literal["total", "relative", "average"]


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


@dataclasses.dataclass
class Step:
    """Step n, before θ moves. Each further draw is made only if a target asks for it."""

    transition: Transition
    theta: jax.Array
    n: jax.Array
    source: Environment
    q: QFunction
    _before: Position
    _after: Position
    _key: Key
    _probabilities: Callable[[Tree], jax.Array]
    _act: Callable[..., jax.Array]

    @property
    def starts(self) -> jax.Array | bool:
        """Whether x is the first state of an episode."""
        return self._before.restarted

    @cached_property
    def next_probabilities(self) -> jax.Array:
        """The training policy φ(· | x′), [A]."""
        return self._probabilities(self.transition.next_observation)

    @cached_property
    def next_action(self) -> jax.Array:
        """A draw u′ from the training policy at x′."""
        # The first word has picked the estimate that moves, if there are several.
        word = randomness.words(self._key, 1)[self.transition.extra is not None]
        return self._act(self.transition.next_observation, word=word)

    @cached_property
    def second(self) -> Transition:
        """Another transition from (x, u), independent of the first."""
        key, source = randomness.subkey(self._key, 1), self.source
        noise = source.draw(key, randomness.words(key, 0)[0])
        return source.again(self._before, self.transition.action, noise)

    @cached_property
    def successor(self) -> Tree:
        """x′, or after a terminal outcome the next episode's first observation."""
        t = self.transition
        pairs = self._after.observation, t.next_observation
        return jax.tree.map(lambda first, x: jnp.where(t.terminal, first, x), *pairs)

    @cached_property
    def key(self) -> Key:
        """A key for draws of the target's own, which the theory can only sample."""
        return randomness.subkey(randomness.subkey(self._key, 1), 1)


_KIND = Kind(
    behaviour=("next_value", "terms", "observe"),
    derived=("claims",),
    claims=("piecewise linear", "one root", "contraction", "averaging", "standard", "separable"),
)


class Target(Part, kind=_KIND):
    """The base class of targets, which define the temporal difference that a learner uses.

    For a move from state x by action u to x′ at cost c, that is D = c + γ·(the value of
    x′) − Q(x, u). To write a target, list its numbers as fields and define `next_value`, which
    gives the value of x′.

    A target of another form defines `terms` instead. If that needs more than the transition,
    `observe` gathers it, and may keep a memory from step to step.

    A step never differentiates a target, so it needs no `stop_gradient`. Zap and the theory do, and
    so one that changes its derivative is refused. The claim to be piecewise linear is tested at a
    few points, and the other claims are taken on trust.

    Attributes:
        estimates: how many estimates of Q there are, with their θ end to end. One of them moves at
            each step, and `Transition.extra` says which. The policy and `q_values` use their mean.
        takes_next_action: whether the learner goes on to take `Transition.next_action`, as in
            SARSA.
        values_a_policy: whether its aim is the Q of a given policy, and not Q*.
        objective: "total" for the discounted or total cost; "average" for the cost per step,
            whatever the discount; or "relative", the first below γ = 1 and the second at 1.
        claims: a set of properties that the theory may assume. "piecewise linear" says that the
            update is affine in θ while the arg min of Q at x′ stays the same. "one root" says that
            in a table with γ < 1 the mean update is zero at exactly one θ. "contraction" says that
            this is so because Q + E[D] is a contraction in the maximum norm. "standard" says that
            this is the greedy or on-policy target of Meyn's stability theorem. "separable" says
            that D is `q.difference` of a value of x′, plus a term in which neither x, u nor c
            appears. "averaging" says that D is `q.difference` of a continuous function of Q(x′, ·)
            whose gradient is a probability vector over the allowed actions, as a minimum's is.
    """

    estimates = 1  # not annotated, so that a subclass may make it a field
    takes_next_action: ClassVar[bool] = False
    values_a_policy: ClassVar[bool] = False
    objective: ClassVar[Objective] = "total"

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        writer = next(base for base in cls.__mro__ if "terms" in vars(base))
        is_ours = writer is not Target and writer.__module__.startswith("jaxq.")
        if "next_value" in vars(cls) and is_ours and getattr(writer, "next_value", 0) is not least:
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

    def traits(self, traits: Traits, discount: Scalar) -> Traits:
        """The facts that a rule sets its defaults from, corrected for this target.

        Define it if the horizon or the size of the eligibility vector is not the usual one.
        """
        return traits

    def offset(self, table: Array, discount: Scalar) -> Scalar:
        """What to add to the learned `table` [..., S, A] to estimate Q*; linear in the table."""
        return 0.0

    @property
    def follows_visits(self) -> bool:
        """Whether D reads one mean of Q over the pairs visited, which `memory` keeps."""
        return False

    def settled(self, law: Array, mdp: MDP) -> Self:
        """If it `follows_visits`, a copy with no memory, for these shares of the visits [S, A]."""
        raise missing(self, "settled(self, law, mdp)")

    def learned(self, q: Reader, memory: Tree) -> dict[str, Array]:
        """Values from its memory for a result to keep. One named "offset" replaces `offset`."""
        return {}

    def agreement(self, q: Reader, t: Transition) -> jax.Array:
        """The chance that the policy being valued takes u at x. `Traces` cuts its trace by it."""
        return q.greedy(t.observation)[t.action]

    def exact(self, mdp: MDP) -> Floats:
        """If it `values_a_policy`, that policy's Q [S, A], against which errors are measured."""
        raise missing(self, "exact(self, mdp)")

    def following(self, q: Reader, observation: Tree) -> jax.Array:
        """`next_value` at an observation, for `terms` to call."""
        value = q.reduce(self.next_value, observation)
        if jnp.shape(value) if isinstance(value, jax.Array) else True:
            check_shape(self, "next_value's result", value, ())
        return value


def innermost(target: Target) -> Target:
    """The target that gives D, inside any that wraps it."""
    inner = getattr(target, "target", None)
    return innermost(inner) if isinstance(inner, Target) else target
