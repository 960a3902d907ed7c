"""Directions for several moves: those of several actors, or a replayed batch."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxq.core.types import Scalar, Tree
from jaxq.qlearning.acting.actor import Actor
from jaxq.qlearning.directions.base import Direction, Reading, Update, with_ridge
from jaxq.qlearning.sources.environment import Transition
from jaxq.qlearning.step import Move
from jaxq.sa.rows import Gradients, row_of
from jaxq.sa.sample import Batch, Sample
from jaxq.sa.state import Owned
from jaxq.sa.vector import Vector
from jaxq.sa.weights import flat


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


class Batched(Direction):
    """One sample for several moves, whose f and Aₙ are the means of theirs."""

    def sample(self, memory: Owned, actor: Actor, move: Move) -> tuple[Owned, Sample, Transition]:
        point, traits = actor.point, actor.q.traits(None)

        def rows(vector: Callable[[Reading], Vector]) -> tuple[Gradients, Tree]:
            def row(own: Owned, move: Move) -> Tree:
                def compute() -> tuple[Vector, Tree]:
                    after, update = self.each(memory | own, actor, move)
                    facts = update.now.difference, update.agreement(), update.terms.ridge
                    return vector(update.now), (*facts, update.transition, self.own(after))

                return row_of(compute, point)

            return jax.vmap(row)(self.own(memory), move)

        zeta, (differences, agreement, ridge, t, own) = rows(lambda reading: reading.zeta)
        carried = functools.partial(self.carried, actor, move, agreement)
        batch = Batch(zeta, carried(differences), lambda: rows(lambda x: x.slope())[0], carried)

        def mean(differences: jax.Array) -> Vector:
            return zeta.combined(differences / len(differences), point)

        def linearized(at: jax.Array) -> jax.Array:
            if not traits.rank_one:
                raise ValueError("A batch's Jacobian holds ∇Q fixed. Leave out full_jacobian.")
            change = carried(batch.slopes().times(at - flat(point), point))
            return mean(batch.differences + change).to_array(point.size)

        sample = Sample(point, mean(batch.differences), linearized, batch=batch)
        ridge = None if ridge is None else ridge[0]
        return self.after(memory, own, actor, move), with_ridge(sample, ridge), t

    def own(self, memory: Owned) -> Owned:
        """What each move has of its own."""
        return {}

    def each(self, memory: Owned, actor: Actor, move: Move) -> tuple[Owned, Update]:
        """One move, which sees the shared memory as it was before the batch."""
        return self.inner.update(memory, actor, move._replace(n=actor.n))

    def after(self, memory: Owned, own: Owned, actor: Actor, moves: Move) -> Owned:
        return memory

    def carried(self, actor: Actor, moves: Move, agreement: jax.Array, x: jax.Array) -> jax.Array:
        return x


class Averaged(Batched, ByActor):
    """For the latest move of each actor."""

    own = ByActor.own

    def each(self, memory: Owned, actor: Actor, move: Move) -> tuple[Owned, Update]:
        actor = dataclasses.replace(actor, n=actor.n - self.count + 1 + move.actor)
        return self.inner.update(memory, actor, self.counted(memory, actor, move))

    def after(self, memory: Owned, own: Owned, actor: Actor, moves: Move) -> Owned:
        is_shared = len(jax.tree.leaves(memory)) > len(jax.tree.leaves(own))
        return (self.noticed(memory, actor, moves) if is_shared else memory) | own


@dataclasses.dataclass
class Returns(Batched):
    """For replayed segments of this `length`, along which each D gains `decay`·γ of the next."""

    length: int
    decay: Scalar

    def carried(self, actor: Actor, moves: Move, agreement: jax.Array, x: jax.Array) -> jax.Array:
        assert moves.joined is not None
        shares = actor.environment.discount * self.decay * moves.joined * (1 + agreement) / 2
        shares = shares.reshape(self.length, -1, *[1] * (x.ndim - 1))
        rows = list(x.reshape(self.length, -1, *x.shape[1:]))
        for k in reversed(range(self.length - 1)):
            rows[k] += shares[k + 1] * rows[k + 1]
        return jnp.concatenate(rows)
