"""What spoils a learner of totals at γ = 1: an episode that need not end, or cannot."""

from __future__ import annotations

import numpy as np

from jaxq.core.remedies import Option
from jaxq.mdps import MDP, Solution, evaluate_policy, solve
from jaxq.mdps.ends import end_states
from jaxq.mdps.graphs import repeatable
from jaxq.mdps.model import labels_of
from jaxq.mdps.solvers import from_the_start
from jaxq.mdps.solvers.bellman import Bellman
from jaxq.qlearning.sources.reachability import reachable_pairs
from jaxq.qlearning.sources.undiscounted import never_overshoots
from jaxq.theory.averages.problem import Problem
from jaxq.theory.diagnosis.findings import first_step, in_units
from jaxq.theory.diagnosis.report import Diagnosis
from jaxq.theory.roots.search import represents_every_q

_DISCOUNTS = (0.9, 0.99, 0.999, 0.9999)
_MOST_NAMED = 4


def report_endless_episodes(problem: Problem, report: Diagnosis) -> None:
    """Put an infinite total or a free loop ahead of what the linearization found."""
    mdp, reachable = problem.mdp, reachable_pairs(problem.mdp)
    try:
        solution = solve(mdp)
    except ValueError as error:
        report.summary += " At discount 1 this model has no Q* to learn."
        report.notes.append(str(error))
        return
    if (trapped := np.isinf(solution.values) & reachable.any(-1)).any():
        report.summary = (
            f"The total from {labels_of(mdp).state(trapped.argmax())} is infinite, so its Q grows "
            f"for ever. {report.summary}"
        )
        report.advice[:0] = [
            "End the episode in that trap, at a large cost. Without that, Watkins can still learn "
            "the other pairs of a table."
        ]
    if not (loops := _loops(mdp, solution) & reachable).any():
        return
    if _is_unharmed(problem, report):
        report.notes.append(
            f"At discount 1 there is a free loop, through {_named(mdp, loops)}. It does this "
            "learner no harm, but can mislead one with another rule, target or starting θ."
        )
        return

    best = from_the_start(mdp, solution.values)
    warning = (
        f"At discount 1 there is a free loop, through {_named(mdp, loops)}. Going round it costs "
        "nothing, so its Q can keep the best estimate that it ever sees, however long the run."
    )
    if report.verdict != "unstable" and (problem.tabular or represents_every_q(problem)):
        # The Bellman equation has a continuum of roots, so Q* attracts from one side only.
        report.verdict, report.summary = "unknown", "Can stick at wrong values."
        report.slowest_rate = report.least_gain = report.steps = report.optimal_steps = None
        report.local, report.advice = [], []
    report.summary += f" {warning}"
    report.local.append(f"The best policy has {in_units(mdp, best)} from the start.")
    report.advice[:0] = [_discount(mdp, best, report.accuracy), "Or give the loop a small cost."]


def _loops(mdp: MDP, solution: Solution) -> np.ndarray:
    """[S, A] flags. Costs that cancel round a loop are free too, and then its actions tie in Q*."""
    finite = np.isfinite(solution.q_values)
    margin = 1e-9 * np.where(finite, abs(mdp.expected_costs) + abs(solution.q_values), 0)
    tied = finite & (solution.q_values <= solution.values[:, None] + margin)
    model = Bellman(mdp).problem()
    cancelling = repeatable(model.moves, tied & (model.leaks == 0))
    return (cancelling | model.free_loops()) & ~end_states(mdp)[:, None]


def _is_unharmed(problem: Problem, report: Diagnosis) -> bool:
    """Whether the target does not seek out the loop, or no estimate can overshoot Q*."""
    if problem.needs.follows_policy or problem.target.values_a_policy:
        return report.verdict in ("locally stable", "converges")
    is_watkins = problem.tabular and {"standard", "contraction"} <= problem.claims
    is_gradual = (step := first_step(problem)) is not None and step <= 1
    return is_watkins and is_gradual and not problem.start.any() and never_overshoots(problem.mdp)


def _named(mdp: MDP, loops: np.ndarray) -> str:
    pairs = np.argwhere(loops)
    names = [f"({labels_of(mdp).pair(*pair)})" for pair in pairs[:_MOST_NAMED]]
    names += [f"{len(pairs) - _MOST_NAMED:,} more pairs"] * (len(pairs) > _MOST_NAMED)
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _discount(mdp: MDP, best: float, accuracy: float) -> str:
    """The lowest discount, and so the quickest to learn, that still leads to a best policy."""
    for discount in _DISCOUNTS:
        try:
            policy = solve(mdp.with_discount(discount)).policy
            total = from_the_start(mdp, evaluate_policy(mdp, policy))
        except ValueError:  # it goes round a loop whose total swings for ever
            continue
        if total <= best + accuracy * abs(best):
            python = f"learner.mdp.with_discount({discount})"
            discounted = Option("discount", discount, python=python)
            return (
                f"Learn with {discounted}. That changes the Q-values, but its best policy has "
                f"{in_units(mdp, total)} at discount 1."
            )
    return "Use a discount just below 1."
