"""The model in a Gymnasium environment's table."""

from __future__ import annotations

import contextlib
import inspect
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jaxq.core.remedies import Command
from jaxq.core.warn import warn
from jaxq.mdps.building.packing import group_by_pair
from jaxq.mdps.environments.trials import check_starts, check_steps
from jaxq.mdps.model import MDP

if TYPE_CHECKING:
    from gymnasium import Env

# These leave observations, actions and rewards as the environment's table gives them.
_PASSIVE_WRAPPERS = {
    "Autoreset",
    "HumanRendering",
    "OrderEnforcing",
    "PassiveEnvChecker",
    "RecordEpisodeStatistics",
    "RecordVideo",
    "RenderCollection",
    "TimeLimit",
}


def make(name: str, /, **settings: Any) -> Env:
    try:
        import gymnasium
    except ImportError as error:
        raise ImportError(f"Loading {name!r} needs Gymnasium: pip install gymnasium") from error
    try:
        return gymnasium.make(name, **settings)
    except Exception as error:  # an environment's constructor may raise anything
        cause = f"{type(error).__name__}: {error}"
        raise ValueError(f"Gymnasium cannot make {name!r}: {cause}") from error


def from_gymnasium(env: Env | str, discount: ArrayLike = 0.99) -> MDP:
    """The model of a tabular Gymnasium environment, given as an object or an id.

    It reads the table `P[s][a] = [(probability, next state, reward, terminated), ...]` of the
    environment or of a wrapper, the start distribution and the time limit. An environment that does
    more than its table says is refused: Taxi with a fickle passenger, one inside a wrapper that may
    change what a step returns, or one whose own `step` disagrees when a copy of it is tried.

    That trial takes 10,000 steps, so it can miss a rare difference. A `reset` that contradicts
    `initial_state_distrib` gets a warning. A wrapper's table with states of its own, such as a
    discretisation, is taken as given.
    """
    if isinstance(env, str):
        with contextlib.closing(make(env)) as made:
            return from_gymnasium(made, discount)
    layers = _layers(env)
    holder, core = _holder(layers), layers[-1]
    if getattr(core, "fickle_passenger", False) and getattr(core, "fickle_probability", 1):
        raise ValueError(
            "Taxi's table leaves out the fickle passenger's change of destination, so it is not"
            " this environment's model. Use fickle_passenger=False."
        )
    shape, (pairs, *outcomes) = _read_table(holder.P)
    probabilities, next_states, rewards, terminal = group_by_pair(
        shape, pairs.astype(np.int64), *outcomes
    )
    nowhere = (terminal > 0) & ~((next_states >= 0) & (next_states < shape[0]))  # such as −1
    # A wrapper's table may number the states in its own way, so it needs its own starts.
    is_same_size = len(getattr(core, "P", ())) == shape[0]
    starts = [holder, core] if is_same_size else [holder]
    laws = (getattr(x, name, None) for x in starts for name in ("initial_state_distrib", "isd"))
    if (initial := next((law for law in laws if law is not None), None)) is None:
        warn(
            f"{type(holder).__name__} has no `initial_state_distrib`, so episodes start uniformly."
        )
    limits = [x._max_episode_steps for x in layers if type(x).__name__ == "TimeLimit"]
    mdp = MDP.from_outcomes(
        probabilities,
        np.where(nowhere, np.arange(shape[0])[:, None, None], next_states),
        rewards,
        terminal=terminal,
        discount=discount,
        allowed=np.isin(np.arange(shape[0] * shape[1]), pairs).reshape(shape),
        initial=initial,
        rewards=True,
        time_limit=min(limits, default=None),
    )
    if is_same_size:
        check_steps(holder, core, mdp)
        if initial is not None:
            check_starts(holder, core, mdp)
    return mdp


def has_table(env: Env) -> bool:
    return bool(_tabled(_layers(env))) or hasattr(env.unwrapped, "P")


def _layers(env: Env) -> list[Any]:
    """The wrappers from the outside in, and then the environment itself."""
    layers: list[Any] = [env]
    while layers[-1] is not getattr(env, "unwrapped", env):
        layers.append(layers[-1].env)
    return layers


def _tabled(layers: list[Any]) -> list[Any]:
    # Some wrappers pass on whatever they are asked for, so they are not asked.
    return [x for x in layers[:-1] if inspect.getattr_static(x, "P", None) is not None]


def _holder(layers: list[Any]) -> Any:
    """The outermost layer with a table of its own. Those outside it must be passive."""
    if not (tabled := _tabled(layers)) and not hasattr(layers[-1], "P"):
        agent = Command("learn", python="jaxq.Agent(env)")
        raise ValueError(
            f"{type(layers[-1]).__name__} has no transition table `P`, as FrozenLake, CliffWalking"
            f" and Taxi have. To learn it by playing, use {agent}."
        )
    holder = (tabled or layers[-1:])[0]
    for layer in layers[: layers.index(holder)]:
        if (name := type(layer).__name__) not in _PASSIVE_WRAPPERS:
            raise ValueError(
                f"The wrapper {name} may change what a step returns, and the table would not show"
                " it. Pass the environment without it, or `env.unwrapped`."
            )
    return holder


def _read_table(table: Mapping | Sequence) -> tuple[tuple[int, int], np.ndarray]:
    """The shape (S, A), and five rows: pair, probability, next state, reward and terminated."""
    try:
        rows = [table[state] for state in range(len(table))]
        rows = [row if isinstance(row, dict) else dict(enumerate(row)) for row in rows]
        actions = 1 + max(max(row) for row in rows if row)
        outcomes = [
            (state * actions + action, probability, next_state, reward, terminated)
            for state, row in enumerate(rows)
            for action, listed in row.items()
            for probability, next_state, reward, terminated in listed
        ]
        return (len(rows), actions), np.array(outcomes, np.float64).reshape(-1, 5).T
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(
            "The table must have the form P[s][a] = [(probability, next state, reward, terminated),"
            f" ...], with states and actions counted from 0 ({error!r})."
        ) from error
