"""The parts that a call leaves out."""

from __future__ import annotations

from typing import NamedTuple

import jax

from jaxq.core.types import Tree
from jaxq.mdps import MDP
from jaxq.qlearning.functions.base import QFunction, sized
from jaxq.qlearning.functions.networks import MLP, Nonlinear
from jaxq.qlearning.functions.standardized import Standardized
from jaxq.qlearning.functions.tabular import Tabular
from jaxq.qlearning.policies.base import Policy
from jaxq.qlearning.policies.optimistic import Oblivious
from jaxq.qlearning.policies.persistent import Persistent
from jaxq.qlearning.replay import Replay
from jaxq.qlearning.sources.environment import Environment
from jaxq.qlearning.sources.rows import Rows
from jaxq.qlearning.targets.advantage import Advantage
from jaxq.qlearning.targets.base import Target
from jaxq.qlearning.targets.greedy import Greedy
from jaxq.sa import GaussNewton, RobbinsMonro, Rule, Watkins, Zap, ZapZero
from jaxq.sa.sample import Traits

LARGEST_FOR_MATRICES = 1024  # the d up to which a network's default rule is Zap
ACTORS = 16


class Choices(NamedTuple):
    """The arguments of `q_learning` that have defaults. None is one that is still open."""

    q: QFunction | None
    policy: Policy | None
    target: Target | None
    rule: Rule | None
    actors: int | None
    replay: Replay | bool | None
    average_from: Tree

    def filled(self, **defaults: Tree) -> Choices:
        return self._replace(**{x: y for x, y in defaults.items() if getattr(self, x) is None})


def wants_network_defaults(
    q: QFunction | None, rule: Rule | None, source: Environment, mdp: MDP | None
) -> bool:
    """Where no table can serve and no class is named; and for a network under `GaussNewton`."""
    if q is None:
        return mdp is None and not source.num_states and not isinstance(source, Rows)
    if not isinstance(q, MLP | Nonlinear | Standardized):
        return False
    if rule is None and not isinstance(q, Standardized):
        return not q.full_jacobian and sized(q, source, mdp, None).dimension > LARGEST_FOR_MATRICES
    return rule is None or isinstance(rule, GaussNewton)


def for_networks(given: Choices, source: Environment, is_listed: bool, is_begun: bool) -> Choices:
    """What makes a network learn with no tuning. It knows nothing of the task.

    Args:
        is_listed: whether an observation is a state's index, so that Q can be set beside Q*.
        is_begun: whether θ₀ is given, and so must fit the network as it was named.
    """
    q = MLP((64, 64), activation=jax.nn.relu) if given.q is None else given.q
    if isinstance(q, MLP) and not (is_begun and given.q):
        q = q._replace(normalize=True) if q.normalize is None else q
        q = Standardized(q) if q.scale is None and not is_listed else q
    choices = given._replace(q=q).filled(
        rule=GaussNewton(), actors=ACTORS if source.is_compiled else 1, average_from="recent"
    )
    if is_listed:
        return choices
    return choices.filled(policy=Persistent(), target=Advantage())


def plain(given: Choices) -> Choices:
    return given.filled(q=Tabular(), policy=Oblivious(), target=Greedy(), actors=1)


def rule_for(traits: Traits) -> Rule:
    if traits.replayed or not (traits.linear or traits.dimension <= LARGEST_FOR_MATRICES):
        return GaussNewton() if traits.rank_one else ZapZero()
    if traits.tabular:
        return Watkins(compensated=True)
    return RobbinsMonro(compensated=True) if traits.linear else Zap()
