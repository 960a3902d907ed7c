"""What a criterion is, and the hypotheses that several of them share."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxq.core.matrices import dense
from jaxq.qlearning.sources.reachability import reachable_pairs
from jaxq.sa import Gain
from jaxq.theory.averages.problem import Problem
from jaxq.theory.roots.search import always_explores, widest

CONVERGENCE, BOUNDED_RUNS, BOUNDED_FLOW = "convergence", "bounded runs", "bounded flow"
EXACT_ROOT, ONE_ROOT, A_ROOT = "exact root", "one root", "a root"

MARGIN = 1e-6  # the share by which an inequality must hold, since a run rounds to float32
ROUNDING = 1e-12  # the share by which an equality may fail


class Proof(NamedTuple):
    """What a criterion `gives`, and `because` of what, as a clause.

    What it says of runs holds for steps αₙ·f with αₙ ~ g·n^−ρ and ½ < ρ ≤ 1. If `per_visit`, n may
    count the visits to each entry.
    """

    gives: set[str]
    because: str
    per_visit: bool = False


class Unmet(Exception):
    """A criterion does not hold. The message is the hypothesis that fails."""


class Undecided(Unmet):
    """It might give this `fact` about runs, so the report shows the message if no other does."""

    def __init__(self, message: str, fact: str) -> None:
        super().__init__(message)
        self.fact = fact


def need(holds: object, hypothesis: str) -> None:
    if not holds:
        raise Unmet(f"It needs {hypothesis}.")


def need_linear(problem: Problem) -> None:
    """That f = ψ(x, u)·D − ηθ for one estimate, and γ < 1."""
    need(problem.linear and problem.discount < 1, "linear Q and γ < 1")
    needs = problem.needs
    other = needs.along or needs.keep or problem.needs.mean or problem.target.estimates > 1
    need(not other, "one estimate, with ζ = ψ(x, u) and no running mean")


def need_averaging(problem: Problem) -> None:
    need_linear(problem)
    need(is_averaging(problem), 'a target that claims "averaging", such as Greedy')


def is_averaging(problem: Problem) -> bool:
    return "averaging" in problem.claims and not problem.needs.follows_policy


def is_greedy(problem: Problem) -> bool:
    """Whether the target is Q-learning's own."""
    return "standard" in problem.claims and not problem.needs.follows_policy


def has_fixed_law(problem: Problem) -> bool:
    return problem.oblivious and problem.settles


def has_scalar_steps(gain: Gain) -> bool:
    """Whether each entry of θ takes exactly a step size times f."""
    return dataclasses.replace(gain, per_visit=False).is_plain


def has_falling_steps(gain: Gain | None, *, per_visit: bool = False) -> bool:
    """Whether the steps are as `Proof` says."""
    if gain is None or not (has_scalar_steps(gain) if per_visit else gain.is_plain):
        return False
    return gain.power is not None and 0.5 < gain.power <= 1


def occurring(problem: Problem) -> np.ndarray:
    """The pairs that some policy can reach, bool [N]."""
    return problem.by_pair(reachable_pairs(problem.mdp))


def unseen(problem: Problem) -> np.ndarray:
    """Those of them that training stops visiting, bool [N]."""
    return occurring(problem) & (widest(problem).law == 0)


def determines_q(problem: Problem) -> bool:
    """Whether Q at the pairs visited for ever fixes Q at all that can occur, whatever θ is."""
    return problem.settles and always_explores(problem) and moves_every_q(problem)


def moves_every_q(problem: Problem) -> bool:
    """Whether training can move every Q-value that can occur, so that none keeps its start."""
    if problem.tabular:
        return bool(problem.eta) or not unseen(problem).any()
    span, rows = widest(problem).span, dense(problem.features)[occurring(problem)]
    return bool((abs(rows - span.lift(span.columns(rows))) <= ROUNDING * abs(rows).max(0)).all())


def need_determined(problem: Problem) -> None:
    need(determines_q(problem), "training that keeps visiting enough pairs to fix every Q-value")
