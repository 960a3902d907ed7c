"""What a direction is, and the f = ζ·D − ηθ that it gives."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxq.core.types import Scalar, Tree
from jaxq.qlearning.acting.actor import Actor
from jaxq.qlearning.sources.environment import Transition
from jaxq.qlearning.step import Move
from jaxq.qlearning.targets.base import Terms
from jaxq.sa.sample import Factors, Outcome, Sample, Traits
from jaxq.sa.state import Owned
from jaxq.sa.vector import Vector
from jaxq.sa.weights import Point, flat


class Reading(NamedTuple):
    """One transition's ζ and D at some θ, and what computes ∇D there."""

    zeta: Vector
    difference: jax.Array
    slope: Callable[[], Vector]


class Update(NamedTuple):
    """One transition's f, before it is packed for the rule.

    Attributes:
        now: the reading at `point`, the present θ.
        at: the reading at another θ.
        agreement: computes the chance that the policy being valued takes this action.
    """

    transition: Transition
    point: Point
    terms: Terms
    now: Reading
    at: Callable[[jax.Array], Reading]
    agreement: Callable[[], jax.Array]
    visits: jax.Array | None = None
    outcome: Outcome | None = None

    def changed(self, change: Callable[[Reading, Tree], Reading]) -> Update:
        """With each reading changed. The function is also given its θ, or None for the present."""
        return self._replace(now=change(self.now, None), at=lambda at: change(self.at(at), at))

    def sample(self, traits: Traits) -> Sample:
        """Where Aₙ is to have rank one, ζ is held fixed in it."""
        now, theta = self.now, flat(self.point)

        def factors(point: jax.Array | None = None) -> Factors:
            reading = now if point is None else self.at(point)
            return Factors(now.zeta, reading.difference, reading.slope())

        def f(point: jax.Array) -> jax.Array:
            reading = self.at(point)
            zeta = now.zeta if traits.rank_one else reading.zeta
            return reading.difference * zeta.to_array(theta.size)

        ways = None if traits.linear else f, factors if traits.rank_one else None
        plain = Sample(self.point, now.zeta * now.difference, *ways, self.visits, self.outcome)
        return with_ridge(plain, self.terms.ridge)


def with_ridge(plain: Sample, ridge: Scalar | None) -> Sample:
    """The sample of f − ηθ."""
    if ridge is None:
        return plain
    theta = flat(plain.point)
    pulled = plain.vector.add_to(-ridge * theta)

    def linearized(point: jax.Array) -> jax.Array:
        return pulled + plain.jvp(point - theta) - ridge * (point - theta)

    return Sample(plain.point, Vector.of(pulled), linearized, visits=plain.visits)


@dataclasses.dataclass
class Direction:
    """Turns moves into samples of f. This base is a wrapper that adds nothing to `inner`."""

    inner: Direction

    @property
    def personal(self) -> frozenset[str]:
        """The names in its memory of which each actor needs its own."""
        return self.inner.personal

    def init(self, theta: jax.Array) -> Owned:
        return self.inner.init(theta)

    def update(self, memory: Owned, actor: Actor, move: Move) -> tuple[Owned, Update]:
        return self.inner.update(memory, actor, move)

    def counted(self, memory: Owned, actor: Actor, move: Move) -> Move:
        """A memory of one actor's moves sees their own count. Any other target sees the run's."""
        is_personal = "target" in self.personal and memory["target"] is not None
        return move if is_personal else move._replace(n=actor.n)

    def noticed(self, memory: Owned, actor: Actor, moves: Move) -> Owned:
        """Its memory after these moves in turn, of which the last is the actor's `n`-th."""

        def notice(memory: Owned, turn: tuple[jax.Array, Move]) -> tuple[Owned, None]:
            n, move = turn
            own = dataclasses.replace(actor, n=n)
            return self.update(memory, own, self.counted(memory, own, move))[0], None

        if not jax.tree.leaves(memory):
            return memory
        counts = actor.n + jnp.arange(1 - len(moves.n), 1, dtype=jnp.int32)
        return jax.lax.scan(notice, memory, (counts, moves))[0]

    def sample(self, memory: Owned, actor: Actor, move: Move) -> tuple[Owned, Sample, Transition]:
        """Its next memory, what the rule is given, and the transition as the target left it."""
        memory, update = self.update(memory, actor, move)
        return memory, update.sample(actor.q.traits(None)), update.transition
