"""Directions for the moves of several actors."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxq.core.types import Tree
from jaxq.qlearning.acting.actor import Actor
from jaxq.qlearning.directions.base import Direction, Update
from jaxq.qlearning.sources.environment import Transition
from jaxq.qlearning.step import Move
from jaxq.sa.sample import Sample
from jaxq.sa.state import Owned
from jaxq.sa.vector import Vector
from jaxq.sa.weights import flat, zeros_like


@dataclasses.dataclass
class ByActor(Direction):
    """Keeps what is personal once for each of `count` actors, along a first axis."""

    count: int

    def init(self, theta: jax.Array) -> Owned:
        memory = self.inner.init(theta)
        return memory | jax.tree.map(lambda x: jnp.stack([x] * self.count), self.own(memory))

    def update(self, memory: Owned, actor: Actor, move: Move) -> tuple[Owned, Update]:
        all_own = self.own(memory)
        own = jax.tree.map(lambda x: x[move.actor], all_own)
        memory, update = self.inner.update(memory | own, actor, self.counted(memory, actor, move))
        written = jax.tree.map(lambda x, new: x.at[move.actor].set(new), all_own, self.own(memory))
        return memory | written, update

    def own(self, memory: Owned) -> Owned:
        return {name: memory[name] for name in self.personal}

    def counted(self, memory: Owned, actor: Actor, move: Move) -> Move:
        """A memory of one actor's moves sees their own count. Any other target sees the run's."""
        is_personal = "target" in self.personal and memory["target"] is not None
        return move if is_personal else move._replace(n=actor.n)


class Averaged(ByActor):
    """One sample for all the actors' moves, whose f and Aₙ are the means of theirs."""

    def sample(self, memory: Owned, actor: Actor, move: Move) -> tuple[Owned, Sample, Transition]:
        theta = flat(actor.point)

        def mean(read: Callable[[Sample], Vector]) -> tuple[Owned, Tree, Transition]:
            def one(direction: Direction, memory: Owned, move: Move) -> Tree:
                own = dataclasses.replace(actor, n=actor.n + move.actor)
                memory, sample, t = direction.sample(memory, own, self.counted(memory, own, move))
                return memory, (read(sample).add_to(zeros_like(actor.point)), t)

            if len(jax.tree.leaves(memory)) > len(jax.tree.leaves(self.own(memory))):
                in_turn = ByActor(self.inner, self.count)  # they all write to what is shared
                after, (fs, t) = jax.lax.scan(lambda m, x: one(in_turn, m, x), memory, move)
            else:
                after, (fs, t) = jax.vmap(lambda m, x: one(self.inner, m, x))(memory, move)
            return after, jax.tree.map(lambda x: x.mean(0), fs), t

        def linearized(point: jax.Array) -> jax.Array:
            return flat(mean(lambda sample: sample.vector + sample.along(point - theta))[1])

        after, f, transitions = mean(lambda sample: sample.vector)
        return after, Sample(actor.point, Vector.of(f), linearized), transitions
