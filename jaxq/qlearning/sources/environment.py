"""Where transitions come from: the protocol, episodes, and the sampler of a finite MDP."""

from __future__ import annotations

from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxq.core import randomness
from jaxq.core.pytree import Node, compiled_call, derived, is_traced, namespace, static
from jaxq.core.types import Array, Scalar, Tree
from jaxq.mdps import MDP


class Transition(NamedTuple):
    """One sample Φ. In a finite MDP an observation is the state's index.

    Attributes:
        observation: x.
        action: u.
        cost: the cost paid.
        next_observation: x′, before any restart.
        terminal: the episode ended at x′, which so has no continuation.
        next_action: u′, drawn from the training policy at x′; None unless the target uses it.
        extra: whatever else the target drew or looked up, as its own docstring says.
    """

    observation: Tree
    action: jax.Array
    cost: jax.Array
    next_observation: Tree
    terminal: jax.Array
    next_action: Tree = None
    extra: Tree = None


class Episode(NamedTuple):
    """The undiscounted cost of this episode and of the last whole one, and the steps so far."""

    cost: jax.Array
    last_cost: jax.Array
    length: jax.Array

    @staticmethod
    def first() -> Episode:
        return Episode(jnp.zeros(()), _none_yet(), jnp.int32(0))

    @property
    def last_total(self) -> jax.Array:
        """The cost of the last whole episode, and NaN before there is one."""
        return jnp.where(self.last_cost == _none_yet(), jnp.nan, self.last_cost)

    def add(self, cost: jax.Array, ends: jax.Array) -> Episode:
        total = self.cost + cost
        return Episode(
            jnp.where(ends, 0, total),
            jnp.where(ends, total, self.last_cost),
            jnp.where(ends, 0, self.length + 1),
        )


def _none_yet() -> jax.Array:
    """A state holds no NaN of its own making, so that `jax_debug_nans` finds only true faults."""
    return jnp.asarray(jnp.finfo(jnp.result_type(float)).min)


class Position(NamedTuple):
    """An environment's state: what the learner sees, what it does not, and the episode if any."""

    observation: Tree
    hidden: Tree
    episode: Episode | None

    @property
    def restarted(self) -> jax.Array | bool:
        """Whether this is the first state of an episode."""
        return False if self.episode is None else self.episode.length == 0


class Environment(Node):
    """A source of transitions, with a finite set of actions."""

    sample_cost: ClassVar[int] = 1  # as in `Traits`
    is_compiled: ClassVar[bool] = True  # so that a step can make as many moves as it likes

    discount: Scalar
    num_actions: int = static()
    has_episodes: bool = static()
    rewards: bool = static()

    def init(self, key: jax.Array) -> Position:
        """A draw of the first position."""
        raise NotImplementedError

    def draw(self, key: jax.Array, word: jax.Array) -> Tree:
        """The randomness of one move, from a spare random `word` and streams 2 and up of `key`."""
        raise NotImplementedError

    def move(
        self, position: Position, action: jax.Array, noise: Tree
    ) -> tuple[Position, Transition]:
        """Take `action`, and restart if the episode ends."""
        raise NotImplementedError

    def allowed(self, observation: Tree) -> jax.Array:
        """Which actions may be taken, bool [A]."""
        return jnp.ones(self.num_actions, bool)

    def blank(self) -> Transition:
        """A transition of zeros, in the shapes and types of a real one, to start a memory with."""
        x = jax.eval_shape(lambda: self.init(jax.random.key(0))).observation
        x = jax.tree.map(lambda kind: np.zeros(kind.shape, kind.dtype), x)
        zeros: Tree = np.int32(0), np.zeros(()), x, np.False_
        return Transition(x, *zeros)

    def mask(self, observation: Tree, q_values: jax.Array) -> jax.Array:
        """`q_values` [A] with +inf for each forbidden action."""
        return jnp.where(self.allowed(observation), q_values, jnp.inf)

    def present_masks(self) -> Tree:
        """What `allowed` knows now and will not know later, for a replay to keep."""
        return None

    def recalling(self, t: Transition, masks: Tree) -> Self:
        """The environment as it was for a stored transition, given its `present_masks`."""
        return self

    def again(self, position: Position, action: jax.Array, noise: Tree) -> Transition:
        """Another transition from the same pair."""
        return self.move(position, action, noise)[1]

    def can_terminate(self) -> bool:
        """False only if a move's `terminal` is the constant False."""
        flags = []

        def move(position: Position, action: jax.Array, noise: Tree) -> None:
            with jax.ensure_compile_time_eval():
                terminal = self.move(position, action, noise)[1].terminal
                flags.append(is_traced(terminal) or bool(terminal))

        def given(key: jax.Array) -> Tree:
            return self.init(key), jnp.int32(0), self.draw(key, jnp.uint32(0))

        jax.eval_shape(move, *jax.eval_shape(lambda: given(jax.random.key(0))))
        return flags[0]

    def typical(self) -> tuple[Tree, Array]:
        """Some observations [m, ...] and costs, from a short walk at random."""
        return compiled_call(_wander, self)

    def signed(self, cost: Array) -> Array:
        """A cost as the problem states it, which may be as a reward."""
        return 0 - cost if self.rewards else cost

    def seen(self, observation: Tree) -> Tree:
        """What Q is given, for an observation as the problem's own user has it."""
        return observation

    def taken(self, action: int) -> int | str:
        """An action as the problem's own user has it."""
        return action

    @property
    def num_states(self) -> int:
        """How many observations there are, if no model says so and they can be listed; else 0."""
        return 0


def _wander(source: Environment) -> tuple[Tree, jax.Array]:
    def step(position: Position, key: jax.Array) -> tuple[Position, Tree]:
        word, spare = randomness.words(key, 0)
        allowed = source.allowed(position.observation)
        place = randomness.below(word, allowed.sum())
        action = jnp.argmax(jnp.cumsum(allowed) > place).astype(jnp.int32)
        position, t = source.move(position, action, source.draw(key, spare))
        return position, (t.observation, t.cost)

    keys = jax.random.split(jax.random.key(0), 1025)
    return jax.lax.scan(step, source.init(keys[0]), keys[1:])[1]


class Starts(Node):
    """The initial law, ready to sample: a list of equally likely states, or else thresholds."""

    states: Array | None
    count: np.int32 | None
    thresholds: Array | None

    @staticmethod
    def of(initial: np.ndarray) -> Starts:
        if not is_traced(initial):
            chances = initial[initial > 0]
            # The usual case takes one read, where a search would take log S.
            if len(chances) < 2**16 and np.ptp(chances) <= 1e-12 * chances[0]:
                states = np.argsort(initial == 0, kind="stable").astype(np.int32)
                return Starts(states, np.int32(len(chances)), None)
        return Starts(None, None, randomness.thresholds(initial[None]))

    def sample(self, word: jax.Array) -> jax.Array:
        if self.count is not None:
            return jnp.asarray(self.states)[randomness.below(word, self.count)]
        assert self.thresholds is not None
        return randomness.outcome(self.thresholds, (0,), word)


class FiniteEnvironment(Environment):
    """An MDP's outcomes as flat tables, with row x·A + u for the pair (x, u)."""

    thresholds: Array = derived()
    successors: Array = derived()  # ~x′ where the outcome is terminal, which saves a second table
    costs: Array = derived()
    starts: Starts = derived()
    permitted: Array | None = derived()
    time_limit: np.int32 | jax.Array | None = derived()
    episodic: bool = static()

    @staticmethod
    def of(mdp: MDP) -> FiniteEnvironment:
        states, actions, width = mdp.probabilities.shape
        successors = namespace(mdp.terminal, mdp.next_states).where(
            mdp.terminal, ~mdp.next_states, mdp.next_states
        )
        limit = mdp.time_limit
        return FiniteEnvironment(
            discount=mdp.discount,
            num_actions=actions,
            has_episodes=mdp.episodic or limit is not None,
            rewards=mdp.rewards,
            thresholds=randomness.thresholds(mdp.probabilities.reshape(-1, width)),
            successors=successors.reshape(-1),
            costs=mdp.costs.reshape(-1),
            starts=Starts.of(mdp.initial),
            permitted=None if mdp.num_pairs == states * actions else mdp.allowed,
            time_limit=np.int32(limit) if isinstance(limit, int) else limit,
            episodic=mdp.episodic,
        )

    def init(self, key: jax.Array) -> Position:
        state = self.starts.sample(randomness.words(key, 0)[0])
        return Position(state, None, Episode.first() if self.has_episodes else None)

    def draw(self, key: jax.Array, word: jax.Array) -> tuple[jax.Array, jax.Array | None]:
        return word, self.starts.sample(randomness.words(key, 2)[0]) if self.has_episodes else None

    def move(
        self, position: Position, action: jax.Array, noise: Tree
    ) -> tuple[Position, Transition]:
        state, _, episode = position
        thresholds, successors, costs = self._by_pair()
        entry = state, action, randomness.outcome(thresholds, (state, action), noise[0])
        following, terminal = successors[entry], jnp.bool_(False)
        if self.episodic:
            terminal = following < 0
            following = jnp.where(terminal, ~following, following)
        cost = costs[entry].astype(float)
        transition = Transition(state, action, cost, following, terminal)
        if episode is None:
            return Position(following, None, None), transition
        ends = terminal
        if self.time_limit is not None:
            ends = terminal | (episode.length + 1 >= self.time_limit)
        restarted = jnp.where(ends, noise[1], following)
        return Position(restarted, None, episode.add(cost, ends)), transition

    def place(self, t: Transition) -> jax.Array:
        """Which of the model's S·A·K outcomes a transition is."""
        _, successors, costs = (table[t.observation, t.action] for table in self._by_pair())
        following = jnp.where(t.terminal, ~t.next_observation, t.next_observation)
        found = jax.lax.argmax((successors == following) & (costs == t.cost), 0, jnp.int32)
        return (t.observation * self.num_actions + t.action) * len(costs) + found

    def _by_pair(self) -> list[jax.Array]:
        """The thresholds, successors and costs, each as [S, A, outcomes]."""
        rows, tables = len(self.thresholds), (self.thresholds, self.successors, self.costs)
        pairs = rows // self.num_actions, self.num_actions
        return [jnp.reshape(jnp.asarray(x), (*pairs, x.size // rows)) for x in tables]

    def allowed(self, observation: Tree) -> jax.Array:
        if self.permitted is None:
            return super().allowed(observation)
        return jnp.asarray(self.permitted)[observation]

    def mask(self, observation: Tree, q_values: jax.Array) -> jax.Array:
        return q_values if self.permitted is None else super().mask(observation, q_values)


def horizon(discount: Scalar) -> Scalar:
    """1/(1−γ); at γ = 1, where the episodes set the horizon, a guess of 100."""
    return 1 / namespace(discount).where(discount < 1, 1 - discount, 0.01)


def value_scale(environment: Environment, mdp: MDP | None) -> Scalar:
    """A bound on |Q*|, taking a simulator's costs, or costs that are all 0, to be of size 1."""
    cost = 1.0 if mdp is None else abs(mdp.costs).max()
    return namespace(cost).where(cost > 0, cost, 1.0) * horizon(environment.discount)
