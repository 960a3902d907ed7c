"""The plain direction: the target's temporal difference, times ∇Q(x, u)."""

from __future__ import annotations

import dataclasses

import jax
import jax.numpy as jnp

from jaxq.core import randomness
from jaxq.core.types import Tree
from jaxq.qlearning.acting.actor import Actor
from jaxq.qlearning.directions.base import Direction, Reading, Update
from jaxq.qlearning.reader import Reader
from jaxq.qlearning.sources.environment import Transition
from jaxq.qlearning.step import Move
from jaxq.qlearning.targets.base import Target, Terms
from jaxq.sa.state import Owned
from jaxq.sa.vector import Vector
from jaxq.sa.weights import Point


class Difference(Direction):
    """It owns the memory of the "target". Without `lags`, an earlier θ reads as the present one."""

    def __init__(self, target: Target, lags: bool = True) -> None:
        self.target, self.lags = target, lags

    @property
    def personal(self) -> frozenset[str]:
        return frozenset(() if self.target.shares_memory else {"target"})

    def init(self, theta: jax.Array) -> Owned:
        return {"target": jax.tree.map(jnp.asarray, self.target.init(theta))}

    def update(self, memory: Owned, actor: Actor, move: Move) -> tuple[Owned, Update]:
        environment = actor.environment.recalling(move.transition, move.masks)
        actor = dataclasses.replace(actor, environment=environment)
        t, kept = self.target.observe(actor.step(move), memory["target"])
        return memory | {"target": kept}, self.of(actor, t, kept)

    def of(self, actor: Actor, t: Transition, memory: Tree) -> Update:
        """For a transition that the target has already observed."""

        def read(point: Point) -> tuple[Terms, Reading]:
            def reader() -> Reader:
                return Reader(actor.q, actor.environment, point, t.extra, lags=self.lags)

            def slope() -> Vector:
                return q.gradient(lambda q: self.target.terms(q, t, memory).difference)

            terms = self.target.terms(q := reader(), t, memory)
            along = terms.along
            zeta = q.direction(t) if along is None else reader().gradient_of(along)
            return terms, Reading(zeta, terms.difference, slope)

        def agreement() -> jax.Array:
            return self.target.agreement(
                Reader(actor.q, actor.environment, actor.point, t.extra), t
            )

        return Update(t, actor.point, *read(actor.point), lambda point: read(point)[1], agreement)


class WithCoin(Direction):
    """Draws which of several estimates moves, and says so in `Transition.extra`."""

    def update(self, memory: Owned, actor: Actor, move: Move) -> tuple[Owned, Update]:
        coin = randomness.below(randomness.words(move.key, 1)[0], actor.q.count)  # type: ignore[attr-defined]
        return self.inner.update(
            memory, actor, move._replace(transition=move.transition._replace(extra=coin))
        )
