"""Policy iteration, from a policy whose total cost is finite."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxq.mdps.graphs import closed_classes, entries_in, mixer, steps_to
from jaxq.mdps.solvers.linear import ChainTotals
from jaxq.mdps.solvers.long_run import LongRun
from jaxq.mdps.solvers.problem import EPSILON, DifferenceProblem, Values

ROUNDING = 32 * EPSILON
MARGIN = 4  # a gain counts once it is this many times its own rounding
NEAR = 1000  # and a pair that loses less than this many times is a tie
SWEEPS_PER_EVALUATION = 40  # looking ahead may take about as long as one linear solve
SWEEP_OVERHEAD = 100  # the fixed cost of a sweep, in states


class Optimum(NamedTuple):
    """A policy and its values, `[S]`; the pairs that tie with it, and the rounding of cycles."""

    policy: np.ndarray
    values: np.ndarray
    ties: np.ndarray
    leeway: np.ndarray


class Endless(Exception):
    """From `state`, a policy can go on for ever at an average cost of `gain`, which is ≤ 0."""

    def __init__(self, state: int, gain: float) -> None:
        self.state, self.gain = state, gain


def evaluate(chain: DifferenceProblem, guess: Values | None = None) -> Values:
    """The total costs of a chain that ends or comes to pay nothing."""
    idle = idle_states(chain)
    if guess is not None:
        guess = Values(*(np.where(idle, 0, part) for part in guess))
    return ChainTotals(chain.stopped_at(idle) if idle.any() else chain)(chain.costs[:, 0], guess)


def idle_states(chain: DifferenceProblem) -> np.ndarray:
    """The states from which nothing more is ever paid."""
    return np.isinf(steps_to(chain.moves, chain.costs[:, 0] != 0))


def cheapest(problem: DifferenceProblem) -> np.ndarray:
    return np.where(problem.allowed, problem.costs, np.inf).argmin(axis=-1)


def optimise(problem: DifferenceProblem, policy: np.ndarray) -> Optimum:
    improve = _Improver(problem)
    endless = problem.allowed & (problem.leaks == 0)
    values = evaluate(problem.under(problem.weights_of(policy)))
    seen, leeway = {hash(policy.tobytes())}, np.zeros_like(problem.costs)
    while True:
        advantages, slack = problem.advantages(values, problem.costs)
        slack = MARGIN * slack + leeway
        if (free := endless & (problem.costs == 0)).any():
            # Nothing else limits how long a policy of free moves would wait for the last digit.
            slack += free * problem.both_ends(ROUNDING * abs(values.high))
        proposal = improve(policy, advantages + slack)
        if hash(proposal.tobytes()) in seen:
            ties = problem.allowed & (advantages <= NEAR * slack)
            return Optimum(policy, values.high, ties, leeway)
        weights = problem.weights_of(proposal)
        chain = problem.under(weights)
        if endless.any() and (looping := _idle_loops(chain, proposal != policy)).max() >= 0:
            leeway += weights * _widened(looping, slack[weights])[:, None]
            continue
        seen.add(hash(proposal.tobytes()))
        policy, values, leeway = proposal, evaluate(chain, values), np.zeros_like(leeway)


def _idle_loops(chain: DifferenceProblem, switched: np.ndarray) -> np.ndarray:
    """Number the loops that a switch has closed, or else −1. Each seemed to gain by rounding."""
    classes = closed_classes(chain.moves, chain.leaks[:, 0] > 0)
    classes[~np.isin(classes, classes[switched])] = -1
    if classes.max() >= 0:
        loops, states = chain.within(classes[:, None] >= 0)
        run = LongRun(loops)
        if (gains := run.gain < -run.doubt).any():
            raise Endless(np.flatnonzero(states)[gains.argmax()], run.gain[gains.argmax()])
    return classes


def _widened(loops: np.ndarray, slack: np.ndarray) -> np.ndarray:
    """For each state of a loop, some times the rounding of the whole loop."""
    return np.where(loops >= 0, 4 * np.bincount(loops + 1, slack)[loops + 1], 0)


class _Improver:
    """The greedy step, repeated wherever a successor has just improved.

    One greedy step carries news one transition back, so a corridor of n states would take n linear
    solves. These sweeps carry it far, for the price of the few states that it has reached.
    """

    def __init__(self, problem: DifferenceProblem) -> None:
        self.problem = problem
        self.outflow = np.where(problem.outflow > 0, problem.outflow, 1)
        self.predecessors = (mixer(problem.allowed) @ problem.moves).T.tocsr()

    def __call__(self, policy: np.ndarray, advantages: np.ndarray) -> np.ndarray:
        """A policy at least as good, given what one use of each pair would add to the value."""
        problem, policy, changes = self.problem, policy.copy(), np.zeros(len(policy))
        advantages = np.where(problem.allowed & ~np.isnan(advantages), advantages, np.inf)
        advantages[problem.weights_of(policy)] = 0
        states = everywhere = np.arange(len(policy))
        budget = SWEEPS_PER_EVALUATION * (len(policy) + SWEEP_OVERHEAD)
        while states.size and budget > 0:
            budget -= states.size + SWEEP_OVERHEAD
            q = advantages.take(states, axis=0) + self._following(states, changes)
            q /= self.outflow.take(states, axis=0)
            starts, best = np.arange(0, q.size, q.shape[1]), q.argmin(axis=-1)
            lowest = q.take(starts + best)
            to_beat = lowest + ROUNDING * abs(lowest)
            falls = to_beat < changes[states]
            switches = falls & (to_beat < q.take(starts + policy[states]))
            policy[states[switches]] = best[switches]
            fallen = states[falls]
            changes[fallen] = lowest[falls]
            if fallen.size > len(policy) / 8:
                states = everywhere
            else:
                states = _distinct(self.predecessors.indices[entries_in(self.predecessors, fallen)])
        return policy

    def _following(self, states: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """Σ moves·changes for these states' pairs."""
        moves, actions = self.problem.moves, self.outflow.shape[1]
        if states.size == changes.size:  # one sparse product beats gathering every row
            return (moves @ changes).reshape(-1, actions)
        pairs = (states[:, None] * actions + np.arange(actions)).ravel()
        entries = entries_in(moves, pairs)
        rows = np.repeat(np.arange(pairs.size), moves.indptr[pairs + 1] - moves.indptr[pairs])
        terms = moves.data[entries] * changes[moves.indices[entries]]
        return np.bincount(rows, terms, pairs.size).reshape(-1, actions)


def _distinct(states: np.ndarray) -> np.ndarray:
    """`np.unique`, at a fraction of its cost on short lists of integers."""
    states = np.sort(states)
    return np.concatenate([states[:1], states[1:][states[1:] != states[:-1]]])
