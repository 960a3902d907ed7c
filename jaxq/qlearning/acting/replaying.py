"""A source that stores its moves, and has random segments of them learned from."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxq.core import randomness
from jaxq.core.types import Key, Tree
from jaxq.qlearning.acting.actor import Actor
from jaxq.qlearning.acting.source import Noise, Pupil, Source
from jaxq.qlearning.replay import Replay
from jaxq.qlearning.sources.environment import Position, Transition
from jaxq.qlearning.step import Move
from jaxq.sa.state import Owned, State

_STREAM = 4  # of a move's key. Those before it are the policy's, the target's and the environment's


class Stored(NamedTuple):
    """Transition i of a run is in row i mod capacity, with whether it started an episode."""

    transition: Transition
    starts: jax.Array
    masks: Tree


@dataclasses.dataclass
class Replaying(Source):
    """It owns the "replay". The moves of one of its `actors` are that many rows apart."""

    replay: Replay
    actors: int
    period: int

    def init(self, actor: Actor, key: Key) -> Owned:
        row = Stored(actor.environment.blank(), jnp.bool_(False), actor.environment.present_masks())
        rows = jax.tree.map(
            lambda x: jnp.zeros_like(jnp.asarray(x), shape=(self.replay.capacity, *x.shape)), row
        )
        return self.inner.init(actor, key) | {"replay": rows}

    def advance(self, state: Owned, actor: Actor, noise: Noise) -> tuple[Owned, Move]:
        rows, rest = state["replay"], {name: x for name, x in state.items() if name != "replay"}
        state, seen = self.inner.advance(rest, actor, noise)
        moves = seen._replace(masks=actor.environment.present_masks()).listed()
        starts = jnp.broadcast_to(moves.before.restarted, (self.size,))
        new = Stored(moves.transition, starts, moves.masks)
        place = (actor.n - 1) % self.replay.capacity
        rows = jax.tree.map(
            lambda x, y: jax.lax.dynamic_update_slice_in_dim(x, y, place, 0), rows, new
        )
        return state | {"replay": rows}, seen

    def teach(self, pupil: Pupil, state: State, seen: Move) -> tuple[State, Transition]:
        moves, period = seen.listed(), self.period
        state = self.noticed(pupil, state._replace(steps=state.steps + self.size), moves)
        rows, steps, key = (
            state.source["replay"],
            state.steps,
            randomness.subkey(moves.key[0], _STREAM),
        )
        live = None if moves.live is None else jnp.broadcast_to(moves.live[0], (self.replay.batch,))
        count = max(1, round(self.size / period))

        def rehearse(index: Tree, learning: State) -> State:
            batch = self._drawn(rows, steps, randomness.subkey(key, index))._replace(live=live)
            done = ((steps - 1) // max(self.size, period) * count + index) * self.replay.batch
            return self.learned(pupil, learning._replace(steps=steps), batch, done)._replace(
                steps=None
            )

        # The rows stay outside the loop, which would otherwise copy them.
        learning = state._replace(source={}, steps=None)
        if self.size < period:  # an environment that is stepped from outside, one move at a time
            learning = jax.lax.cond(steps % period == 0, rehearse, lambda _, x: x, 0, learning)
        else:
            learning = (
                rehearse(0, learning)
                if count == 1
                else jax.lax.fori_loop(0, count, rehearse, learning)
            )
        return learning._replace(source=state.source, steps=steps), seen.transition

    def noticed(self, pupil: Pupil, state: State, moves: Move) -> State:
        return pupil.notice(state, moves)

    def learned(self, pupil: Pupil, state: State, batch: Move, done: jax.Array) -> State:
        """After one batch. `done` transitions have been replayed before it."""
        return pupil.learn(state, batch, state.steps)[0]

    def _drawn(self, rows: Stored, steps: jax.Array, key: Key) -> Move:
        """Segments side by side: the first step of each, then the second of each, and so on."""
        replay = self.replay
        assert replay.capacity is not None
        keys, held = randomness.subkeys(key, replay.batch), jnp.minimum(steps, replay.capacity)
        words = jax.random.key_data(keys[: replay.batch // replay.length])[:, 0]
        age = (words % held.astype(jnp.uint32)).astype(jnp.int32)
        ages = age - self.actors * jnp.arange(replay.length, dtype=jnp.int32)[:, None]
        # A segment that runs past the present repeats its start, and nothing is carried to that.
        places = (steps - 1 - jnp.where(ages < 0, age, ages).ravel()) % replay.capacity
        t, starts, masks = jax.tree.map(lambda x: x[places], rows)
        joined = ~starts & (ages >= 0).ravel()
        before, after = (Position(x, None, None) for x in (t.observation, t.next_observation))
        return Move(t, before, after, keys, None, None, joined=joined, masks=masks)  # type: ignore[arg-type]


class ReplayingInTurn(Replaying):
    """For a rule that takes one transition at a time. The memories see the replayed ones alone."""

    def noticed(self, pupil: Pupil, state: State, moves: Move) -> State:
        return state

    def learned(self, pupil: Pupil, state: State, batch: Move, done: jax.Array) -> State:
        def learn(state: State, move: Move) -> tuple[State, None]:
            return pupil.learn(state, move, move.n)[0], None

        counts = done + 1 + jnp.arange(self.replay.batch, dtype=jnp.int32)
        return jax.lax.scan(
            learn, state, batch._replace(n=jnp.where(counts > 0, counts, 2**31 - 1))
        )[0]
