"""An agent's learner, with the defaults that suit its observation space."""

from __future__ import annotations

import dataclasses
from typing import Any

from jaxq.core import checks
from jaxq.core.types import Tree
from jaxq.experience.reported import Reported
from jaxq.experience.spaces import Observations, discrete_actions
from jaxq.migrations import with_flat_optax, with_second_rule
from jaxq.qlearning import (
    EpsilonGreedy,
    Greedy,
    QFunction,
    Tabular,
    Target,
    TileCoding,
    q_learning,
)
from jaxq.qlearning.building.defaults import wants_network_defaults
from jaxq.qlearning.directions.outcomes import is_separable
from jaxq.qlearning.learner import QLearner
from jaxq.qlearning.sources.environment import horizon
from jaxq.sa import GaussNewton, PowerLaw, RobbinsMonro, Watkins, Zap

MAX_PAIRS = 2**24
MAX_SIDES = 128
_MOST_FOR_ZAP = 2**16  # pairs; each takes about 350 bytes, visited or not
_MOST_JOINT = 8  # sides of one grid


@dataclasses.dataclass(frozen=True)
class Design:
    """All that an agent is built from.

    Attributes:
        parts: `q`, `policy`, `target` and `rule`, where None is the default of `q_learning`.
        optimistic: whether tiles start as if a first reward above 0 went on for ever.
        is_old: whether it began in a file of format 1, and so keeps that release's defaults.
    """

    observations: Observations
    actions: range
    discount: float
    parts: dict[str, Tree]
    optimistic: bool
    is_old: bool = False

    def learner(self) -> QLearner:
        source = Reported(self.discount, len(self.actions), False, True, self.observations)
        parts = with_second_rule(self.parts) if self.is_old else self.parts
        learner = q_learning(source, **parts)
        if learner.needs.draws & {"second", "successor"}:
            raise ValueError(
                f"{type(learner.target).__name__} needs a move besides the one that happened, "
                "such as a second draw of the next state, and an environment cannot be asked for "
                "that. Use another target."
            )
        return with_flat_optax(learner) if self.is_old else learner

    def optimistic_start(self, reward: float) -> float:
        """The number with which to fill θ₀."""
        if not self.optimistic:
            return 0.0
        return -max(reward, 0) * float(horizon(self.discount)) / self.parts["q"].tilings

    def check_spaces(self, observation_space: Any, action_space: Any) -> None:
        own = dataclasses.replace(self.observations, indexed=False), self.actions
        if own != (Observations.of(observation_space), discrete_actions(action_space)):
            raise ValueError(
                f"This environment has the spaces {observation_space} and {action_space}, which "
                "are not those that the agent learned in."
            )


def design(space: Observations, actions: range, discount: float, given: dict[str, Tree]) -> Design:
    is_table = space.whole and space.count * len(actions) <= MAX_PAIRS
    is_modern = isinstance(given["rule"], GaussNewton) or not (given["rule"] or given["target"])
    if given["q"] is None and not is_table and is_modern:
        _check_resolved(space)
        return Design(space, actions, discount, given, optimistic=False)
    q = given["q"] or (Tabular() if is_table else tiles(space))
    checks.instance("q", q, QFunction, "a function class such as jaxq.TileCoding(low, high)")
    indexed = space.whole and q.takes_indices(are_ids=not space.shape)
    if indexed and space.count * len(actions) > MAX_PAIRS:
        raise ValueError(
            f"These observations and actions make {space.count * len(actions):,} pairs, past the "
            f"limit of {MAX_PAIRS:,} for a table. Leave out q, or use features."
        )
    parts: dict[str, Tree] = {
        "q": q,
        "policy": EpsilonGreedy(0.1),
        "target": None,
        "rule": None,
        "replay": None,
    }
    if isinstance(q, Tabular):
        target = given["target"] or Greedy()
        is_small = indexed and space.count * len(actions) <= _MOST_FOR_ZAP
        counts = is_small and isinstance(target, Target) and is_separable(target)
        parts["rule"] = None if given["replay"] else Zap() if counts else for_tables()
        parts["policy"] = EpsilonGreedy(0.2)
    elif isinstance(q, TileCoding):
        parts["rule"] = RobbinsMonro(
            PowerLaw(70 / q.tilings, 0.5, 0.5 / q.tilings, floor=0.02 / q.tilings)
        )
        parts["policy"] = EpsilonGreedy(0.05)
    parts |= {role: part for role, part in given.items() if part is not None}
    space = dataclasses.replace(space, indexed=indexed)
    source = Reported(discount, len(actions), False, True, space)
    if (
        given["policy"] is None
        and not indexed
        and wants_network_defaults(q, given["rule"], source, None)
    ):
        parts["policy"] = None
    return Design(space, actions, discount, parts, isinstance(q, TileCoding) and not given["rule"])


def _check_resolved(space: Observations) -> None:
    for low, high in zip(space.low, space.high, strict=True):
        if 0 < high - low < 1e-5 * abs(low):
            raise ValueError(
                f"The range from {low!r} to {high!r} is too narrow for float32 to tell its numbers "
                "apart. Subtract its middle, with an ObservationWrapper."
            )


def for_tables() -> Watkins:
    """Where Zap's sparse form does not serve."""
    return Watkins(PowerLaw(3.25, 0.85, 1, delay=3))


def tiles(space: Observations) -> TileCoding:
    if len(space.low) > MAX_SIDES:
        raise ValueError(
            f"An observation has {len(space.low):,} numbers, and tiles serve at most {MAX_SIDES}. "
            "Leave out the rule and the target, or name a network too, such as q=jaxq.MLP((64,))."
        )
    high = [b if b > a else a + 1 for a, b in zip(space.low, space.high, strict=True)]
    if len(high) > _MOST_JOINT:
        return TileCoding(space.low, high, 64, 4, sides=4)
    return TileCoding(space.low, high, 16, min(8, round(4096 ** (1 / len(high)))))
