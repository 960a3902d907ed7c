"""A table's sample as an outcome that can be counted: its entry, its cost, and where it led."""

from __future__ import annotations

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jaxq.core.pytree import is_traced
from jaxq.core.types import Array, Scalar, Tree
from jaxq.qlearning.estimator import Estimator
from jaxq.qlearning.reader import Reader
from jaxq.qlearning.sources.environment import Transition
from jaxq.qlearning.targets.base import Target
from jaxq.sa.rules.base import Outcome

_GUESS, _LEAST_GUESS = 8, 2**14  # transitions for each pair and in all, where no model says


@dataclasses.dataclass(frozen=True)
class _Onward(Reader):
    """Under it, a separable D lacks c − Q(x, u).

    Given `visits`, it skips the pairs that are yet to be tried. Those outside the policy's
    `support` never will be, and keep θ₀ as under any rule.
    """

    visits: jax.Array | None = None
    support: Array | None = None

    def allowed(self, observation: Tree) -> jax.Array:
        allowed = super().allowed(observation)
        if self.visits is None:
            return allowed
        known = self.q.values(self.visits, observation) > 0
        if self.support is not None:
            known |= ~jnp.broadcast_to(self.support, self.q.shape)[observation]
        return jnp.where((allowed & known).any(), allowed & known, allowed)

    def _masked(self, observation: Tree) -> jax.Array:
        return jnp.where(
            self.allowed(observation), self.q.values(self._theta, observation), jnp.inf
        )

    def difference(self, t: Transition, following: Scalar) -> jax.Array:
        return jnp.where(t.terminal, 0, self.discount * following)


def apply_to(target: Target) -> bool:
    """Whether it claims to be separable, or is defined by `next_value` alone."""
    plain = type(target).terms is Target.terms and type(target).observe is Target.observe
    separable = "separable" in target.claims and not target.follows_visits  # it needs no memory
    return target.estimates == 1 and (plain or separable)


def of(learner: Estimator, t: Transition, entry: Tree) -> Outcome:
    """The successors are the S states, and then the end of an episode."""
    states, support = learner.q.shape[0], learner.policy.support()

    def onward(theta: jax.Array, visits: jax.Array, successor: jax.Array) -> jax.Array:
        # A hopeful θ₀ leads any other policy to an untried pair. Here it would only mislead.
        known = visits if "oblivious" in learner.policy.claims else None
        x, ends = jnp.minimum(successor, states - 1), successor == states
        arrival = Transition(x, jnp.int32(0), jnp.zeros(()), x, ends)
        q = _Onward(learner.q, learner.environment, theta, visits=known, support=support)
        return learner.target.terms(q, arrival, None).difference

    successor = jnp.where(t.terminal, states, t.next_observation).astype(jnp.int32)
    undiscounted = learner.environment.discount == 1
    return Outcome(entry.astype(jnp.int32), t.cost, successor, onward, states + 1, undiscounted)


def most(learner: Estimator) -> int:
    """Room for the distinct transitions. Models of one shape mostly share it, and a compilation."""
    pairs, mdp = learner.q.dimension, learner.mdp
    if mdp is None:
        return min(pairs * (learner.q.shape[0] + 1), max(_GUESS * pairs, _LEAST_GUESS))
    padded = pairs * mdp.probabilities.shape[-1]
    if is_traced(mdp.probabilities, mdp.allowed):
        return padded
    possible = int(np.count_nonzero(mdp.probabilities, axis=-1)[mdp.allowed].sum())
    return min(padded, 1 << (possible - 1).bit_length())
