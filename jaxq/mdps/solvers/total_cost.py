"""Total costs, which at γ = 1 are finite only where a policy ends or comes to pay nothing."""

from __future__ import annotations

import numpy as np

from jaxq.mdps.graphs import closed_classes, mixer, repeatable, rows_of, steps_to, sustainable
from jaxq.mdps.solvers import average_cost, policy_iteration
from jaxq.mdps.solvers.policy_iteration import Endless, Optimum
from jaxq.mdps.solvers.problem import DifferenceProblem


def optimise(problem: DifferenceProblem) -> Optimum:
    """The least totals: +inf in a trap, and an `Endless` if some total falls or swings for ever."""
    policy = policy_iteration.cheapest(problem)
    if (problem.leaks > 0)[problem.allowed].all():
        return policy_iteration.optimise(problem, policy)
    free = sustainable(problem.moves, problem.allowed & (problem.costs == 0))
    safe, start = policy_that_ends(problem, problem.allowed, free)
    trapped = np.logical_not(safe.any(axis=-1))
    _check_cycles(problem, problem.allowed & trapped[:, None], may_cancel=False)
    values, ties = np.full(len(policy), np.inf), np.zeros_like(safe)
    leeway = np.zeros_like(problem.costs)
    if not trapped.all():
        part, states = problem.within(safe)
        try:
            found = policy_iteration.optimise(part, start[states])
        except Endless as cycle:
            raise Endless(np.flatnonzero(states)[cycle.state], cycle.gain) from None
        policy[states], values[states], ties[states], leeway[states] = found
        _check_cycles(problem, ties, may_cancel=True)  # huge values can hide a small, endless gain
    return Optimum(policy, values, ties, leeway)


def evaluate(chain: DifferenceProblem) -> np.ndarray:
    """A policy's totals, on the terms of `optimise`."""
    trapped = np.zeros(len(chain.costs), bool)
    if not (ends := chain.leaks[:, 0] > 0).all():
        paying = (closed_classes(chain.moves, ends) >= 0) & (chain.costs[:, 0] != 0)
        trapped = np.isfinite(steps_to(chain.moves, paying))
        _check_cycles(
            chain, trapped[:, None] & ~policy_iteration.idle_states(chain)[:, None], False
        )
    values = np.full(len(trapped), np.inf)
    if not trapped.all():
        part = chain.within(~trapped[:, None])[0] if trapped.any() else chain
        values[~trapped] = policy_iteration.evaluate(part).high
    return values


def policy_that_ends(
    problem: DifferenceProblem, pairs: np.ndarray, resting: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The `pairs` after which an end or a `resting` pair can be sure, and a policy for that."""
    moves, shape = problem.moves, pairs.shape
    finishing = np.where(resting.any(axis=-1, keepdims=True), resting, problem.leaks > 0)
    still = pairs & (problem.outflow == 0) & ~finishing
    pairs = pairs & ~still
    while True:
        pairs = sustainable(moves, pairs)
        distance = steps_to(mixer(pairs) @ moves, (pairs & finishing).any(axis=-1))
        if not (stuck := pairs & np.isinf(distance)[:, None]).any():
            break
        pairs &= ~stuck
    nearer = distance[moves.indices] < distance[rows_of(moves) // shape[1]]
    # Among the actions that can make progress take the surest, or episodes could last so long
    # that the first linear solve is hopeless.
    staying = (1 - problem.outflow) * (distance[:, None] + 1)
    remaining = (moves @ (distance + 1)).reshape(shape) + staying
    progresses = pairs & (finishing | (problem.total(1.0 * nearer) > 0))
    safe = pairs | (still & pairs.any(axis=-1, keepdims=True))
    return safe, np.where(progresses, remaining, np.inf).argmin(axis=-1)


def _check_cycles(problem: DifferenceProblem, pairs: np.ndarray, may_cancel: bool) -> None:
    """Insist that going on for ever by these pairs costs something, or else at least cancels."""
    pairs = pairs & (problem.leaks == 0)
    if not (problem.costs[pairs] < 0).any():
        return
    cycles = repeatable(problem.moves, pairs)
    if not (problem.costs[cycles] < 0).any():
        return
    part, states = problem.within(cycles)
    run = average_cost.optimise(part, np.ones(states.sum())).run
    gain = np.where(abs(run.gain) <= run.doubt, 0, run.gain)
    if gain.min() < 0 or (gain.min() == 0 and not may_cancel):
        raise Endless(np.flatnonzero(states)[gain.argmin()], gain.min())
