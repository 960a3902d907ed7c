"""Policy iteration for the average cost per step."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxq.mdps.graphs import repeatable
from jaxq.mdps.solvers import policy_iteration
from jaxq.mdps.solvers.long_run import LongRun
from jaxq.mdps.solvers.policy_iteration import MARGIN, NEAR
from jaxq.mdps.solvers.problem import DifferenceProblem, Values

NEARLY_ONE = 1 - 1e-7  # a discount that looks far ahead, and still leaves nine digits


class LongRunOptimum(NamedTuple):
    """A policy `[S]`, its long run, and the pairs `[S, A]` that lead to no higher gain."""

    policy: np.ndarray
    run: LongRun
    eligible: np.ndarray


def restarting(problem: DifferenceProblem, initial: np.ndarray) -> DifferenceProblem:
    """An ended episode passes through one more state, the last, so that restarts stay sparse."""
    restart = np.zeros((problem.costs.shape[1], len(initial) + 1))
    restart[0, :-1] = initial
    endings = sparse.csr_array(problem.leaks.reshape(-1, 1))
    parts = sparse.hstack([problem.moves, endings]), sparse.csr_array(restart)
    costs, stakes = (np.pad(x, [(0, 1), (0, 0)]) for x in (problem.costs, problem.stakes))
    allowed = np.vstack([problem.allowed, restart.any(axis=-1)])
    return DifferenceProblem(
        sparse.vstack(parts, format="csr"), np.zeros_like(costs), costs, stakes, allowed
    )


def optimise(problem: DifferenceProblem, durations: np.ndarray) -> LongRunOptimum:
    """Each round lowers the gain where it can, and otherwise the bias among the eligible pairs."""
    # A far-sighted discounted policy is optimal or nearly so, and is quick to find.
    policy = policy_iteration.cheapest(problem)
    policy = policy_iteration.optimise(problem.discounted(NEARLY_ONE), policy).policy
    seen = set()
    while True:
        seen.add(hash(policy.tobytes()))
        weights = problem.weights_of(policy)
        run = LongRun(problem.under(weights), durations)
        rise = problem.advantages(Values.of(run.gain), np.zeros_like(problem.costs))[0]
        doubt = problem.both_ends(run.doubt)
        eligible = weights | (problem.allowed & (rise <= doubt))
        proposal = _switch(policy, eligible, rise + doubt)
        if (proposal == policy).all():
            excess = problem.costs - (run.gain * durations)[:, None]
            advantages, slack = problem.advantages(run.bias, excess)
            advantages -= (run.anchors * advantages[weights])[:, None]  # the gain's rounding
            slack = MARGIN * slack + run.doubt[:, None]
            proposal = _switch(policy, eligible, advantages + slack)
            if (proposal == policy).all():
                ties = weights | (eligible & (advantages <= NEAR * slack))
                proposal = _settle_ties(problem, durations, LongRunOptimum(policy, run, ties))
        if hash(proposal.tobytes()) in seen:
            return LongRunOptimum(policy, run, eligible)
        policy = proposal


def _switch(policy: np.ndarray, pairs: np.ndarray, advantages: np.ndarray) -> np.ndarray:
    advantages = np.where(pairs, advantages, np.inf)
    advantages[np.arange(len(policy)), policy] = 0
    return np.where(advantages.min(axis=-1) < 0, advantages.argmin(axis=-1), policy)


def _settle_ties(
    problem: DifferenceProblem, durations: np.ndarray, found: LongRunOptimum
) -> np.ndarray:
    """A huge cost paid once can hide a better cycle among the ties. Alone, they show it."""
    policy, run, ties = found
    if not (ties & ~problem.weights_of(policy)).any():
        return policy
    cycles = repeatable(problem.moves, ties)
    if (cycles == problem.allowed).all() or not (cycles & ~problem.weights_of(policy)).any():
        return policy
    part, states = problem.within(cycles)
    theirs, their_run, _ = optimise(part, durations[states])
    better = their_run.gain + their_run.doubt < (run.gain - run.doubt)[states]
    policy = policy.copy()
    policy[np.flatnonzero(states)[better]] = theirs[better]
    return policy
