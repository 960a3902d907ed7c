"""Tests of a learner's step size, function class, target and model, for the causes to draw on."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from jaxq.core.part import is_trusted
from jaxq.judging.exact import Exact
from jaxq.mdps import MDP
from jaxq.qlearning.learner import QLearner
from jaxq.qlearning.reader import least
from jaxq.qlearning.sources.environment import horizon
from jaxq.qlearning.sources.reachability import Support
from jaxq.qlearning.targets.base import Target
from jaxq.sa import RobbinsMonro, Watkins

_MOST_ENTRIES, _MOST_WORK = 4e6, 2e9  # of a least-squares fit


class Steps(NamedTuple):
    """A step size beside the rule's default.

    Attributes:
        overshoots: whether a step can leave a larger error than it found.
        last, total: the last step and the sum of all, each over the default's.
    """

    overshoots: bool
    last: float
    total: float


def own_steps(learner: QLearner, count: int) -> Steps | None:
    """Over a schedule's first `count` steps. None if it is the default, or that is not known."""
    rule, discount = learner.rule, learner.environment.discount
    schedule = getattr(rule, "step_size", None)
    if schedule is None or not is_trusted(rule):
        return None
    traits = dataclasses.replace(learner.q.traits(None), horizon=horizon(discount))
    traits = learner.target.traits(traits, discount)
    try:
        default = type(rule)().bind(traits).step_size  # type: ignore[attr-defined]
    except (TypeError, ValueError, AttributeError):
        return None
    if not isinstance(rule, Watkins | RobbinsMonro):
        # Such a default draws on more than is at hand, but whether it shrinks does not.
        powers = [(each.asymptote() or (1, 1))[1] for each in (schedule, default)]
        return Steps(True, math.inf, 1) if powers[0] < 0.5 < powers[1] else None
    n = np.geomspace(1, count, 32).astype(np.float32)
    own, usual = (np.broadcast_to(each(n), n.shape) for each in (schedule, default))
    # With no model the default was scaled by measured features, so only its shape is known.
    scale = 1 if learner.mdp is not None or traits.tabular else own[0] / usual[0]
    if np.allclose(own, scale * usual, rtol=1e-3, atol=0):
        return None
    overshoots = learner.mdp is None or own.max() * traits.feature_scale > 2
    return Steps(bool(overshoots), own[-1] / usual[-1], (own @ n) / (usual @ n))


def misfit(learner: QLearner, exact: Exact) -> float:
    """A lower bound on the error share of every θ, by least squares; NaN if that is not known."""
    d, pairs = learner.q.dimension, exact.counted.size
    if not learner.q.traits(None).linear or d * max(d, pairs) > _MOST_ENTRIES:
        return math.nan
    if pairs * d * min(d, pairs) > _MOST_WORK:
        return math.nan
    features = np.asarray(learner.q.table(np.eye(d)))[:, exact.counted].T
    if learner.target.objective != "total":  # it adds a constant of its own
        features = np.column_stack([features, np.ones(len(features))])
    wanted = exact.q_values[exact.counted] / exact.size
    features = features / np.maximum(abs(features).max(0), 1e-300)
    left = wanted - features @ np.linalg.lstsq(features, wanted, rcond=None)[0]
    # `left` is orthogonal to the features, so left·(wanted − fit) is the same for every fit.
    return float(left @ left / abs(left).sum()) if abs(left).max() > 1e-9 else 0.0


def has_own_limit(target: Target) -> bool:
    """Whether it values the next state by something else than the least Q, or is a user's."""
    return not is_trusted(target) or type(target).next_value not in (Target.next_value, least)


def left_for_ever(mdp: MDP) -> np.ndarray:
    """Bool [S, A]: the pairs to which a run does not keep coming back, whatever it does."""
    try:
        return ~Support(mdp, None).recurrent()
    except ValueError:  # there are several traps, and a run sees one
        return np.ones_like(mdp.allowed)


def is_held_by_a_free_loop(exact: Exact, q_values: np.ndarray) -> bool:
    """Whether Q [runs, S, A] is far too hopeful at pairs that can be repeated at no cost."""
    if exact.policies.mdp.discount < 1 or exact.policies.average:
        return False
    free = exact.policies.problem.free_loops() & exact.counted
    hope = (exact.q_values[free] - q_values[:, free].mean(0)) / exact.size
    return bool((hope > 0.05).any())
