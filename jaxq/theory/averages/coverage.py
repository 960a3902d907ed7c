"""Which learners the exact theory covers."""

from __future__ import annotations

import numpy as np

from jaxq.core.pytree import is_traced
from jaxq.core.remedies import Use
from jaxq.qlearning.learner import QLearner
from jaxq.qlearning.policies.base import has_memory
from jaxq.qlearning.sources.rows import Rows
from jaxq.sa.learner import Learner


class PartlyCovered(ValueError):
    """The learner's mean flow is known, but not the effect of its gain."""


class OnlySampled(ValueError):
    """The learner's f cannot be averaged exactly, but can be sampled."""

    def __str__(self) -> str:
        return (
            f"The exact theory does not cover {self.args[0]}. jaxq.theory.estimate(learner) finds "
            "the mean flow, its Jacobian and the noise by sampling."
        )


def check_learner(learner: object) -> None:
    """Raise an error that says why, unless this is one learner, and steps as jaxq's do."""
    name = type(learner).__name__
    if not hasattr(learner, "step"):
        raise TypeError(f"jaxq.theory takes a learner, such as jaxq.q_learning(mdp), not {name}.")
    if not (isinstance(learner, Learner) and type(learner).step is Learner.step):
        raise ValueError(
            f"jaxq.theory does not cover {name}: it needs a learner that q_learning or "
            "root_finding built. Study this one by simulation, with jaxq.run."
        )
    if isinstance(learner, QLearner) and learner.replay:
        raise ValueError(
            "jaxq.theory does not cover a learner with a replay, whose batches depend on all of a "
            "run's past. Study it by simulation, or ask about replay=False."
        )
    if isinstance(learner, QLearner) and learner.recent:
        raise ValueError(
            "jaxq.theory does not cover average_from='recent', which weighs the steps unequally. "
            "Give average_from a number."
        )
    if isinstance(learner, QLearner) and has_memory(learner.policy):
        raise ValueError(
            f"jaxq.theory does not cover {type(learner.policy).__name__}: it needs a policy whose "
            "probabilities are fixed at each θ, and this one depends on what a run remembers. "
            f"Study it by simulation, or ask about {Use(policy='Oblivious')} in its "
            "place."
        )
    check_on_host(learner)
    if learner.stride > 1 and "batch" in learner.rule.claims and learner.rule.limiting_gain():
        raise ValueError(
            f"jaxq.theory does not cover {type(learner.rule).__name__} with several actors, since "
            "its limiting_gain is that of single transitions. Ask about actors=1."
        )


def check_on_host(value: object) -> None:
    if is_traced(value):
        raise ValueError("jaxq.theory runs in NumPy, in float64, so call it outside jit and vmap.")


def covered(learner: object) -> QLearner:
    """The learner, if its f can be averaged exactly."""
    check_learner(learner)
    if type(learner) is not QLearner:
        raise OnlySampled(f"{type(learner).__name__}, whose samples have no table of probabilities")
    if (mdp := learner.mdp) is None:
        raise OnlySampled("a simulator or a log of measurements, whose moves cannot be listed")
    if np.ndim(mdp.discount):
        raise ValueError("jaxq.theory takes one learner, not a batch: call it on each in turn.")
    name, needs = type(learner.target).__name__, learner.needs
    if "successor" in needs.draws and mdp.episodic:
        raise OnlySampled(f"{name} on a model with terminal outcomes, where it reads the restart")
    if "starts" in needs.draws:
        raise OnlySampled(f"{name}, which asks whether an episode has just begun")
    if "key" in needs.draws:
        raise OnlySampled(f"{name}, which makes draws of its own")
    if needs.keep and isinstance(learner.environment, Rows):
        raise OnlySampled("a trace along a log's own episodes")
    if needs.keep and (needs.along or learner.target.estimates > 1):
        raise OnlySampled(f"{name}, whose trace is not that of one estimate's ∇Q(x, u)")
    if needs.mean and (needs.along or learner.target.estimates > 1):
        raise OnlySampled(
            f"{name}, which has a running mean but does not update along one estimate's ∇Q(x, u)"
        )
    check_size("states", mdp.num_states, 4096)
    check_size("parameters", learner.q.dimension, 4096)
    check_size("states × actions × parameters", mdp.allowed.size * learner.q.dimension, 2**25)
    return learner


def check_size(noun: str, size: int, limit: int) -> None:
    if size > limit:
        raise ValueError(
            "This learner is too large for the exact theory, which uses dense matrices: it has "
            f"{size:,} {noun}, and the limit is {limit:,}. Study a smaller version of the model, "
            "or simulate it with jaxq.run."
        )
