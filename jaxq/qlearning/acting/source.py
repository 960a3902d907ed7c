"""What a source of moves is, and the plain one: a single walk through the environment."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp

from jaxq.core import randomness
from jaxq.core.types import Key, Tree
from jaxq.qlearning.acting.actor import Actor
from jaxq.qlearning.sources.environment import Environment, Transition
from jaxq.qlearning.step import Move
from jaxq.sa.state import Owned, State


class Pupil(Protocol):
    """The learner, as a source sees it."""

    def learn(self, state: State, seen: Move, n: jax.Array) -> tuple[State, Transition]: ...
    def notice(self, state: State, seen: Move) -> State: ...


_UNDECIDED = -1


class Noise(NamedTuple):
    """The random words of one move, and the key of any further draws."""

    action: jax.Array
    move: Tree
    key: Key


@dataclasses.dataclass
class Source:
    """Yields `size` moves at each step. This base is a wrapper that adds nothing to `inner`."""

    inner: Source

    @property
    def size(self) -> int:
        return self.inner.size

    def init(self, actor: Actor, key: Key) -> Owned:
        return self.inner.init(actor, key)

    def draw(self, key: Key) -> Noise:
        return self.inner.draw(key)

    def advance(self, state: Owned, actor: Actor, noise: Noise) -> tuple[Owned, Move]:
        """The next state, and what was seen."""
        return self.inner.advance(state, actor, noise)

    def teach(self, pupil: Pupil, state: State, seen: Move) -> tuple[State, Transition]:
        """Count what was seen, and have it learned from."""
        return self.inner.teach(pupil, state, seen)


class Walk(Source):
    """One move at each step. It owns the "position", and the memory of the "policy"."""

    def __init__(self, environment: Environment) -> None:
        self.environment = environment

    @property
    def size(self) -> int:
        return 1

    def init(self, actor: Actor, key: Key) -> Owned:
        memory = jax.tree.map(jnp.asarray, actor.policy.init(actor.q.shape))
        return {"position": self.environment.init(key), "policy": memory}

    def draw(self, key: Key) -> Noise:
        action, spare = randomness.words(key, 0)
        return Noise(action, self.environment.draw(key, spare), key)

    def action(self, state: Owned, actor: Actor, word: jax.Array) -> jax.Array:
        return actor.act(state["position"].observation, word, state["policy"])

    def advance(self, state: Owned, actor: Actor, noise: Noise) -> tuple[Owned, Move]:
        before, memory = state["position"], state["policy"]
        after, t = self.environment.move(
            before, self.action(state, actor, noise.action), noise.move
        )
        move = Move(t, before, after, noise.key, actor.age, memory)
        memory = actor.policy.observe(actor.step(move), memory)
        return state | {"position": after, "policy": memory}, move

    def teach(self, pupil: Pupil, state: State, seen: Move) -> tuple[State, Transition]:
        n = state.steps + 1
        return pupil.learn(state._replace(steps=n), seen, n)


class CommittedWalk(Walk):
    """Draws the next action ahead, and then takes it, as SARSA needs. It owns what was "chosen"."""

    def init(self, actor: Actor, key: Key) -> Owned:
        return super().init(actor, key) | {"chosen": jnp.int32(_UNDECIDED)}

    def action(self, state: Owned, actor: Actor, word: jax.Array) -> jax.Array:
        fresh = super().action(state, actor, word)
        return jnp.where(state["chosen"] == _UNDECIDED, fresh, state["chosen"])

    def advance(self, state: Owned, actor: Actor, noise: Noise) -> tuple[Owned, Move]:
        state, move = super().advance(state, actor, noise)
        chosen = actor.step(move).next_action
        state = state | {"chosen": jnp.where(move.after.restarted, _UNDECIDED, chosen)}
        return state, move._replace(chosen=chosen)


class Guarded(Source):
    """A run whose policy stops giving a law is made to diverge, and not to act at random."""

    def advance(self, state: Owned, actor: Actor, noise: Noise) -> tuple[Owned, Move]:
        state, move = self.inner.advance(state, actor, noise)
        t, total = move.transition, actor.law(move.before.observation, move.recalled).sum()
        t = t._replace(cost=jnp.where(abs(total - 1) < 0.01, t.cost, jnp.nan))
        return state, move._replace(transition=t)
