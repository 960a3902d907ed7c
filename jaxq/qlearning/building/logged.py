"""What building a learner on a log takes."""

from __future__ import annotations

import numpy as np

from jaxq.logs import Log
from jaxq.mdps import MDP
from jaxq.qlearning.functions.base import QFunction
from jaxq.qlearning.learner import QLearner
from jaxq.qlearning.policies.base import Policy
from jaxq.qlearning.policies.optimistic import Oblivious
from jaxq.qlearning.sources.rows import Rows

_CHOSEN = "A log's actions were chosen when it was made, so"


def source_of(log: Log, policy: Policy | None) -> tuple[Rows, MDP | None, Policy]:
    """The rows; and a model and a policy under which one step has the law of a random row.

    So the theory, and the error against the counted model's solution, need know nothing of logs.
    """
    if policy is not None and not (type(policy) is Oblivious and policy.explore is None):
        raise ValueError(
            f"{_CHOSEN} {type(policy).__name__} cannot choose them. Leave out the policy. To learn "
            "a policy's value from the log, use target=jaxq.Evaluate(policy)."
        )
    if log.state_names is None:
        return Rows.of(log, None), None, Oblivious(np.bincount(log.actions) / len(log))
    model = log.model()._replace(initial=log.visits.sum(1) / len(log), time_limit=1)
    tried = np.maximum(log.visits, model.allowed)
    return Rows.of(log, model.allowed), model, Oblivious(tried / tried.sum(1, keepdims=True))


def reads_numbers(q: QFunction, log: Log) -> bool:
    """Whether the class is to be given each state's own numbers, in place of its index."""
    if log.state_names is None or log.observations is None:
        return False
    are_indices = np.array_equal(log.observations, np.arange(log.num_states))
    return not (are_indices or q.takes_indices(are_ids=log.observations.ndim == 1))


def completed(learner: QLearner, log: Log) -> QLearner:
    """The learner with rows drawn as its target needs them, if a log can do that."""
    rows, needs, target = learner.environment, learner.needs, learner.target
    name = type(getattr(target, "target", target)).__name__
    assert isinstance(rows, Rows)
    if needs.follows_policy:
        raise ValueError(
            f"{_CHOSEN} {name}, which asks the training policy for the next one, cannot run on it. "
            "To learn a policy's value from the log, use target=jaxq.Evaluate(policy)."
        )
    if "successor" in needs.draws and log.terminal.any():
        raise ValueError(
            f"{name} follows an episode's end into the next episode, and a log does not join "
            "them. Use another target."
        )
    if log.discount == 1 and target.objective == "total" and not log.ends.any():
        raise ValueError(
            "No episode ends in this log, so at discount 1 it has no finite totals. Lower the "
            "discount."
        )
    if "second" in needs.draws:
        if log.state_names is None:
            raise ValueError(
                f"{name} draws a second move from the same state, and this log's states never "
                "repeat. Use another target."
            )
        rows = rows.with_peers(log)
    if needs.keep and not log.follows.any():
        raise ValueError(
            "A trace goes along an episode, but no row of this log goes on from the one before "
            "it. Keep each episode's rows in order, or leave out Traces."
        )
    if needs.keep or (needs.memory and not target.shares_memory):  # it may recall earlier rows
        rows = rows.in_order(log)
    return learner._replace(environment=rows)
