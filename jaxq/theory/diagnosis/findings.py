"""The parts of a diagnosis that need no one equilibrium: their number, and warnings."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from jaxq.core.part import is_trusted
from jaxq.mdps.model import MDP, labels_of
from jaxq.theory.averages import autodiff
from jaxq.theory.averages.point import Point
from jaxq.theory.averages.problem import Problem
from jaxq.theory.diagnosis.proofs.base import has_scalar_steps, unseen
from jaxq.theory.roots.equilibria import Equilibria
from jaxq.theory.roots.search import always_explores, represents_every_q, singular_basis


def count_is_proved(problem: Problem, found: Equilibria) -> bool:
    """Whether no solution can have been missed, not even on a boundary."""
    unique = problem.has_one_root and represents_every_q(problem)
    return bool(found.complete and (problem.oblivious or unique))


def count(found: Equilibria) -> str:
    words = {0: "no solution", 1: "exactly one solution"}.get(len(found))
    words = words or f"exactly {len(found)} solutions"
    return f"The projected Bellman equation has {words}. {found.method}"


def warnings(problem: Problem) -> Iterator[str]:
    if reason := singular_basis(problem):
        yield f"{reason} The figures here are for the directions that matter."
    for part in (problem.learner.target, problem.learner.policy):
        if part.claims and not is_trusted(part):
            yield f"What {type(part).__name__} claims is trusted: {', '.join(sorted(part.claims))}."
    if problem.needs.mean and not problem.oblivious:
        yield (
            "The target's running mean is taken at its limit for each θ. In a run it lags behind "
            "the policy, which leaves the equilibria as they are but can change the way to them."
        )
    if not problem.linear:
        yield "A network has many equilibria, and a run may settle at one that was not found."
    if np.isnan(problem.epsilon):
        yield (
            f"The policy {type(problem.policy).__name__} declares no ε, so nothing is proved that "
            "needs every action to be tried for ever."
        )
        if problem.smooth:
            yield (
                "It is taken to be smooth in θ. If it depends only on the arg min of Q, give it "
                'claims = {"piecewise constant"}, or solutions on boundaries will be missed.'
            )
        if not problem.settles:
            yield "The policy keeps changing. The figures here are for the last step of a run."
    elif not problem.settles:
        yield (
            f"ε keeps changing. The figures here are for ε = {problem.epsilon:.3g}, its value at "
            "the last step that a run can take."
        )
    elif not always_explores(problem):
        yield "Some actions are tried only when greedy, so what is learned can depend on θ₀."
    missed = np.flatnonzero(unseen(problem))
    if len(missed):
        pair = labels_of(problem.mdp).pair(problem.states[missed[0]], problem.actions[missed[0]])
        yield (
            f"{len(missed):,} of the pairs that can occur stop being visited, such as {pair}, so "
            "their Q is not learned."
        )
    power = gain.power if (gain := problem.learner.rule.limiting_gain()) else None
    if power is not None and power > 1:
        yield "The step sizes have a finite sum, so θ stops short of any equilibrium."
    if power == 0:
        yield "The step size does not fall, so noise keeps θ moving about the equilibrium."


def overshoot(point: Point) -> str | None:
    """A warning if a plain step can more than double the error of the pair that it updates."""
    if (first := first_step(point.problem)) is None:
        return None
    size = float((point.zeta * point.zeta).sum(1)[point.weights > 0].max())
    if first * size <= 2:
        return None
    return (
        f"Cap the step size at {1 / size:.2g}. It starts at {first:.3g} and ‖ζ‖² reaches "
        f"{size:.3g}, so a step can overshoot, and a run can blow up however stable the mean flow."
    )


def first_step(problem: Problem) -> float | None:
    """α₁, if the rule takes plain steps."""
    if not ((gain := problem.learner.rule.limiting_gain()) and has_scalar_steps(gain)):
        return None
    schedule = autodiff.widened(gain.schedule)
    return float(problem.call(autodiff.schedule_values, schedule, np.ones(1))[0])


def in_units(mdp: MDP, cost: float) -> str:
    """A cost as the problem states it."""
    return f"a reward of {0 - cost:.6g}" if mdp.rewards else f"a cost of {cost + 0:.6g}"
