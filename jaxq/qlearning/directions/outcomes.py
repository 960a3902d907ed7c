"""A table's sample as an outcome that can be counted: its entry, its cost, and where it led."""

from __future__ import annotations

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jaxq.core.pytree import is_traced
from jaxq.core.types import Array, Scalar, Tree
from jaxq.mdps import MDP
from jaxq.qlearning.acting.actor import Actor
from jaxq.qlearning.directions.base import Direction, Update
from jaxq.qlearning.directions.visits import entry_of
from jaxq.qlearning.functions.base import QFunction
from jaxq.qlearning.reader import Reader
from jaxq.qlearning.sources.environment import Transition
from jaxq.qlearning.step import Move
from jaxq.qlearning.targets.base import Target
from jaxq.sa.sample import Outcome
from jaxq.sa.state import Owned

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
        return jnp.where(self.allowed(observation), self.q.values(self.point, observation), jnp.inf)

    def difference(self, t: Transition, following: Scalar) -> jax.Array:
        return jnp.where(t.terminal, 0, self.discount * following)


def is_separable(target: Target) -> bool:
    """Whether it claims to be, and has no memory; or is defined by `next_value` alone."""
    plain = type(target).terms is Target.terms and type(target).observe is Target.observe
    claimed = "separable" in target.claims and jax.eval_shape(target.init, np.zeros(1)) is None
    return target.estimates == 1 and (plain or claimed)


@dataclasses.dataclass
class Itemized(Direction):
    """Gives each sample its `Outcome`, whose successors are the S states and then the end."""

    target: Target

    def update(self, memory: Owned, actor: Actor, move: Move) -> tuple[Owned, Update]:
        memory, update = self.inner.update(memory, actor, move)
        t, states, policy = update.transition, actor.q.shape[0], actor.policy

        def onward(theta: jax.Array, visits: jax.Array, successor: jax.Array) -> jax.Array:
            # A hopeful θ₀ leads any other policy to an untried pair. Here it would only mislead.
            known = visits if "oblivious" in policy.claims else None
            x, ends = jnp.minimum(successor, states - 1), successor == states
            arrival = Transition(x, jnp.int32(0), jnp.zeros(()), x, ends)
            q = _Onward(actor.q, actor.environment, theta, visits=known, support=policy.support())
            return self.target.terms(q, arrival, None).difference

        entry = entry_of(actor, t).astype(jnp.int32)
        successor = jnp.where(t.terminal, states, t.next_observation).astype(jnp.int32)
        undiscounted = actor.environment.discount == 1
        outcome = Outcome(entry, t.cost, successor, onward, states + 1, undiscounted)
        return memory, update._replace(outcome=outcome)


def most_outcomes(q: QFunction, mdp: MDP | None) -> int:
    """Room for the distinct transitions. Models of one shape mostly share it, and a compilation."""
    pairs = q.dimension
    if mdp is None:
        return min(pairs * (q.shape[0] + 1), max(_GUESS * pairs, _LEAST_GUESS))
    padded = pairs * mdp.probabilities.shape[-1]
    if is_traced(mdp.probabilities, mdp.allowed):
        return padded
    possible = int(np.count_nonzero(mdp.probabilities, axis=-1)[mdp.allowed].sum())
    return min(padded, 1 << (possible - 1).bit_length())
