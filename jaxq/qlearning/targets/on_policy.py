"""Targets that learn the training policy's own Q."""

from __future__ import annotations

from jaxq.core.types import Tree
from jaxq.qlearning.reader import Reader
from jaxq.qlearning.sources.environment import Transition
from jaxq.qlearning.step import Step
from jaxq.qlearning.targets.base import Target, Terms


class OnPolicy(Target, trusted=True):
    """A target that values the next state by an action drawn from the training policy.

    The temporal difference is D = c + γ·Q(x′, u′) − Q(x, u), where u′ is drawn for this update
    alone. It learns the training policy's own Q, and stays bounded under `TamedGibbs` for every ε
    in (0, 1) (Meyn 2023, section 6.2).
    """

    claims = frozenset({"piecewise linear", "standard"})

    def observe(self, step: Step, memory: Tree) -> tuple[Transition, Tree]:
        return step.transition._replace(next_action=step.next_action), memory

    def terms(self, q: Reader, t: Transition, memory: Tree) -> Terms:
        return Terms(q.difference(t, q.value(t.next_observation, t.next_action)))


class Sarsa(OnPolicy, trusted=True):
    """The target of SARSA, which values the next state by the action that is taken there.

    With u′ that action, the temporal difference is D = c + γ·Q(x′, u′) − Q(x, u) (Sutton and Barto
    2018). It has the same limit as `OnPolicy`, which draws u′ for the update alone.
    """

    takes_next_action = True


class ExpectedSarsa(Target, trusted=True):
    """The target of expected SARSA, which averages the next Q over the training policy's actions.

    With φ the training policy, the temporal difference is D = c + γ·Σ φ(u′ | x′)Q(x′, u′) − Q(x, u)
    (Sutton and Barto 2018). The limit is SARSA's, with less noise. `Transition.extra` holds
    φ(· | x′), [A].
    """

    claims = OnPolicy.claims

    def observe(self, step: Step, memory: Tree) -> tuple[Transition, Tree]:
        return step.transition._replace(extra=step.next_probabilities), memory

    def terms(self, q: Reader, t: Transition, memory: Tree) -> Terms:
        return Terms(q.difference(t, (t.extra * q.values(t.next_observation)).sum()))
