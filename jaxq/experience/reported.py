"""The learner's own step, for transitions that Python hands in one at a time."""

from __future__ import annotations

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxq.core import randomness
from jaxq.core.checks import MAX_STEPS
from jaxq.core.pytree import static
from jaxq.core.types import Array, Key, Tree
from jaxq.engine import streams
from jaxq.engine.in_place import Buffers, InPlace
from jaxq.experience.spaces import Observations
from jaxq.qlearning.functions.tiles import UNBOUNDED
from jaxq.qlearning.learner import QLearner
from jaxq.qlearning.sources.environment import Environment, Episode, Position, Transition
from jaxq.sa.averaging import RecentAverage
from jaxq.sa.rules.zap import Counts
from jaxq.sa.state import State
from jaxq.sa.weights import Point


class Reported(Environment):
    """A move is whichever transition it is handed as its noise.

    Attributes:
        following, masks: x′, and which actions are allowed at x and there, [2, A]. Where states are
            numbered, x′ is None and the masks are the last of each state, [S, A].
    """

    sample_cost = 32
    is_compiled = False

    observations: Observations = static()
    following: Tree = None
    masks: jax.Array | None = None

    @property
    def num_states(self) -> int:
        return self.observations.count if self.observations.indexed else 0

    def shaped(self, numbers: Tree) -> jax.Array:
        space = self.observations
        is_one = space.whole and (space.indexed or not space.shape)
        return jnp.reshape(numbers, () if is_one else space.shape).astype(
            jnp.int32 if is_one else float
        )

    def init(self, key: Key) -> Position:
        size = 1 if self.observations.indexed else len(self.observations.low)
        masks = jnp.ones((self.num_states, self.num_actions), bool) if self.num_states else None
        return Position(self.shaped(jnp.zeros(size)), masks, _episode(0))

    def draw(self, key: Key, word: jax.Array) -> Transition:
        x = self.init(key).observation
        return Transition(x, jnp.int32(0), jnp.zeros(()), x, jnp.bool_(False))

    def move(self, position: Position, action: Array, noise: Tree) -> tuple[Position, Transition]:
        return Position(noise.next_observation, position.hidden, _episode(1)), noise

    def allowed(self, observation: Tree) -> jax.Array:
        if self.masks is None:
            return super().allowed(observation)
        if self.following is None:
            return self.masks[observation]
        return jnp.where((observation == self.following).all(), self.masks[1], self.masks[0])

    def present_masks(self) -> Tree:
        if self.num_states:
            return None
        return jnp.ones((2, self.num_actions), bool) if self.masks is None else self.masks

    def recalling(self, t: Transition, masks: Tree) -> Self:
        return self if masks is None else self._replace(following=t.next_observation, masks=masks)

    def typical(self) -> tuple[Tree, Array]:
        """Points spread over the space. The costs are not known in advance."""
        space, rng = self.observations, np.random.default_rng(0)
        low, high = np.array([space.low, space.high])
        is_bounded = np.maximum(abs(low), abs(high)) < UNBOUNDED
        least, most = np.where(is_bounded, [low, high], 0)
        inside = rng.uniform(least, most, (256, len(low)))
        points = np.where(is_bounded, inside, rng.normal(size=inside.shape).clip(low, high))
        points = rng.integers(space.count, size=(256, 1)) if space.indexed else points
        return jax.vmap(self.shaped)(points.round() if space.whole else points), np.ones(1)


def compiled(learner: QLearner, state: State, seed: int, draws: int) -> InPlace:
    """With the calls "learn" and "act". Each leaves the action for x′ in the buffer "answer".

    The buffer's "numbers" are u, whether the move is terminal, whether it starts an episode, the
    reward, x and x′. A table is small enough for float32 to hold any index. For "act", the first
    says whether to explore. "spare" is for how many more steps the rule is sure to have room.
    """
    source, origin = learner.environment, streams.origin(seed)
    assert isinstance(source, Reported)

    def opened(state: State, buffers: Buffers) -> tuple[QLearner, State, jax.Array, jax.Array]:
        x, following = map(source.shaped, buffers["numbers"][4:].reshape(2, -1))
        masks, position = buffers["masks"].reshape(2, -1) > 0, state.source["position"]
        here = source._replace(following=following, masks=masks)
        if position.hidden is not None:
            here = source._replace(
                masks=position.hidden.at[x].set(masks[0]).at[following].set(masks[1])
            )
            state = _at(state, position._replace(hidden=here.masks))
        return learner._replace(environment=here), state, x, following

    def draw(own: QLearner, state: State, x: jax.Array, word: jax.Array) -> jax.Array:
        return own.actor(state).act(x, word, state.source["policy"])

    def act(state: State, buffers: Buffers) -> tuple[State, Buffers]:
        own, state, _, x = opened(state, buffers)
        word = randomness.words(streams.key_at(origin, 1, buffers["draws"][0]), 0)[0]
        values = own.q.values(best_point(state), x)
        best = jax.lax.argmin(own.environment.mask(x, values), 0, jnp.int32)
        drawn, explores = draw(own, state, x, word), buffers["numbers"][0] > 0
        offset = own.learned(state).get("offset")
        offset = own.target.offset(values, source.discount) if offset is None else offset
        return state, buffers | {
            "answer": jnp.where(explores, drawn, best)[None],
            "values": values + offset,
            "draws": buffers["draws"] + explores,
        }

    def learn(state: State, buffers: Buffers) -> tuple[State, Buffers]:
        own, state, x, following = opened(state, buffers)
        action, ends, starts, reward = buffers["numbers"][:4]
        t = Transition(x, action.astype(jnp.int32), 0 - reward, following, ends > 0)
        position = Position(x, state.source["position"].hidden, _episode(starts == 0))
        noise = own.draw(streams.key_at(origin, 0, state.steps + 1))._replace(move=t)
        state, t = own.advance(_at(state, position), noise)
        if (chosen := state.source.get("chosen")) is None:
            chosen = draw(own, state, following, noise.action)
        spare = state.rule.spare[None] if isinstance(state.rule, Counts) else buffers["spare"]
        return state, buffers | {"answer": chosen[None], "spare": spare}

    size, real = 1 if source.num_states else len(source.observations.low), jnp.result_type(float)
    buffers = {
        "numbers": np.zeros(4 + 2 * size, real),
        "masks": np.ones(2 * source.num_actions, np.uint8),
        "draws": np.full(1, draws, np.int32),
        "answer": np.zeros(1, np.int32),
        "spare": np.full(
            1, state.rule.spare if isinstance(state.rule, Counts) else MAX_STEPS, np.int32
        ),
        "values": np.zeros(source.num_actions, real),
    }
    return InPlace({"learn": learn, "act": act}, state, buffers)


def best_point(state: State) -> Point:
    """The θ by which an agent acts when it does not explore: the recent average, if it has one."""
    is_recent = isinstance(state.average, RecentAverage)
    return state.iterate.total - state.average.lag if is_recent else state.iterate.total  # type: ignore[union-attr]


def _at(state: State, position: Position) -> State:
    return state._replace(source=state.source | {"position": position})


def _episode(length: Tree) -> Episode:
    return Episode(None, None, jnp.int32(length))  # type: ignore[arg-type]
