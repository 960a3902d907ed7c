"""Problems given by a simulator and not a table: a pair of pure functions, or gymnax."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxq.core import checks, randomness
from jaxq.core.options import with_usual_options
from jaxq.core.pytree import Function, is_traced
from jaxq.core.types import Scalar, Tree
from jaxq.qlearning.sources.environment import Environment, Episode, Position, Transition
from jaxq.sa.learner import abstract_key


class _Outcome(NamedTuple):
    """One step of a simulator. `state` is already the next episode's if this one `ends`."""

    state: Tree
    observation: Tree
    final_observation: Tree
    cost: Scalar
    terminal: jax.Array
    ends: jax.Array


class _Simulated(Environment):
    """What the two kinds share: episodes, and types that stay fixed in a scan."""

    observe: Function

    def _reset(self, key: jax.Array) -> tuple[Tree, Tree]:
        """The first state and its observation."""
        raise NotImplementedError

    def _step(self, position: Position, action: jax.Array, noise: Tree) -> _Outcome:
        raise NotImplementedError

    def init(self, key: jax.Array) -> Position:
        state, observation = self._reset(key)
        return Position(_arrays(self.observe(observation)), _arrays(state), Episode.first())

    def move(
        self, position: Position, action: jax.Array, noise: Tree
    ) -> tuple[Position, Transition]:
        assert position.episode is not None
        outcome = self._step(position, action, noise)
        cost = jnp.asarray(outcome.cost, float) * (-1 if self.rewards else 1)
        observation, final = (
            _cast(self.observe(seen), position.observation)
            for seen in (outcome.observation, outcome.final_observation)
        )
        state = _cast(outcome.state, position.hidden)
        after = Position(observation, state, position.episode.add(cost, outcome.ends))
        terminal = jnp.asarray(outcome.terminal, bool)
        return after, Transition(position.observation, action, cost, final, terminal)

    def seen(self, observation: Tree) -> Tree:
        return self.observe(observation)

    @with_usual_options
    def _check(self) -> None:
        """Trace one step now, so that a wrong function is refused where it is given."""

        def first_step(key: jax.Array) -> Tree:
            return self.move(self.init(key), jnp.int32(0), self.draw(key, jnp.uint32(0)))

        try:
            jax.eval_shape(first_step, abstract_key())
        except jax.errors.JAXTypeError as error:
            raise TypeError(
                "A simulator's functions must be pure JAX: use jnp.where for `if`, jax.numpy for "
                "NumPy, and jax.random with the key."
            ) from error


class Simulator(_Simulated):
    """A problem given by two pure JAX functions. Its state is any pytree of arrays.

    Pass it to `q_learning` in place of an MDP, with `Linear` over a feature function or a network.
    When an episode ends the chain restarts from `reset`, and the target uses the state before that.

    Both functions are traced here, and are refused if they are not pure JAX or if the state changes
    its shape or type. To sweep a number that they use, build the simulator inside `make_learner`.

    The default step size follows the mean of ‖ψ‖², and an `MLP`'s default scale follows the largest
    cost. Each is measured on a random walk of 1,024 steps and rounded to a power of 2, so give your
    own if the sizes differ where such a walk does not go.

    Args:
        reset: `reset(key)` gives the first state of an episode.
        step: `step(state, action, key)` gives `(next_state, cost, terminated)`, and may add
            `truncated`. Nothing follows a terminated episode. A truncated one was only cut short,
            so the value of its last state still counts.
        num_actions: actions are the integers from 0 to num_actions − 1.
        discount: γ in [0, 1].
        rewards: if true, `step` gives a reward in place of the cost.
        time_limit: steps after which an episode is truncated.
        observe: `observe(state)` gives what Q sees. The default is the whole state.
        allowed: `allowed(observation)` gives which actions may be taken, bool [A]. At least one
            must be, unless the episode has terminated. By default all may.
    """

    reset: Function
    step: Function
    time_limit: jax.Array | int | None
    permits: Function | None

    def __init__(
        self,
        reset: Callable[[jax.Array], Tree],
        step: Callable[[Tree, jax.Array, jax.Array], tuple[Tree, ...]],
        *,
        num_actions: int,
        discount: Scalar = 0.99,
        rewards: bool = False,
        time_limit: int | None = None,
        observe: Callable[[Tree], Tree] | None = None,
        allowed: Callable[[Tree], jax.Array] | None = None,
    ) -> None:
        self.reset = _function("reset", reset, "key")
        self.step = _function("step", step, "state, action, key")
        self.observe = _function("observe", _itself if observe is None else observe, "state")
        self.permits = None if allowed is None else _function("allowed", allowed, "observation")
        self.num_actions = checks.count("num_actions", num_actions)
        self.discount = checks.number("discount", discount, 0, 1)
        self.rewards, self.has_episodes = bool(rewards), True
        unchecked = time_limit is None or is_traced(time_limit)
        self.time_limit = time_limit if unchecked else checks.count("time_limit", time_limit)
        self._check()

    def __repr__(self) -> str:
        return f"Simulator({self.step}, {self.num_actions} actions, discount={self.discount})"

    def allowed(self, observation: Tree) -> jax.Array:
        if self.permits is None:
            return super().allowed(observation)
        flags = self._flags(observation)
        return flags | ~flags.any()  # as where an episode has ended; `move` lets no run act there

    def move(
        self, position: Position, action: jax.Array, noise: Tree
    ) -> tuple[Position, Transition]:
        after, t = super().move(position, action, noise)
        if self.permits is None:
            return after, t
        return after, t._replace(cost=jnp.where(self._flags(t.observation).any(), t.cost, jnp.nan))

    def _flags(self, observation: Tree) -> jax.Array:
        assert self.permits is not None
        flags = jnp.asarray(self.permits(observation))
        if flags.shape != (self.num_actions,):
            raise ValueError(
                f"allowed(observation) must give one flag for each action, shape "
                f"[{self.num_actions}], not {list(flags.shape)}."
            )
        return flags.astype(bool)

    def draw(self, key: jax.Array, word: jax.Array) -> tuple[jax.Array, Tree]:
        return randomness.subkey(key, 2), _arrays(self.reset(randomness.subkey(key, 3)))

    def _reset(self, key: jax.Array) -> tuple[Tree, Tree]:
        state = _arrays(self.reset(key))
        return state, state

    def _step(self, position: Position, action: jax.Array, noise: Tree) -> _Outcome:
        assert position.episode is not None
        key, fresh = noise
        following, cost, terminal, truncated = _unpack(self.step(position.hidden, action, key))
        following, ends = _cast(following, fresh), jnp.logical_or(terminal, truncated)
        if self.time_limit is not None:
            ends |= position.episode.length + 1 >= self.time_limit
        state = jax.tree.map(functools.partial(jax.lax.select, ends), fresh, following)
        return _Outcome(state, state, following, cost, terminal, ends)


class _Gymnax(_Simulated):
    """A gymnax environment restarts by itself, and keeps the last observation in its `info`."""

    reset: Function
    step: Function
    params: Tree

    def __repr__(self) -> str:
        name = self.step.function.__self__.name  # type: ignore[attr-defined]
        return f"from_gymnax({name}, discount={self.discount})"

    def draw(self, key: jax.Array, word: jax.Array) -> jax.Array:
        return randomness.subkey(key, 2)

    def _reset(self, key: jax.Array) -> tuple[Tree, Tree]:
        observation, state = self.reset(key, self.params)
        return state, observation

    def _step(self, position: Position, action: jax.Array, noise: Tree) -> _Outcome:
        output = self.step(noise, position.hidden, action, self.params)
        if len(output) != 6 or "final_observation" not in output[-1]:
            raise ValueError(
                "This environment does not tell a time limit from a true end, as gymnax 1.x does "
                "with six values and info['final_observation']. Upgrade gymnax, or use Simulator."
            )
        observation, state, reward, terminated, truncated, info = output
        ends = jnp.logical_or(terminated, truncated)
        return _Outcome(state, observation, info["final_observation"], reward, terminated, ends)


@with_usual_options
def from_gymnax(
    env: Any,
    params: Tree = None,
    *,
    discount: Scalar = 0.99,
    observe: Callable[[Tree], Tree] | None = None,
) -> Environment:
    """A gymnax 1.x environment with discrete actions, as a simulator for `q_learning`.

    When an episode is only cut short, the value of its last observation,
    `info["final_observation"]`, still counts. When it is `terminated`, that value is 0.

    Earlier releases do not tell a time limit from a true end, and are refused. Release 1.1 holds
    Gymnasium below 1.4, yet runs with 1.4 if it is installed with `--no-deps` beside Flax.

    Args:
        env: an environment, wrapped or not; its name; or the pair that `gymnax.make` returns.
        params: its parameters, which can be swept. The default is its own.
        discount: γ in [0, 1].
        observe: `observe(observation)` gives what Q sees, such as the observation rescaled.
    """
    env = _make(env) if isinstance(env, str) else env
    env, made = env if isinstance(env, tuple) and len(env) == 2 else (env, None)
    if not all(hasattr(env, name) for name in ("reset", "step", "default_params", "action_space")):
        raise TypeError(
            f"from_gymnax takes a gymnax environment or its name, not {type(env).__name__}. For "
            "Gymnasium's tabular ones, use jaxq.mdps.from_gymnasium."
        )
    params = next(each for each in (params, made, env.default_params) if each is not None)
    if not hasattr(space := env.action_space(params), "n"):
        raise ValueError(
            f"Q-learning needs discrete actions, and {env.name} has a {type(space).__name__}. "
            "Use Simulator, with a step that turns an index into an action."
        )
    simulator = _Gymnax(
        discount=checks.number("discount", discount, 0, 1),
        num_actions=int(space.n),
        has_episodes=True,
        rewards=True,
        observe=_function("observe", _itself if observe is None else observe, "observation"),
        reset=Function(env.reset),
        step=Function(env.step),
        params=params,
    )
    simulator._check()
    return simulator


def _make(name: str) -> Any:
    try:
        import gymnax
    except ImportError as error:
        raise ImportError(f"Loading {name!r} needs gymnax: pip install gymnax") from error
    return gymnax.make(name)


def _function(name: str, value: object, arguments: str) -> Function:
    if not callable(value):
        raise TypeError(f"{name} must be a function, {name}({arguments}), not {value!r}.")
    return Function(value)


def _itself(state: Tree) -> Tree:
    return state


def _unpack(output: Tree) -> tuple[Tree, ...]:
    if not (isinstance(output, tuple) and len(output) in (3, 4)):
        raise TypeError(
            "step must return (next_state, cost, terminated), and may add truncated. For gymnax's "
            "six values, use from_gymnax."
        )
    for name, value in zip(("cost", "terminated", "truncated"), output[1:], strict=False):
        if value is None or isinstance(value, dict | list | tuple) or jnp.ndim(value):
            raise TypeError(f"step must return one number as {name}, not {value!r}.")
    return (*output, False)[:4]


def _arrays(tree: Tree) -> Tree:
    """Python's numbers as arrays of a definite type, which a loop needs."""
    return jax.tree.map(lambda x: jnp.asarray(x).astype(jnp.asarray(x).dtype), tree)


def _cast(tree: Tree, like: Tree) -> Tree:
    """`tree` in the types that `reset` gave, unless that would lose part of it."""
    tree = _arrays(tree)
    if jax.tree.structure(tree) == jax.tree.structure(like):  # type: ignore[operator]
        pairs = zip(jax.tree.leaves(tree), jax.tree.leaves(like), strict=True)
        if all(x.shape == y.shape and _fits(x.dtype, y.dtype) for x, y in pairs):
            return jax.tree.map(lambda x, y: x.astype(y.dtype), tree, like)
    given, wanted = (jax.tree.map(lambda x: f"{x.dtype}{list(x.shape)}", t) for t in (tree, like))
    raise TypeError(
        f"reset and step must give states of one structure, shape and type, but give {wanted} and "
        f"{given}. For a real number, write 0.0 and not 0."
    )


def _fits(kind: jnp.dtype, target: jnp.dtype) -> bool:
    whole = jnp.issubdtype(kind, jnp.integer) and jnp.issubdtype(target, jnp.integer)
    return kind == target or whole or jnp.issubdtype(target, jnp.floating)
