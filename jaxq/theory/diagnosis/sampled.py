"""A diagnosis from samples, for a learner whose f cannot be averaged exactly."""

from __future__ import annotations

import jax
import numpy as np

from jaxq.core.remedies import Use
from jaxq.qlearning.learner import QLearner
from jaxq.sa.learner import Learner, abstract_key
from jaxq.theory.diagnosis.report import Diagnosis
from jaxq.theory.roots.equilibria import Equilibria
from jaxq.theory.sampling.frozen import Estimates, estimate

_MOST_PARAMETERS = 64  # past which the search for a root takes minutes
_SURE = 4  # standard errors


def diagnose_by_sampling(learner: Learner, accuracy: float, uncovered: str) -> Diagnosis:
    report = Diagnosis(Equilibria((), False, "They were not listed.", ()), accuracy)
    report.notes.append(f"The exact theory does not cover {uncovered}, so no figure here is exact.")
    report.summary = "Unknown: no equilibrium was found by sampling."
    if (size := jax.eval_shape(learner.init, abstract_key()).theta.size) > _MOST_PARAMETERS:
        report.notes.append(f"None is sought past {_MOST_PARAMETERS} parameters, and θ has {size}.")
    else:
        try:
            _judge(learner, estimate(learner), report)
            return report
        except ValueError as error:
            report.notes.append(str(error))
    report.advice.append("Look at a θ of your choice with jaxq.theory.estimate(learner, theta).")
    report.advice.append("If runs diverge, lower the step size first.")
    return report


def _judge(learner: Learner, found: Estimates, report: Diagnosis) -> None:
    shown = [f"{x:.5g} ± {error:.2g}" for x, error in zip(*found.theta, strict=True)]
    largest, error = map(float, found.largest_eigenvalue)
    trace = np.trace(found.optimal_covariance.value)
    report.local += [
        f"From {found.samples:,} samples, an equilibrium is estimated at θ = "
        f"({', '.join(shown[:4] + ['…'] * (len(shown) > 4))}).",
        f"There the largest real part of A's eigenvalues is {largest:.3g} ± {error:.2g}, and the "
        f"trace of the optimal covariance is about {trace:.2g}.",
    ]
    gain = learner.rule.limiting_gain()
    if isinstance(learner, QLearner) and not _is_jacobian(learner):
        report.summary = "Unknown: A leaves out how the policy, ζ or a memory changes with θ."
    elif gain is None or gain.inner_loop or not (gain.newton or gain.is_plain):
        report.summary = "Unknown under this rule, whose gain cannot be judged from samples."
    elif gain.newton or largest < -_SURE * error:
        report.verdict = "locally stable"
        report.summary = "Locally stable, as estimated from samples."
    elif largest > _SURE * error:
        report.verdict, report.summary = "unstable", "Unstable, as estimated from samples."
        report.advice.append(f"Use {Use(rule='Zap')}, which needs no stable mean flow.")
    else:
        report.summary = "Unknown: the samples cannot tell the slowest mode from 0."


def _is_jacobian(learner: QLearner) -> bool:
    held = not learner.needs.memory or learner.needs.mean  # an oblivious policy's ignores θ
    return "oblivious" in learner.policy.claims and learner.q.traits(None).linear and held
