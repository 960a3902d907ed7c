"""`diagnose`: put the theory's answers together, and say what to change."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from jaxq.core import checks
from jaxq.core.matrices import is_hurwitz, rounding
from jaxq.core.remedies import EitherPolicy, Use
from jaxq.judging import reference_q
from jaxq.mdps import solve
from jaxq.mdps.solvers import from_the_start
from jaxq.qlearning.sources.reachability import reachable_pairs
from jaxq.sa.learner import Learner
from jaxq.theory.averages.coverage import OnlySampled, PartlyCovered
from jaxq.theory.averages.point import Point
from jaxq.theory.averages.problem import Problem
from jaxq.theory.averages.span import Singular
from jaxq.theory.diagnosis import findings
from jaxq.theory.diagnosis.findings import in_units
from jaxq.theory.diagnosis.proofs import prove
from jaxq.theory.diagnosis.proofs.base import A_ROOT, CONVERGENCE, ONE_ROOT, moves_every_q, unseen
from jaxq.theory.diagnosis.report import Diagnosis
from jaxq.theory.diagnosis.sampled import diagnose_by_sampling
from jaxq.theory.diagnosis.speed_report import rarest, report_speed
from jaxq.theory.diagnosis.undiscounted import report_endless_episodes
from jaxq.theory.rates.linearization import Linearization
from jaxq.theory.roots.equilibria import Equilibrium, describe_all
from jaxq.theory.roots.newton import DEAD_ENDS
from jaxq.theory.roots.paths import Stalled, destination, is_quick_to_follow
from jaxq.theory.roots.search import find_roots
from jaxq.theory.roots.stability import critical_epsilon_near, epsilon_bound

_ZAP = Use(rule="Zap")
_TAMED = Use(policy="TamedGibbs", python="jaxq.TamedGibbs(epsilon, kappa=1000)")
_SMALL = 300  # the most parameters for which to try other settings


def diagnose(learner: Learner, *, accuracy: float = 0.01) -> Diagnosis:
    """Say whether a learner is stable, where it settles, how fast, and what to change.

    Print the result for a short report. It leads with the verdict, the steps needed and the
    advice, and keeps what is proved apart from what is only local. Where f cannot be averaged
    exactly, it reports what `estimate` finds.

    Args:
        accuracy: the error in every Q-value, as a share of the largest |Q|, for which to estimate
            the number of steps.
    """
    accuracy = checks.number("accuracy", accuracy, 0, 1, above=True)
    try:
        return _exactly(Problem(learner), accuracy)
    except OnlySampled as error:
        return diagnose_by_sampling(learner, accuracy, error.args[0])


def _exactly(problem: Problem, accuracy: float) -> Diagnosis:
    found, points = describe_all(find_roots(problem))
    places, roots = list(points), list(points.values())
    report = Diagnosis(found, accuracy, notes=list(findings.warnings(problem)))
    counted = findings.count_is_proved(problem, found)
    report.proved += [findings.count(found)] * counted
    proved = prove(problem, report, counted=counted)
    if counted or ONE_ROOT in proved:
        if problem.linear and unseen(problem).any() and not moves_every_q(problem):
            report.proved.append(
                "That is for a given θ₀. Training never moves some Q-values, so each θ₀ leads to "
                "a solution of its own."
            )
    else:
        stable = sum(each.stable for each in places)
        report.local.append(
            f"Equilibria found: {len(places)}, with {stable} stable. {found.method}"
        )

    reached, escapes = _follow_from_start(problem, roots, report)
    if roots:
        report.equilibrium = places[reached]
        _at_equilibrium(roots[reached], escapes, CONVERGENCE in proved, report)
    elif CONVERGENCE in proved:
        report.verdict = "converges"
        report.summary = "Converges, to an equilibrium that the search did not find."
    elif A_ROOT in proved:
        report.summary = "Unknown: an equilibrium is proved to exist, but the search found none."
    else:
        _without_equilibrium(problem, report)
    if len(places) > 1 and problem.linear:
        others = "; ".join(_brief(problem, e) for e in places[:5] if e is not report.equilibrium)
        report.local.append(f"Where a run settles depends on θ₀ and on chance. Others: {others}.")
    if problem.discount == 1 and not problem.seeks_average:
        report_endless_episodes(problem, report)
    if report.verdict == "locally stable":
        report.notes.append(
            "Locally stable means that a run which comes near the equilibrium is drawn to it."
        )
    return report


def _at_equilibrium(root: Point, escapes: bool, converges: bool, report: Diagnosis) -> None:
    assert report.equilibrium is not None
    pace = None
    flaws = _where(root, report)
    try:
        linearization = Linearization(root)
        if report.equilibrium.sliding:
            _on_boundary(linearization, report)
        else:
            pace = _under_rule(linearization, report)
    except PartlyCovered as error:
        _under_plain_steps(report.equilibrium, report)
        report.notes.append(str(error))
    except Singular as error:
        report.summary = f"Unknown. {error}"

    if converges:
        report.verdict = "converges"
        report.summary = f"Converges{pace or ', at a speed that is not known.'}"
    elif escapes and report.verdict == "locally stable":
        report.verdict = "unstable"
        report.summary = "Unstable from this θ₀: there is a stable equilibrium, but θ runs away."
        report.advice[:0] = [f"Lower ε, start nearer the equilibrium, or use {_ZAP}."]
    if advice := findings.overshoot(root):
        report.advice.insert(0, advice)
        flaws.insert(0, "Its first steps are so large that a run can blow up.")
    if report.verdict in ("converges", "locally stable"):
        report.summary = " ".join([report.summary, *flaws])


def _follow_from_start(problem: Problem, roots: list[Point], report: Diagnosis) -> tuple[int, bool]:
    """Which root the mean flow from θ₀ reaches (0 if unknown), and whether it runs away."""
    plain = (gain := problem.learner.rule.limiting_gain()) and gain.is_plain
    if not (plain and problem.linear and is_quick_to_follow(problem)) or problem.is_contraction:
        return 0, False
    try:
        end = destination(problem, roots or [Point(problem, problem.start)])
    except Stalled:
        report.local.append("From θ₀, the mean flow had not settled when last seen; it may cycle.")
        return 0, False
    except DEAD_ENDS:
        return 0, False
    if not np.isfinite(end).all():
        report.local.append("From θ₀, the mean flow grows without bound.")
        return 0, True
    for index, root in enumerate(roots):
        if np.abs(root.features @ end - root.q_values)[root.law > 0].max() <= 1e-3 * root.scale:
            report.local.append("From θ₀, the mean flow reaches the equilibrium described next.")
            return index, False
    report.local.append("From θ₀, the mean flow reaches no equilibrium that was found.")
    return 0, False


def _without_equilibrium(problem: Problem, report: Diagnosis) -> None:
    if report.equilibria.complete:
        report.verdict = "no equilibrium"
        report.summary = "No equilibrium: the projected Bellman equation has no solution."
        if not problem.oblivious:
            report.summary = "No equilibrium in any greedy region, and no stable one found between."
    else:
        report.summary = "Unknown: the search found no equilibrium, though one may exist."
    if problem.linear and problem.discount < 1:
        report.advice.append(
            f"Train with {_TAMED} and a small ε. Without episodes, the theorem grants an "
            f"equilibrium for ε < {epsilon_bound(problem.discount):.3g} and a large κ₀; a larger ε "
            "often works too."
        )
    richer = "" if problem.tabular else ", or use a richer function class"
    report.advice.append(f"Lower the discount{richer}.")


def _on_boundary(linearization: Linearization, report: Diagnosis) -> None:
    if linearization.rule.is_plain:
        report.verdict = "locally stable"
        report.summary = "Locally stable, on a boundary: θ settles while its policy chatters."
    else:
        report.summary = "Unknown under a matrix gain. Plain steps would settle on a boundary."
    report.local.append("f̄ jumps there, so there is no rate of convergence to give.")
    report.advice.append(
        "For a policy that settles too, use Gibbs or TamedGibbs, or more features."
    )


def _under_plain_steps(equilibrium: Equilibrium, report: Diagnosis) -> None:
    state = "locally stable" if equilibrium.stable else "unstable"
    report.summary = f"Unknown under this rule. Under plain steps it would be {state}."
    largest = equilibrium.eigenvalues[0].real
    report.local.append(f"The largest real part of the Jacobian's eigenvalues is {largest:.3g}.")


def _under_rule(linearization: Linearization, report: Diagnosis) -> str | None:
    """Judge the equilibrium. Unless it repels θ, return the headline's words on the speed."""
    assert report.equilibrium is not None
    problem, eigenvalues = linearization.point.problem, linearization.eigenvalues
    report.slowest_rate = rate = 0 - float(eigenvalues[0].real)
    if loop := linearization.unstable_loop:
        report.verdict, report.summary = "unstable", f"Unstable: {loop.fault}."
        report.advice.append(loop.remedy)
    elif rate < -rounding(eigenvalues):
        _unstable(linearization, report)
    elif is_hurwitz(eigenvalues):
        report.verdict = "locally stable"
        if linearization.rule.newton and not report.equilibrium.stable:
            report.local.append("The plain mean flow is unstable there; the matrix gain holds it.")
        pace = report_speed(linearization, report)
        report.summary = f"Locally stable{pace}"
        return pace
    else:
        report.summary = "Unknown: the slowest mode is too slow to tell from 0 in float64."
        report.steps = math.inf
        report.local.append(f"Of the pairs that are visited, {rarest(linearization.point)}.")
        report.advice.append("Explore more." if not problem.oblivious else f"Use {_ZAP}.")
        return ", but is too slow to use: float64 cannot tell its slowest rate from 0."
    return None


def _unstable(linearization: Linearization, report: Diagnosis) -> None:
    root, growth = linearization.point, linearization.eigenvalues[0].real
    problem = root.problem
    report.verdict = "unstable"
    report.summary = "Unstable: the equilibrium repels θ, so this learner does not converge to it."
    report.local.append(
        f"Near it, an error grows as exp({growth:.3g}·t), where t sums the step sizes."
    )
    if linearization.rule.newton:
        report.advice.append("Let Â see how the policy changes with θ: jaxq.Zap(score=0.9).")
        return
    safe = 1 - problem.discount
    if problem.mdp.episodic and problem.offset(np.ones(len(problem.pairs))).max() > 1.001:
        report.advice.append(f"Lower the target's delta to 1−γ = {safe:.3g}, as episodes call for.")
    if problem.dimension <= _SMALL and problem.linear and not math.isnan(problem.epsilon):
        report.critical_epsilon = critical = critical_epsilon_near(root)
        if 0 < critical < 1:
            switch = f"Train with {EitherPolicy('EpsilonGreedy', 'TamedGibbs')}, and keep"
            act = switch if "oblivious" in problem.claims else "Lower"
            report.advice += [
                f"{act} ε below {critical:.4g}, where the equilibrium becomes stable."
            ]
    report.advice.append(f"Use {_ZAP}, whose matrix gain makes the equilibrium stable.")


def _where(root: Point, report: Diagnosis) -> list[str]:
    """Describe the equilibrium, and return what the headline should say is wrong with it."""
    assert report.equilibrium is not None
    problem, equilibrium = root.problem, report.equilibrium
    visited = problem.as_table(root.law) > 0
    left = int((reachable_pairs(problem.mdp) & ~visited).sum())
    its = "At the pairs that training keeps visiting, its" if left else "Its"
    words, flaws = f"The equilibrium is {_brief(problem, equilibrium)}.", []
    if problem.discount < 1:
        name = "the given policy's" if problem.target.values_a_policy else "Q*"
        best = reference_q(problem.learner)[visited]
        error = np.abs(equilibrium.q_values[visited] - best).max()
        exact = error <= 1e-7 * max(np.abs(best).max(), problem.cost_scale)
        words += (
            f" {its} Q is {name}." if exact else f" {its} Q is off {name} by up to {error:.3g}."
        )
        if error > report.accuracy * np.abs(best).max() and error > 1e-7 * problem.cost_scale:
            flaws.append(f"The limit itself is off {name} by up to {error:.3g}.")
    if not (equilibrium.optimal or problem.target.values_a_policy):
        flaws += _shortfall(problem, equilibrium.cost, report.accuracy)
    if equilibrium.boundary and not equilibrium.sliding:
        cause = "Some actions tie" if problem.holds_greedy else "f̄ has a kink"
        words += f" {cause} there, so the figures below are approximate."
    if left:
        words += f" The pairs that it stops visiting, {left} in all, are in no figure here."
        flaws.append(f"Training stops visiting {left:,} of the pairs, and does not learn those.")
        report.advice.append(
            "To learn every pair, let the policy try every action, and give the MDP a time_limit "
            "so that runs restart."
        )
    report.local.append(words)
    return flaws


def _shortfall(problem: Problem, cost: float | None, accuracy: float) -> Iterator[str]:
    """That a greedy policy of this cost is not optimal, unless it is within `accuracy`."""
    words, mdp = "Its greedy policy is not optimal", problem.mdp
    if cost is not None and not problem.seeks_average:
        with contextlib.suppress(ValueError):
            if cost <= (best := from_the_start(mdp, solve(mdp).values)) + accuracy * abs(best):
                return
            words += f": it has {in_units(mdp, cost)}, and the best has {in_units(mdp, best)}"
    yield f"{words}."


def _brief(problem: Problem, equilibrium: Equilibrium) -> str:
    shown = [f"{x:.5g}" for x in equilibrium.theta[:4]] + ["…"] * (problem.dimension > 4)
    words = "a table" if problem.tabular else f"θ = ({', '.join(shown)})"
    words += " on a boundary" * equilibrium.sliding + "," * (not problem.tabular)
    words += f" whose greedy policy is {'optimal' if equilibrium.optimal else 'not optimal'}"
    if equilibrium.cost is None:
        return words
    return f"{words}, with {in_units(problem.mdp, equilibrium.cost)} from the start"
