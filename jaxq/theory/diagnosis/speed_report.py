"""The part of a diagnosis that says how fast a stable learner is, and what would be faster."""

from __future__ import annotations

import math
import re

import numpy as np

from jaxq.core.remedies import Use
from jaxq.mdps.model import labels_of
from jaxq.qlearning.recipes import make_learner
from jaxq.theory.averages.point import Point
from jaxq.theory.averages.problem import Problem
from jaxq.theory.diagnosis.report import Diagnosis
from jaxq.theory.rates.linearization import Linearization
from jaxq.theory.rates.speed import Speed, estimate_speed, is_too_slow
from jaxq.theory.roots.search import represents_every_q

_LARGE = 600  # past this many parameters, a second eigenvalue problem is not worth its time
_WORTH_ADVICE, _SLOW, _TOO_SLOW = 1e5, 1e7, 1e9  # steps


def report_speed(linearization: Linearization, report: Diagnosis) -> str:
    """Add the figures and the advice, and return the headline's words after the verdict."""
    speed = estimate_speed(linearization, report.accuracy)
    report.steps, report.optimal_steps = speed.steps, speed.least_noise
    report.local += [_slowest_mode(linearization), _counts(speed, report.accuracy)]
    if linearization.rule.newton:
        report.notes.append(
            "The count of steps leaves out the time that the rule needs to learn its matrix gain."
        )
    _step_size(linearization, speed, report)
    if speed.steps > _WORTH_ADVICE:
        _faster(linearization, speed, report)
    return _pace(linearization, speed, report.accuracy)


def _pace(linearization: Linearization, speed: Speed, accuracy: float) -> str:
    goal = f"an error of {100 * accuracy:.3g}% in every Q-value"
    if _is_held_by_noise(linearization, speed):
        return f", but its step size does not fall, so noise keeps it from {goal}."
    is_bound = speed.noise is None or linearization.rule.newton
    needs = f"needs {_steps(speed.steps, 'at least' if is_bound else 'about')} for {goal}."
    if speed.steps <= _SLOW:
        return f", and {needs}"
    if _is_efficient(speed):
        return f", but {needs} No rule needs far fewer, and a good policy can come much sooner."
    return f", but is {'too slow to use' if speed.steps > _TOO_SLOW else 'slow'}: it {needs}"


def _is_held_by_noise(linearization: Linearization, speed: Speed) -> bool:
    return linearization.power == 0 and speed.noise == math.inf


def _is_efficient(speed: Speed) -> bool:
    """Whether the samples set the pace, and not the rule."""
    forgets = speed.transient <= max(10 * speed.first_visit, speed.steps / 10)
    return forgets and speed.steps <= 3 * speed.least_steps


def _slowest_mode(linearization: Linearization) -> str:
    rates = -linearization.eigenvalues.real
    how = "no faster than" if linearization.rule.damped else "as"
    line = f"Near it, an error shrinks {how} exp(−{rates[0]:.3g}·t), where t sums the step sizes."
    if (spread := rates.max() / rates[0]) > 2:
        line += f" That is the slowest mode, and the fastest is {_number(spread)} times as fast."
    return line


def _counts(speed: Speed, accuracy: float) -> str:
    counts = [f"{_steps(speed.transient)} to forget the starting θ"]
    if speed.first_visit > speed.transient:
        counts.append(f"{_steps(speed.first_visit)} to try the rarest pair")
    own, best = _steps(speed.noise or 0), _steps(speed.least_noise)
    if speed.least_noise == 0:
        noise = "There is no noise at the equilibrium."
    elif speed.noise is None or own == best:
        noise = f"Averaging out the noise takes {best}, even under the best matrix gain."
    else:
        noise = f"Averaging out the noise takes {own}, against {best} under the best matrix gain."
    return (
        f"An error of {100 * accuracy:.3g}% of the largest |Q| is ±{speed.tolerance:.3g}. It takes "
        f"{', and '.join(counts)}. {noise}"
    )


def _step_size(linearization: Linearization, speed: Speed, report: Diagnosis) -> None:
    rate = -linearization.eigenvalues[0].real
    if linearization.rule.damped:
        report.slowest_rate = None
        report.notes.append("The rule's regularization slows some modes, by an unknown amount.")
    elif linearization.power == 1 and linearization.gain is not None:
        report.least_gain = 0.5 / rate
        if is_too_slow(linearization):
            report.local.append(
                f"With the gain at {linearization.gain:.4g}, the slowest mode falls only as "
                f"n^−{linearization.gain * rate:.2g}; if noise drives it, the covariance is "
                "infinite."
            )
            report.advice.append(
                f"Raise the gain above {0.5 / rate:.4g}; try {1 / rate:.4g}. That is the g of the "
                "step size g/n."
            )
    elif speed.transient > 10 * max(speed.noise or 0, _WORTH_ADVICE):
        report.advice.append(
            "Raise the gain of the step size, or lower its power: forgetting the starting θ takes "
            "the longest."
        )
    if _is_held_by_noise(linearization, speed):
        report.advice.append("Lower the step size, or let it fall with a PowerLaw.")


def _faster(linearization: Linearization, speed: Speed, report: Diagnosis) -> None:
    point = linearization.point
    if not (linearization.rule.newton or _is_efficient(speed)):
        advice = f"Use {Use(rule='Zap')}, which forgets the starting θ quickly"
        if speed.least_noise and speed.steps > 3 * speed.least_steps:
            advice += f" and has the least noise. It can take as few as {_steps(speed.least_steps)}"
        report.advice.append(f"{advice}.")
        if (factor := _relative_speedup(linearization)) >= 3:
            relative = Use(target="Relative")
            report.advice.append(f"Use {relative}: its slowest mode is {factor:,.0f} times faster.")
    if point.problem.tabular and point.law[point.law > 0].min() * point.span.rank < 1e-2:
        report.advice.append(
            f"Explore more evenly: {rarest(point)}. If you can choose where a run starts, restart "
            "it often, from every state."
        )


def _relative_speedup(linearization: Linearization) -> float:
    point, problem = linearization.point, linearization.point.problem
    if not ("standard" in problem.claims and problem.has_one_root and represents_every_q(problem)):
        return 1.0
    if problem.dimension > _LARGE:
        return _speedup_of_a_large_table(linearization)
    parts = {name: getattr(problem.learner, name) for name in ("q", "policy", "rule")}
    other = Point(
        Problem(make_learner("relative", problem.mdp, **parts)), point.theta, point.greedy
    )
    other.is_martingale = True  # as it is at its own root, which differs by a constant
    return float(Linearization(other).eigenvalues[0].real / linearization.eigenvalues[0].real)


def _speedup_of_a_large_table(linearization: Linearization) -> float:
    """Under 1/visits, the relative target moves the eigenvalue −(1−γ) to −(2−γ) and no other."""
    problem, rates = linearization.point.problem, -linearization.eigenvalues.real
    if not linearization.rule.per_visit or linearization.power != 1 or problem.mdp.episodic:
        return 1.0
    return float(min(rates[1], rates[0] + 1) / rates[0])


def rarest(point: Point) -> str:
    problem, pair = point.problem, np.where(point.law > 0, point.law, np.inf).argmin()
    name = labels_of(problem.mdp).pair(problem.states[pair], problem.actions[pair])
    return f"{name} is tried once in {_number(1 / float(point.law[pair]))} steps"


def _steps(count: float, qualifier: str = "") -> str:
    if count == math.inf:
        return "over 1e18 steps"
    return f"{qualifier} {_number(count)} step{'s' * (_number(count) != '1')}".strip()


def _number(count: float) -> str:
    rounded = float(f"{count:.2g}")
    return f"{rounded:,.0f}" if rounded < 1e6 else re.sub(r"e\+0?", "e", f"{rounded:.1e}")
