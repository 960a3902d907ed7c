"""Try a copy of an environment, to see whether its `step` does what its table says."""

from __future__ import annotations

import collections
import copy
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxq._warn import warn
from jaxq.mdps.model import MDP

_STEPS = 10_000
_EPISODE = 200  # steps before a trial starts again
_UNLIKELY = 1e-12  # the chance below which a count of outcomes contradicts the table
_REMEDY = "Write the change into the table `P`, or build the model with MDP.from_outcomes."

Trial = tuple[int, int, int, float, bool]  # state, action, next state, reward, terminated


def check_steps(holder: Any, core: Any, mdp: MDP) -> None:
    """Refuse an environment that disagrees with `mdp`. Gymnasium's own are taken on trust."""
    name = type(holder).__name__
    stepping = [kind for kind in type(core).__mro__ if "step" in vars(kind)]
    is_own = holder is core and "step" not in vars(core)
    if is_own and (not stepping or stepping[0].__module__.startswith(("gymnasium.", "gym."))):
        return
    try:
        trials = collections.Counter(_trials(copy.deepcopy(holder), mdp))
    except Exception as error:  # it is the user's code, and need not be ready to run
        warn(
            f"The table of {name} is used, but its `step` could not be tried ({error!r}). Check"
            " that the two agree."
        )
        return
    _compare(trials, mdp, name)
    if not is_own or any(".toy_text." in kind.__module__ for kind in stepping):
        warn(
            f"{name} has a `step` of its own, but only its table is used. They agreed in {_STEPS:,}"
            " trials, which can miss a rare difference. If there is one, write it into `P`."
        )


def _trials(env: Any, mdp: MDP) -> Iterator[Trial]:
    """Random episodes. Where the state can be set, every other one starts at random."""
    core, rng = getattr(env, "unwrapped", env), np.random.default_rng(0)
    core.render_mode = None
    actions = [np.flatnonzero(row) for row in mdp.allowed]
    met = np.unique(mdp.next_states[(mdp.probabilities > 0) & ~mdp.terminal])
    steps = episodes = 0
    while steps < _STEPS:
        observation = env.reset(seed=0 if episodes == 0 else None)[0]
        is_settable = isinstance(getattr(core, "s", None), int | np.integer)
        state = int(core.s if is_settable else observation)
        if is_settable and episodes % 2 and met.size:
            state = core.s = int(met[rng.integers(met.size)])
        episodes += 1
        for _ in range(min(_EPISODE, _STEPS - steps)):
            action = int(actions[state][rng.integers(len(actions[state]))])
            observation, reward, terminated, truncated, _ = env.step(action)
            following = -1 if terminated else int(core.s if is_settable else observation)
            yield state, action, following, float(reward), bool(terminated)
            state, steps = following, steps + 1
            if terminated or truncated:
                break


def _compare(trials: collections.Counter[Trial], mdp: MDP, name: str) -> None:
    from scipy.special import bdtrc

    visits: collections.Counter[tuple[int, int]] = collections.Counter()
    for (state, action, *_), count in trials.items():
        visits[state, action] += count
    for (state, action, following, reward, terminated), count in trials.items():
        pair = state, action
        matches = np.isclose(-mdp.costs[pair], reward, 1e-6, 1e-12) & (
            mdp.terminal[pair] == terminated
        )
        matches &= terminated | (mdp.next_states[pair] == following)
        chance = min(mdp.probabilities[pair][matches].sum(), 1)
        if bdtrc(count - 1, visits[pair], chance) < _UNLIKELY:
            outcome = "an end" if terminated else f"state {following}"
            raise ValueError(
                f"The `step` of {name} differs from its table. In state {state}, action {action}"
                f" gave {outcome} and a reward of {reward:g} in {count:,} of {visits[pair]:,}"
                f" trials, and the table gives that a chance of {chance:.3g}. {_REMEDY}"
            )
