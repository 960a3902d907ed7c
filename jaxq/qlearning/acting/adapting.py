"""For a function class that sets some entries of θ itself, such as its scales."""

from __future__ import annotations

from dataclasses import dataclass

import jax
import jax.numpy as jnp

from jaxq.qlearning.acting.source import Pupil, Source
from jaxq.qlearning.functions.base import QFunction
from jaxq.qlearning.sources.environment import Transition
from jaxq.qlearning.step import Move
from jaxq.sa.state import State


@dataclass
class Adapting(Source):
    """Shows the class each transition as it is made, before anything is learned from it."""

    q: QFunction

    def teach(self, pupil: Pupil, state: State, seen: Move) -> tuple[State, Transition]:
        listed, point = seen.listed(), state.iterate.total
        adapted = self.q.adapted(point, listed.transition)
        if (live := listed.live) is not None:
            adapted = jax.tree.map(lambda new, old: jnp.where(live.all(), new, old), adapted, point)
        state = state._replace(iterate=state.iterate._replace(total=adapted))
        return self.inner.teach(pupil, state, seen)
