"""How good a Q-learner's estimate is: what can be recorded by name, and a result's columns."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxq import mdps
from jaxq.core.options import with_usual_options
from jaxq.core.pytree import namespace
from jaxq.core.types import Array, Json, Tree
from jaxq.judging.causes import Causes
from jaxq.judging.exact import answers, concrete, exact_of, policy_values, reference_q
from jaxq.qlearning.learner import QLearner
from jaxq.qlearning.sources.reachability import reachable_pairs
from jaxq.qlearning.sources.rows import Rows
from jaxq.results.verdict import Runs, Verdict, assessor
from jaxq.sa.learner import Observer
from jaxq.sa.state import State

_MOST_ENTRIES = 2**20  # of the tables of Q that are held at once


@assessor.register(QLearner)
class Assessor:
    """What the engine and a result ask about the runs of one Q-learner."""

    def __init__(self, learner: QLearner) -> None:
        self.learner = learner

    def labels(self) -> dict[str, Json]:
        learner, names = self.learner, ("state_names", "action_names")
        return learner.labels() | {
            "finite": learner.mdp is not None,
            "rewards": learner.environment.rewards,
            **({"exact": "Qπ"} if learner.target.values_a_policy else {}),
            **({"counted": True} if isinstance(learner.environment, Rows) else {}),
            **({"per_step": True} if learner.target.objective == "average" else {}),
            **{name: list(getattr(learner.mdp, name, None) or ()) or None for name in names},
        }

    def observers(self) -> dict[str, Callable[[], Observer]]:
        """Builders, so that the model is solved only if an error is asked for."""
        learner = self.learner
        named, mdp = learner.observers(), learner.mdp
        if learner.environment.has_episodes:
            named["episode_return"] = lambda: QLearner.episode_return
        if mdp is None:
            return named
        named["q_values"] = lambda: _q_values
        named["error"] = lambda: Partial(_error, reference_q(learner))
        named["span_error"] = lambda: Partial(_span_error, reference_q(learner))
        if hasattr(learner.target, "estimate"):
            named["gain"] = lambda: _gain
        if learner.target.objective != "average" and not learner.target.values_a_policy:
            named["bellman_error"] = lambda: Partial(_bellman_error, reachable_pairs(concrete(mdp)))
        if learner.q.traits(None).tabular:
            named["visits"] = lambda: _visits
        if learner.average_from is not None:
            named["average_error"] = lambda: Partial(_average_error, reference_q(learner))
        return named

    @with_usual_options
    def assess(self, kept: dict[str, np.ndarray]) -> dict[str, Array]:
        """The columns of a result's table, from what it `kept`: one number for each run."""
        learner = self.learner
        found: dict[str, Array] = {x: kept[x] for x in ("episode_return", "gain") if x in kept}
        if learner.mdp is None:
            return found
        if hasattr(learner.target, "estimate") and "gain" not in kept:
            found["gain"] = _gain_at(learner, kept["theta"].astype(np.float64))
        if "visited" in kept:
            unvisited = learner.q.table(kept["visited"]) == 0
            found["unvisited"] = (unvisited & reachable_pairs(learner.mdp)).sum((-2, -1))
        try:
            exact = exact_of(learner)
        except ValueError:  # the total cost is unbounded, so there is no Q* to compare with
            return found
        errors = {}
        for name, of in (("error", ""), ("average_error", "_average")):
            if f"theta{of}" in kept:
                errors[name] = _distance(learner, answers(learner, kept, of=of), exact.q_values)
                errors[f"{name}_share"] = errors[name] / exact.size
        return errors | found

    def assess_policies(
        self, kept: dict[str, np.ndarray], runs: np.ndarray, share: tuple[int, int] | None
    ) -> dict[str, Array]:
        """The true value of the greedy policy in these `runs`, and the optimum, as stated.

        Args:
            share: (i, n) for setting i of n, which divide a fixed amount of work and leave NaN
                where it runs out. With None every policy is evaluated.
        """
        learner = self.learner
        if learner.mdp is None or learner.target.values_a_policy:
            return {}
        policies, most = policy_values(learner), None
        if share is not None:
            if policies.solution is None:
                return {}
            most = len(range(share[0], policies.affordable, share[1]))
        size = max(1, _MOST_ENTRIES // learner.mdp.allowed.size)
        blocks = (answers(learner, kept, runs[n : n + size]) for n in range(0, len(runs), size))
        found = policies.costs(itertools.chain.from_iterable(blocks), most)
        costs = np.full(len(kept["theta"]), np.nan)
        costs[runs[: len(found)]] = found
        both = {"greedy_value": costs, "optimum": np.full_like(costs, policies.optimum)}
        return {name: learner.environment.signed(x) for name, x in both.items()}

    @with_usual_options
    def review(self, runs: Runs) -> Verdict | None:
        """What is wrong with some runs of this learner, why, and what would help."""
        return Causes(self.learner, runs).verdict()


def _gain_at(learner: QLearner, theta: Array) -> Array:
    """The estimate of the best average per step, in rewards if the model was given in rewards."""
    return learner.environment.signed(learner.target.estimate(learner.q.table(theta)))  # type: ignore[attr-defined]


def _gain(learner: QLearner, state: State) -> Array:
    learned = learner.learned(state)
    return learned["gain"] if "gain" in learned else _gain_at(learner, state.theta)


def _distance(learner: QLearner, q_values: Array, reference: Array) -> Array:
    """The largest |Q − Q*|; for the average cost, after the best shift by a constant."""
    if learner.target.objective == "average":
        return mdps.span_error(q_values, reference)
    xp = namespace(q_values, reference)
    counted = reference != np.inf
    return xp.where(counted, abs(q_values - xp.where(counted, reference, 0)), 0).max((-2, -1))


def _q_values(learner: QLearner, state: State) -> Array:
    return learner.q_values(state.theta, offset=learner.learned(state).get("offset"))


def _visits(learner: QLearner, state: State) -> Array:
    return state.memory["visits"]


def _error(reference: Array, learner: QLearner, state: State) -> Array:
    return _distance(learner, _q_values(learner, state), reference)


def _average_error(reference: Array, learner: QLearner, state: State) -> Array:
    theta: Tree = state.theta_average
    q_values = learner.q_values(theta, offset=learner.learned(state, theta).get("offset"))
    return _distance(learner, q_values, reference)


def _span_error(reference: Array, learner: QLearner, state: State) -> Array:
    # Without the offset, which changes no span and would cost float32 its digits near γ = 1.
    return mdps.span_error(learner.q.table(state.theta), reference)


def _bellman_error(counted: Array, learner: QLearner, state: State) -> Array:
    assert learner.mdp is not None
    errors = mdps.bellman_error(learner.mdp, _q_values(learner, state))
    return jnp.where(counted, abs(errors), 0).max()
