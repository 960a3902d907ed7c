"""The Q-learner's step."""

from __future__ import annotations

import functools

import jax

from jaxq.core import randomness
from jaxq.core.options import with_usual_options
from jaxq.core.types import Key
from jaxq.qlearning.acting.source import Noise, Source
from jaxq.qlearning.directions.base import Direction
from jaxq.qlearning.estimator import Estimator
from jaxq.qlearning.sources.environment import Transition
from jaxq.qlearning.step import Move
from jaxq.qlearning.wiring import direction_for, source_for
from jaxq.sa.state import State


class QLearner(Estimator):
    """The learner that `q_learning` builds. `step` returns the state and the `Transition`.

    Its parts are the attributes `q`, `policy`, `target` and `rule`, with their defaults filled in,
    and `mdp`, which is None for a simulator. With several actors, a step takes a transition of
    each, and returns them along a first axis.
    """

    def advance(self, state: State, noise: Noise) -> tuple[State, Transition]:
        source, seen = self.source.advance(state.source, self.actor(state), noise)
        return self.source.teach(self, state._replace(source=source), seen)

    def learn(self, state: State, seen: Move, n: jax.Array) -> tuple[State, Transition]:
        """From one move or from a batch, which ends with the n-th transition."""
        actor = self.actor_at(state.iterate.total, n)
        memory, sample, transition = self.direction.sample(state.memory, actor, seen)
        taken = functools.partial(self.permitted, state.iterate.total, seen)
        return self.moved(state._replace(memory=memory), sample, n, taken), transition

    def notice(self, state: State, seen: Move) -> State:
        """Let the shared memories see some moves that are not learned from now."""
        actor = self.actor_at(state.iterate.total, state.steps)
        return state._replace(memory=self.direction.noticed(state.memory, actor, seen))

    def draw(self, key: Key) -> Noise:
        return self.source.draw(key)

    @with_usual_options
    def init(self, key: Key) -> State:
        theta = self.initial_theta(randomness.subkey(key, 0))
        source = self.source.init(self.actor_at(theta, 0), randomness.subkey(key, 1))
        return self.start(self.as_held(theta), source, self.direction.init(theta))

    @property
    def source(self) -> Source:
        return source_for(self)

    @property
    def direction(self) -> Direction:
        return direction_for(self)

    @property
    def stride(self) -> int:
        return self.source.size
