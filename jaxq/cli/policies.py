"""What each setting of a result has learned, for `jaxq learn` to show."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from jaxq.engine import Result
from jaxq.judging.exact import answers, policy_values


class Learned(NamedTuple):
    """One setting's runs, in costs. If every run diverged, there is no `q_values` or `policy`.

    Attributes:
        q_values: the mean over the runs that did not diverge, [S, A].
        policy: its greedy policy, [S].
        values: that policy's true cost-to-go, [S].
        cost: its true cost from the start, or per step.
        run_costs: the same for each run's own greedy policy, [runs]; NaN if it diverged.
    """

    q_values: np.ndarray | None
    policy: np.ndarray | None
    values: np.ndarray | None
    cost: float
    run_costs: np.ndarray


def learned_policies(result: Result) -> list[Learned]:
    values, found = result.evaluate_policies(), []
    sound = ~result.diverged & (result.steps_done > 0)
    for place, learner in zip(np.ndindex(sound.shape[:-1]), result.learners, strict=True):
        run_costs = 0 - values[place] if result.labels["rewards"] else values[place]
        if not sound[place].any():
            found.append(Learned(None, None, None, math.nan, run_costs))
            continue
        policies = policy_values(learner)
        mean = answers(learner, result.final, (*place, sound[place])).mean(0)
        policy = policies.greedy(mean)
        found.append(Learned(mean, policy, *policies.evaluate(policy), run_costs))
    return found
