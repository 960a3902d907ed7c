"""How the training policy's change with θ enters the Jacobian, for `Zap(score=...)`."""

from __future__ import annotations

import dataclasses

import jax
import jax.numpy as jnp

from jaxq.core.types import Array, Scalar, Tree
from jaxq.qlearning.acting.actor import Actor
from jaxq.qlearning.directions.base import Direction, Reading, Update
from jaxq.qlearning.directions.difference import Difference
from jaxq.qlearning.step import Move
from jaxq.sa.state import Owned
from jaxq.sa.vector import Vector
from jaxq.sa.weights import flat


@dataclasses.dataclass
class Scored(Direction):
    """Adds ζ(D·s + p)ᵀ to Aₙ, and leaves f as it is.

    Here s is a trace of ∇log φ(u | x), which it owns as the "scores". If the target asks the policy
    at x′, p is the slope of D through that, found by trying each action on `plain`.
    """

    decay: Scalar
    plain: Difference | None

    @property
    def personal(self) -> frozenset[str]:
        return self.inner.personal | {"scores"}

    def init(self, theta: jax.Array) -> Owned:
        return self.inner.init(theta) | {"scores": jnp.zeros_like(theta)}

    def update(self, memory: Owned, actor: Actor, move: Move) -> tuple[Owned, Update]:
        after, update = self.inner.update(memory, actor, move)
        t, theta = update.transition, flat(actor.point)
        score = jax.grad(
            lambda at: jnp.log(actor.at(at).law(t.observation, move.recalled)[t.action])
        )
        scores = self.decay * memory["scores"] + score(theta)
        shift = self._through_next_action(memory["target"], actor, move)

        def scored(reading: Reading, point: Tree) -> Reading:
            value, added = reading.difference, scores * reading.difference + shift
            if point is not None:  # where it is only differentiated
                value += jnp.vdot(added, point - theta, precision="highest")
            return Reading(reading.zeta, value, lambda: reading.slope() + Vector.of(added))

        return after | {"scores": scores}, update.changed(scored)

    def _through_next_action(self, memory: Tree, actor: Actor, move: Move) -> Scalar:
        if (plain := self.plain) is None:
            return 0.0

        def difference(law: jax.Array, action: Array) -> jax.Array:
            step = actor.step(move)
            vars(step).update(next_probabilities=law, next_action=action)
            return plain.of(actor, *plain.target.observe(step, memory)).now.difference

        def mean(theta: jax.Array) -> jax.Array:
            law = actor.at(theta).law(move.transition.next_observation, move.recalled)
            actions = jnp.arange(len(law), dtype=jnp.int32)
            return (law * jax.vmap(difference, (None, 0))(law, actions)).sum()

        return jax.grad(mean)(flat(actor.point))
