"""`Agent`: a learner with its state, for a Gymnasium environment."""

from __future__ import annotations

import math
import operator
import os
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

import jax
import numpy as np

from jaxq.core import checks
from jaxq.core.keywords import suggesting
from jaxq.core.options import with_usual_options
from jaxq.core.types import Floats, Tree
from jaxq.core.warn import warn
from jaxq.engine import protocol, streams
from jaxq.engine.batches.driver import progress_bar
from jaxq.experience import defaults, reported, stored
from jaxq.experience.spaces import MASK, Encoded, Observations, discrete_actions, mask_in
from jaxq.mdps.environments.reading import make
from jaxq.qlearning import Policy, QFunction, Replay, Target
from jaxq.sa import Rule
from jaxq.sa.weights import flat

_LONGEST = 10**6  # steps of one episode, past which training by episodes gives up
_OLD_STEP = (
    "The environment's step must return Gymnasium's five values: the observation, the reward, "
    "terminated, truncated and info."
)


class Agent:
    """Q-learning from a Gymnasium environment with discrete actions, one compiled step at a time.

    Each step is that of `q_learning`. The next state's value is taken as 0 when an episode is
    `terminated`, but not when it is only `truncated`. An `action_mask` in the info or the
    observation limits both the action and the minimum over the next actions.

    A table serves up to 2²⁴ pairs, with ε = 0.2. Its rule is `Zap()` up to 2¹⁶ pairs. Past that, or
    with a target that Zap's sparse form does not serve, it is Watkins's with a step of about
    (4/(visits + 3))^0.85.

    Real numbers get the network, the replay and the `GaussNewton` rule that `q_learning` gives a
    simulator. The agent then acts by a recent average of θ, except when it explores.

    If a rule other than that or a target is named, and no `q`, real numbers get tiles instead.
    Up to 8 of them get 16 tilings, with 8 tiles a side for up to 4 numbers and as few as 3 for
    more. From 9 to 128 numbers get 64 tilings, each over 4 of them. Then ε = 0.05, and the step,
    shared among the tilings, is ½ for 20,000 steps and falls as 1/√n to 0.02. Under that rule the
    tiles start as if a first reward above 0 went on for ever, which drives exploration.

    Args:
        env: an environment, or its id.
        discount: γ in [0, 1].
        seed: for the agent's draws, and for the first `reset` in `train`.
        q: the function class. The default is a table where observations are discrete, and
            a network where they are not. Any class but a table is given an observation's numbers
            as one array; a network or an array of features is given a `Discrete` one's index.
        policy, target, rule, replay: as for `q_learning`, with defaults that suit `q`.

    Attributes:
        q, policy, target, rule: the parts, with their defaults filled in.
        steps: how many transitions it has learned from.
        returns: the total reward of each episode that has ended.
    """

    @suggesting
    def __init__(
        self,
        env: Any,
        discount: float = 0.99,
        seed: int = 0,
        *,
        q: QFunction | None = None,
        policy: Policy | None = None,
        target: Target | None = None,
        rule: Rule | None = None,
        replay: Replay | bool | None = None,
    ) -> None:
        self.env = _environment(env)
        observations = Observations.of(self.env.observation_space)
        actions, discount = (
            discrete_actions(self.env.action_space),
            checks.number("discount", discount, 0, 1),
        )
        given = {"q": q, "policy": policy, "target": target, "rule": rule, "replay": replay}
        self._set_up(
            defaults.design(observations, actions, discount, given), streams.check_seed(seed)
        )

    @with_usual_options
    def _set_up(
        self, design: defaults.Design, seed: int, saved: stored.Saved | None = None
    ) -> None:
        self._design, self._learner, self._seed = design, design.learner(), seed
        state = protocol.first_state(self._learner, streams.key_at(streams.origin(seed), 0, 0))
        saved = saved or stored.Saved(protocol.named_arrays(state), 0, [], {})
        self._masks, self._due = saved.masks, 0  # the step at which to call `_prepare`
        self._start(stored.as_state(state, saved.arrays, saved.version), saved.draws)
        self.steps, self.returns = int(saved.arrays["steps"]), saved.returns
        learner, self.discount = self._learner, design.discount
        self.q, self.policy, self.target, self.rule = (
            learner.q,
            learner.policy,
            learner.target,
            learner.rule,
        )
        self._encode, self._actions = design.observations.encoder(), design.actions
        self._all, self._is_discrete = b"\1" * len(design.actions), design.observations.whole
        self._last: Encoded | None = None  # x′ of the last step, if its episode goes on
        self._ready: int | None = None  # the action that was drawn for it
        self._total, self._is_seeded = 0.0, False

    def _start(self, state: Tree, draws: int) -> None:
        self._kinds = jax.eval_shape(lambda x: x, state)
        self._machine = machine = reported.compiled(self._learner, state, self._seed, draws)
        numbers = machine.buffers["numbers"]
        self._write = struct.Struct(f"{len(numbers)}{numbers.dtype.char}").pack_into
        self._numbers, self._allowed = numbers.data, machine.buffers["masks"].data
        self._answer = machine.buffers["answer"].data
        self._learn, self._act = machine.calls["learn"], machine.calls["act"]

    def __repr__(self) -> str:
        parts = f"q={self.q}, policy={self.policy}, target={self.target}, rule={self.rule}"
        parts += f", replay={replay}" if (replay := self._learner.replay) else ""
        return f"Agent(discount={self.discount:g}, {parts}) after {self.steps:,} steps"

    @property
    def theta(self) -> Floats:
        """A copy of the learned parameters θ, [d], by which it acts when it does not explore."""
        return np.asarray(flat(reported.best_point(self._state())))

    @with_usual_options
    def _state(self) -> Tree:
        return stored.as_state(self._kinds, self._machine.arrays())

    def act(self, observation: Tree, *, explore: bool = False, action_mask: Tree = None) -> int:
        """The action with the best Q, or with `explore` a draw from the training policy.

        Args:
            action_mask: which actions are allowed, [A]. Where observations are discrete, the agent
                remembers the mask of each.
        """
        x = self._encode(observation)
        if action_mask is None and isinstance(observation, dict):
            action_mask = mask_in(observation, {})
        ready, self._ready = self._ready, None if explore else self._ready
        mask = self._mask(x, action_mask) if self._masks or action_mask is not None else None
        if explore and ready is not None and x == self._last and (mask is None or mask[ready]):
            return self._actions[ready]
        return self._actions[self._choose(x, explore)]

    def q_values(self, observation: Tree) -> Floats:
        """Each action's Q at an observation, [A], in costs (minus rewards); +inf where masked."""
        self._choose(x := self._encode(observation), False)
        return np.where([*self._masks.get(x, self._all)], self._machine.buffers["values"], np.inf)

    def learn(
        self,
        observation: Tree,
        action: int,
        reward: float,
        next_observation: Tree,
        terminated: bool,
        truncated: bool = False,
        *,
        action_mask: Tree = None,
    ) -> None:
        """Take one step of learning, in a loop of your own.

        Args:
            terminated: the episode ended, so nothing follows `next_observation`.
            truncated: it was only cut short, so its value still counts.
            action_mask: which actions are allowed at `next_observation`, [A].
        """
        x, following = self._encode(observation), self._encode(next_observation)
        try:
            index = self._actions.index(operator.index(action))
        except (ValueError, TypeError):
            span = f"{self._actions[0]} to {self._actions[-1]}"
            raise ValueError(
                f"The action must be an integer from {span}, not {action!r}."
            ) from None
        if action_mask is None and isinstance(next_observation, dict):
            action_mask = mask_in(next_observation, {})
        self._step(x, index, reward, following, terminated, truncated, action_mask)

    def train(
        self, *, steps: int | None = None, episodes: int | None = None, progress: bool | None = None
    ) -> Floats:
        """Act and learn for this many more steps or episodes, whichever come first.

        It starts with a reset. After Ctrl-C the agent keeps all that it has learned.

        Args:
            progress: whether to show a bar. By default, in terminals and notebooks after a second.

        Returns:
            The total reward of each episode that ended.
        """
        if steps is None and episodes is None:
            raise TypeError("Say how long to train, with steps= or episodes=.")
        limit = math.inf if steps is None else self.steps + checks.count("steps", steps)
        before = shown = len(self.returns)
        wanted = math.inf if episodes is None else before + checks.count("episodes", episodes)
        total, unit = (episodes, "episode") if steps is None else (steps, "step")
        with progress_bar(int(total or 0), progress, unit) as count:
            done = self.steps
            for _ in self._play(limit, wanted):
                count(len(self.returns) - shown if steps is None else self.steps - done)
                shown, done = len(self.returns), self.steps
        if not np.isfinite(self.theta).all():
            warn("The agent has diverged: θ is not finite. Start again with a smaller step size.")
        return np.array(self.returns[before:])

    def evaluate(self, episodes: int = 100, *, seed: int = 0, max_steps: int = 10_000) -> Floats:
        """The total reward of each of some fresh episodes under the greedy policy.

        Args:
            max_steps: an episode that has not ended by then counts what it has so far.
        """
        env, totals = self._own_environment(), np.zeros(checks.count("episodes", episodes))
        # Apart from the seeds of training, and the next call of `train` sets those again.
        first, self._is_seeded = streams.check_seed(seed) + 2**40, False
        for episode in range(len(totals)):
            observation, info = env.reset(seed=None if episode else first)
            for _ in range(checks.count("max_steps", max_steps)):
                action = self.act(observation, action_mask=mask_in(observation, info))
                observation, reward, terminated, truncated, info = env.step(action)
                totals[episode] += reward
                if terminated or truncated:
                    break
        return totals

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one `.npz` file of plain arrays and text, with no pickle."""
        draws = int(self._machine.buffers["draws"][0])
        saved = self._machine.arrays(), draws, self.returns, self._masks
        stored.write(Path(path).expanduser(), self._design, self._seed, stored.Saved(*saved))

    @classmethod
    def load(cls, path: str | os.PathLike[str], env: Any = None, **parts: Tree) -> Self:
        """Open an agent that `save` wrote. It can act and learn, and with `env` it can train.

        Args:
            parts: any of `q`, `policy`, `target` and `rule` that holds code of your own, which a
                file cannot. Give it as it was first given.
        """
        design, seed, saved = stored.read(Path(path).expanduser(), parts)
        agent = object.__new__(cls)
        agent.env = None if env is None else _environment(env)
        if agent.env is not None:
            design.check_spaces(agent.env.observation_space, agent.env.action_space)
        agent._set_up(design, seed, saved)
        return agent

    def _own_environment(self) -> Any:
        if self.env is None:
            raise ValueError("This agent has no environment. Load it with Agent.load(path, env).")
        return self.env

    def _play(self, limit: float, wanted: float) -> Iterator[None]:
        """Yields every so often, for the progress bar."""
        env, encode, actions, step = (
            self._own_environment(),
            self._encode,
            self._actions,
            self._step,
        )
        is_nested = any(
            isinstance(path[0], str) for path in self._design.observations.paths if path
        )
        returns, seed = self.returns, None if self._is_seeded else self._seed + self.steps
        while self.steps < limit and len(returns) < wanted:
            observation, info = env.reset(seed=seed)  # a loaded agent meets new episodes
            x, seed, self._last, self._is_seeded = encode(observation), None, None, True
            if (mask := mask_in(observation, info) if is_nested else info.get(MASK)) is not None:
                self._mask(x, mask)
            action, begun, ended = self._choose(x, True), self.steps, False
            while not ended and self.steps < limit:
                answer = env.step(actions[action])
                try:
                    observation, reward, terminated, truncated, info = answer
                except ValueError:
                    raise TypeError(_OLD_STEP) from None
                following, ended = encode(observation), terminated or truncated
                mask = mask_in(observation, info) if is_nested else info.get(MASK)
                action = step(x, action, reward, following, terminated, truncated, mask)
                x = following
                if not self.steps & 1023:
                    if limit == math.inf and self.steps - begun > _LONGEST:
                        raise RuntimeError(
                            f"An episode has not ended in {_LONGEST:,} steps. Train by steps=, or "
                            "wrap the environment in gymnasium.wrappers.TimeLimit."
                        )
                    yield
        yield

    def _step(
        self, x: Encoded, action: int, reward: float, y: Encoded, ends: bool, cut: bool, mask: Tree
    ) -> int:
        """Learn, and give the next action."""
        if type(reward) is not float:
            reward = float(reward.item() if isinstance(reward, np.ndarray) else reward)
        if not -1e30 < reward < 1e30:
            raise ValueError(
                f"The reward at step {self.steps + 1:,} is {reward}: it must be finite."
            )
        if self.steps >= self._due:
            self._prepare(reward)
        if mask is not None or self._masks:
            present = self._masks.get(x, self._all)
            after = self._masks.get(y, self._all) if ends else self._mask(y, mask)
            self._allowed[:] = present + after
        starts = x != self._last
        self._write(self._numbers, 0, action, 1 if ends else 0, starts, reward, *x, *y)
        self._learn()
        self.steps += 1
        self._total = reward if starts else self._total + reward
        self._last = None if ends or cut else y
        if ends or cut:
            self.returns.append(self._total)
        self._ready = answer = self._answer[0]
        return answer

    @with_usual_options
    def _prepare(self, reward: float) -> None:
        """What is only seldom needed before a step."""
        if self.steps >= checks.MAX_STEPS:
            raise RuntimeError(f"An agent takes at most {checks.MAX_STEPS:,} steps.")
        draws = int(self._machine.buffers["draws"][0])
        if not self.steps and (start := self._design.optimistic_start(reward)):
            fresh = self._learner._replace(theta0=np.full(self._learner.q.dimension, start))
            self._start(protocol.first_state(fresh, jax.random.key(0)), draws)
        if not self._machine.buffers["spare"][0]:
            state = self._state()
            self._start(state._replace(rule=state.rule.enlarged()), draws)
        self._due = min(self.steps + int(self._machine.buffers["spare"][0]), checks.MAX_STEPS)

    def _choose(self, x: Encoded, explore: bool) -> int:
        if self._masks:
            self._allowed[:] = 2 * self._masks.get(x, self._all)
        self._write(self._numbers, 0, 1 if explore else 0, 0, 0, 0, *x, *x)
        self._act()
        return self._answer[0]

    def _mask(self, x: Encoded, given: Tree) -> bytes:
        """The mask at x, as a byte for each action. Measurements keep only their last two."""
        masks = self._masks
        if given is None:
            if not self._is_discrete and x not in masks:
                warn("This agent has had action masks, and now has none. Pass action_mask=.")
            return masks.get(x, self._all)
        is_bytes = type(given) is np.ndarray and given.itemsize == 1
        mask = (given if is_bytes else np.asarray(given, bool)).tobytes()
        if masks.get(x) == mask:
            return mask
        if len(mask) != len(self._all) or not any(mask):
            raise ValueError(
                f"An action mask must have {len(self._all)} flags, of which at least one is true "
                f"unless the episode has terminated, but this is {given}."
            )
        if not self._is_discrete and x not in masks and len(masks) > 1:
            del masks[next(iter(masks))]
        masks[x] = mask
        return mask


def _environment(env: Any) -> Any:
    env = make(env) if isinstance(env, str) else env
    if not all(
        hasattr(env, name) for name in ("observation_space", "action_space", "reset", "step")
    ):
        raise TypeError(
            f"Agent takes a Gymnasium environment or its id, not {type(env).__name__}. For a "
            "jaxq.MDP, a Log or a simulator, use jaxq.q_learning."
        )
    if hasattr(env, "single_action_space"):
        raise TypeError("Agent takes one environment, not a vector of them. Use gymnasium.make.")
    return env
