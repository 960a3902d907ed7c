"""The visits to each entry of a table, by which a rule may set each step size."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from jaxq.core.types import Tree
from jaxq.qlearning.acting.actor import Actor
from jaxq.qlearning.directions.base import Direction, Update
from jaxq.qlearning.reader import Reader
from jaxq.qlearning.sources.environment import Transition
from jaxq.qlearning.step import Move
from jaxq.sa.state import Owned


class Visited(Direction):
    """It owns the "visits", and shows a rule those of each entry that moves."""

    def init(self, theta: jax.Array) -> Owned:
        return self.inner.init(theta) | {"visits": jnp.zeros(theta.shape, jnp.int32)}

    def update(self, memory: Owned, actor: Actor, move: Move) -> tuple[Owned, Update]:
        memory, update = self.inner.update(memory, actor, move)
        entry = entry_of(actor, update.transition)
        visits = memory["visits"].at[entry].add(move.counts)
        shown = _clock(update, visits, entry, remembers=memory["target"] is not None)
        return memory | {"visits": visits}, update._replace(visits=shown)


def _clock(update: Update, visits: jax.Array, entry: Tree, remembers: bool) -> jax.Array:
    """An entry that took another's step size would have its samples weighed wrongly.

    But a ζ that follows from this transition alone, as `Residual`'s does, moves as one.
    """
    moved, *others = update.now.zeta.pieces
    if update.terms.ridge is not None or moved.index is None:
        return jnp.maximum(visits, 1)
    if update.terms.along is None:
        return visits[entry]
    if not (others or jnp.ndim(moved.index)):
        return jnp.maximum(visits[moved.index], 1)
    return jnp.maximum(visits, 1) if remembers else visits[entry]


def entry_of(actor: Actor, t: Transition) -> Tree:
    """The place in θ of Q(x, u), in the estimate that moves."""
    return Reader(actor.q, actor.environment, actor.point, t.extra).direction(t).pieces[0].index
