"""An eligibility trace, for a target whose terms have a `keep`."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from jaxq.qlearning.acting.actor import Actor
from jaxq.qlearning.directions.base import Direction, Update
from jaxq.qlearning.step import Move
from jaxq.sa.state import Owned
from jaxq.sa.vector import Vector


class Traced(Direction):
    """ζₙ = keep·ζₙ₋₁ + the inner ζ, from 0 in each episode. It owns that "trace"."""

    @property
    def personal(self) -> frozenset[str]:
        return self.inner.personal | {"trace"}

    def init(self, theta: jax.Array) -> Owned:
        return self.inner.init(theta) | {"trace": jnp.zeros_like(theta)}

    def update(self, memory: Owned, actor: Actor, move: Move) -> tuple[Owned, Update]:
        memory, update = self.inner.update(memory, actor, move)
        kept = update.terms.keep * jnp.where(move.before.restarted, 0, memory["trace"])  # type: ignore[operator]
        trace = update.now.zeta.add_to(kept)
        traced = update.changed(lambda reading, _: reading._replace(zeta=Vector.of(trace)))
        return memory | {"trace": trace}, traced
