"""Criteria that follow from the form of the features, the model or the target."""

from __future__ import annotations

import numpy as np
import scipy

from jaxq.core.matrices import dense, is_hurwitz
from jaxq.theory.averages.problem import Problem
from jaxq.theory.diagnosis.proofs import base
from jaxq.theory.diagnosis.proofs.base import (
    BOUNDED_RUNS,
    CONVERGENCE,
    EXACT_ROOT,
    ONE_ROOT,
    Proof,
    need,
)
from jaxq.theory.roots.search import widest


def table(problem: Problem) -> Proof:
    """Each entry moves toward its value under a contraction (Meyn 2023, section 3.2)."""
    plain = not (problem.eta or problem.needs.along or problem.needs.keep)
    need(problem.is_contraction and plain, 'a table, γ < 1 and a target that claims "contraction"')
    base.need_determined(problem)
    because = (
        "in a table the mean update contracts, and every state-action pair that can occur is "
        "visited for ever"
    )
    return Proof({CONVERGENCE, EXACT_ROOT}, because, per_visit=True)


def affine(problem: Problem) -> Proof:
    """f̄(θ) = Aθ − b, with A Hurwitz (Meyn 2023, section 2.2)."""
    is_affine = problem.linear and problem.is_affine and not problem.needs.mean
    need(is_affine, "linear Q and a target with no minimum in it")
    need(base.has_fixed_law(problem), "a fixed policy")
    point = widest(problem)
    slope = point.jacobian
    need(is_hurwitz(point.spectrum(slope)) and not point.solver(slope).singular, "a stable A")
    return Proof({CONVERGENCE, ONE_ROOT}, "the mean flow is affine and stable")


def binning(problem: Problem) -> Proof:
    """Each feature marks a bin of pairs, which share one Q-value (Meyn 2023, section 1.2).

    That value moves toward a mean over the bin of E[D] + Q, and a mean of contractions contracts.
    If the weights move with θ, it can chatter for ever, unless they cannot matter. Even so a small
    step cannot carry the largest |Q| past a bound, since it only averages.
    """
    base.need_linear(problem)
    need(not problem.eta and _has_bins(problem), "features that mark separate bins, and no ridge")
    if "contraction" in problem.claims and base.determines_q(problem):
        because = "the features mark separate bins, so the mean update contracts as in a table"
        if problem.oblivious or (base.is_averaging(problem) and _is_linear_mdp(problem)):
            return Proof({CONVERGENCE, ONE_ROOT}, because, per_visit=True)
    need({"averaging", "standard"} & problem.claims, 'a target that claims "averaging"')
    because = "each step averages one Q-value with a cost plus a discounted Q-value"
    return Proof({BOUNDED_RUNS}, because, per_visit=True)


def ridge(problem: Problem) -> Proof:
    """η > γ²·max ‖ψ‖²/4 (after Lim, Kim and Lee 2022).

    As γab − a² ≤ γ²b²/4, every sample's f then draws any two values of θ together.
    """
    base.need_averaging(problem)
    squares = (problem.features * problem.features).sum(1)[base.occurring(problem)]
    least = problem.discount**2 * squares.max() / 4
    need(problem.eta > least * (1 + base.MARGIN), f"a ridge η above {least:.3g}")
    gives = {CONVERGENCE, ONE_ROOT} if base.has_fixed_law(problem) else {BOUNDED_RUNS}
    return Proof(gives, f"the ridge η is above γ²·max ‖ψ‖²/4 = {least:.3g}")


def linear_mdp(problem: Problem) -> Proof:
    """The costs and the chances of each next state are linear in ψ (Meyn 2023, section 1.2).

    Then E[D] is in the span of ψ, so f̄ = 0 is the Bellman equation. That gives no stability:
    Baird's star is such a model.
    """
    base.need_averaging(problem)
    need(not problem.eta, "a target with no ridge")
    base.need_determined(problem)
    need(_is_linear_mdp(problem), "costs and transition probabilities that are linear in ψ")
    return Proof({EXACT_ROOT}, "the costs and transition probabilities are linear in the features")


def _has_bins(problem: Problem) -> bool:
    """Whether no pair has two features, and each feature has one value besides 0."""
    if problem.tabular:
        return True
    rows = dense(problem.features)[base.occurring(problem)]
    heights = rows[abs(rows).argmax(0), np.arange(rows.shape[1])]
    return bool(np.count_nonzero(rows, axis=1).max() <= 1 and (rows == heights)[rows != 0].all())


def _is_linear_mdp(problem: Problem) -> bool:
    pairs, span = np.flatnonzero(base.occurring(problem)), widest(problem).span
    if span.rank == len(pairs):
        return True
    basis = scipy.linalg.qr(span.columns(dense(problem.features)[pairs]), mode="economic")[0]

    def is_spanned(values: np.ndarray) -> bool:
        return abs(values - basis @ (basis.T @ values)).max() <= base.ROUNDING * abs(values).max()

    moves, starts = problem.continuing[pairs], range(0, problem.mdp.num_states, 256)
    parts = (dense(moves[:, start : start + 256]) for start in starts)  # to bound the memory
    return is_spanned(problem.costs[pairs]) and all(map(is_spanned, parts))
