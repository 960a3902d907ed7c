"""What only some targets have to say. `Target` inherits these defaults."""

from __future__ import annotations

from collections.abc import Callable
from typing import ClassVar, Literal, Self

import jax
import jax.numpy as jnp

from jaxq.core.part import check_shape, missing
from jaxq.core.types import Array, Floats, Scalar, Tree
from jaxq.mdps import MDP
from jaxq.qlearning.reader import Reader
from jaxq.qlearning.sources.environment import Transition
from jaxq.sa.sample import Traits

Objective = Literal["total", "relative", "average"]


class TargetHints:
    """The rarer members of a `Target`.

    Attributes:
        estimates: how many estimates of Q there are, with their θ end to end. One of them moves at
            each step, and `Transition.extra` says which. The policy and `q_values` use their mean.
        takes_next_action: whether the learner goes on to take `Transition.next_action`, as in
            SARSA.
        values_a_policy: whether its aim is the Q of a given policy, and not Q*.
        objective: "total" for the discounted or total cost; "average" for the cost per step,
            whatever the discount; or "relative", the first below γ = 1 and the second at 1.
        shares_memory: whether several actors have one memory between them, and not one each.
    """

    next_value: Callable[..., jax.Array]

    estimates = 1  # not annotated, so that a subclass may make it a field
    takes_next_action: ClassVar[bool] = False
    values_a_policy: ClassVar[bool] = False
    objective: ClassVar[Objective] = "total"
    shares_memory: ClassVar[bool] = False

    def traits(self, traits: Traits, discount: Scalar) -> Traits:
        """The facts that a rule sets its defaults from, corrected for this target.

        Define it if the horizon or the size of the eligibility vector is not the usual one.
        """
        return traits

    def offset(self, table: Array, discount: Scalar) -> Scalar:
        """What to add to the learned `table` [..., S, A] to estimate Q*; linear in the table."""
        return 0.0

    def settled(self, law: Array, mdp: MDP) -> Self:
        """With any running mean at its limit, under these shares of the visits [S, A]."""
        return self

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
