"""Several copies of a source, which share one θ."""

from __future__ import annotations

import dataclasses
import functools

import jax
import jax.numpy as jnp

from jaxq.core import randomness
from jaxq.core.types import Key
from jaxq.qlearning.acting.actor import Actor
from jaxq.qlearning.acting.source import Noise, Pupil, Source
from jaxq.qlearning.sources.environment import Transition
from jaxq.qlearning.step import Move
from jaxq.sa.state import Owned, State


@dataclasses.dataclass
class Actors(Source):
    """All `count` move at the same θ, and their moves are then learned from in turn.

    Each is learned at the θ that the one before it left, so no step size has to change.
    """

    count: int

    @property
    def size(self) -> int:
        return self.count

    def init(self, actor: Actor, key: Key) -> Owned:
        return jax.vmap(lambda own: self.inner.init(actor, own))(
            randomness.subkeys(key, self.count)
        )

    def draw(self, key: Key) -> Noise:
        return jax.vmap(self.inner.draw)(randomness.subkeys(key, self.count))

    def advance(self, state: Owned, actor: Actor, noise: Noise) -> tuple[Owned, Move]:
        actor = dataclasses.replace(actor, age=(actor.n - 1) // self.count + 1)
        state, moves = jax.vmap(lambda own, drawn: self.inner.advance(own, actor, drawn))(
            state, noise
        )
        return state, moves._replace(actor=jnp.arange(self.count, dtype=jnp.int32))

    def teach(self, pupil: Pupil, state: State, seen: Move) -> tuple[State, Transition]:
        return jax.lax.scan(functools.partial(self.inner.teach, pupil), state, seen)


class Together(Source):
    """The moves of a step are learned from at once, as a batch."""

    def teach(self, pupil: Pupil, state: State, seen: Move) -> tuple[State, Transition]:
        n = state.steps + self.size
        return pupil.learn(state._replace(steps=n), seen, n)


@dataclasses.dataclass
class Repeated(Source):
    """Takes `count` steps of several actors at the same θ, and lists all their moves in order."""

    count: int

    @property
    def size(self) -> int:
        return self.count * self.inner.size

    def draw(self, key: Key) -> Noise:
        return jax.vmap(self.inner.draw)(randomness.subkeys(key, self.count))

    def advance(self, state: Owned, actor: Actor, noise: Noise) -> tuple[Owned, Move]:
        def one(state: Owned, turn: tuple[jax.Array, Noise]) -> tuple[Owned, Move]:
            return self.inner.advance(state, dataclasses.replace(actor, n=turn[0]), turn[1])

        counts = actor.n + self.inner.size * jnp.arange(self.count, dtype=jnp.int32)
        state, moves = jax.lax.scan(one, state, (counts, noise))
        return state, jax.tree.map(lambda x: x.reshape(self.size, *x.shape[2:]), moves)
