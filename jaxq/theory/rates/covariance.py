"""Asymptotic covariances, and the scalar gains that keep them finite and make them least."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike

from jaxq.core.matrices import is_hurwitz
from jaxq.core.warn import warn
from jaxq.sa.learner import Learner
from jaxq.theory.averages.coverage import PartlyCovered
from jaxq.theory.averages.point import Point
from jaxq.theory.averages.problem import Problem
from jaxq.theory.rates.linearization import Linearization, optimal
from jaxq.theory.rates.lyapunov import triangular_lyapunov
from jaxq.theory.rates.noise import noise_at
from jaxq.theory.roots.equilibria import check_basis, is_kinked, is_sliding, point_at


class Gains(NamedTuple):
    """What `scalar_gains` returns, about the gain g of a step size g/n.

    Attributes:
        least: the asymptotic covariance is finite for any g above this.
        best: the g for which that covariance has the smallest trace.
        trace: that smallest trace.
    """

    least: float
    best: float
    trace: float


def noise_covariance(learner: Learner, theta: ArrayLike | None = None) -> np.ndarray:
    """The covariance Σ_Δ of the noise in the updates, with their correlation over time: [d, d].

    With fₖ the update direction at step k and θ held fixed, Σ_Δ = Σₖ Cov(f₀, fₖ) over all lags k
    (Meyn 2023, section 2.2). Poisson's equation gives the sum exactly. The default θ is the
    learner's equilibrium.
    """
    return noise_at(point_at(Problem(learner), theta))


def optimal_covariance(learner: Learner, theta: ArrayLike | None = None) -> np.ndarray:
    """The least asymptotic covariance, lim n·Cov θₙ, that any step size or matrix gain can give.

    It is A⁻¹Σ_ΔA⁻ᵀ, [d, d], where A is the `jacobian` and Σ_Δ the `noise_covariance` (Meyn 2023,
    section 2.2). Zap and Polyak–Ruppert averaging attain it. The default θ is the learner's
    equilibrium. Entries of θ that training never moves have a covariance of 0.
    """
    point = _smooth_point(learner, theta)
    return _symmetric(point.span.expand(optimal(point, noise_at(point))))


def covariance(
    learner: Learner, theta: ArrayLike | None = None, *, averaged: bool = False
) -> np.ndarray:
    """The asymptotic covariance of θ under the learner's own rule and step size, [d, d].

    For a step size αₙ ~ g·n^−ρ it is Σ = lim n^ρ·Cov θₙ. Let A be the `jacobian`, Σ_Δ the
    `noise_covariance` and G the rule's matrix gain. Let F = gGA, plus ½I if ρ = 1. Then Σ solves
    FΣ + ΣFᵀ + g²GΣ_ΔGᵀ = 0.

    If noise drives θ in a direction that decays too slowly, or is unstable, the entries that it
    moves have rows and columns of +inf. For a constant step size, Σ is the steady covariance to
    first order in g.

    It needs a step size with a known asymptote, and an ε that settles above 0 or is constant. Where
    actions tie at θ*, the limit is not normal, and Σ is that of one adjoining region. Any other
    kink in f gets a warning, and so does the running mean of `Relative` under a Gibbs policy. It
    does not cover:
    - Zap Zero's printed form, its clocked form unless α ends as g/n, or its `regularization`;
    - `Watkins` where counting visits would move the root, as it can under `Residual`.

    Args:
        theta: an equilibrium. The default is the learner's own, if it has just one that is stable.
        averaged: give lim n·Cov of the Polyak–Ruppert average instead.
    """
    point = _smooth_point(learner, theta)
    finite, infinite = Linearization(point).covariance(averaged=averaged)
    result = _symmetric(point.span.expand(finite))
    if infinite is not None:
        growth = np.diag(point.span.expand(infinite))
        unbounded = growth > 1e-14 * growth.max()
        result[unbounded, :] = result[:, unbounded] = np.inf
    return result


def scalar_gains(learner: Learner, theta: ArrayLike | None = None) -> Gains:
    """The least and the best gain g for a step size g/n, under the learner's rule.

    The error falls as 1/√n only if every eigenvalue of gGA has a real part below −½, where A is the
    `jacobian` at the equilibrium and G is the rule's matrix gain. `RobbinsMonro` has no matrix
    gain, and with `Watkins` n counts the visits to a pair. If there is no noise, `best` is twice
    `least`.
    """
    point = _smooth_point(learner, theta)
    linearization = Linearization(point)
    if linearization.rule.damped:
        raise PartlyCovered(linearization.rule.damped)
    linearization.power = 1.0
    if not is_hurwitz(linearization.eigenvalues) or linearization.unstable_loop:
        raise ValueError(
            "This equilibrium is not stable under the learner's rule, so no scalar gain will do. "
            "See jaxq.theory.diagnose(learner)."
        )
    least = -0.5 / float(linearization.eigenvalues[0].real)
    t, z = linearization.schur
    half = np.eye(len(t)) / 2
    noise = z.T @ linearization.noise @ z
    pull = z.T @ linearization.driving(1.0) @ z - noise if point.problem.needs.mean else 0
    if not (noise + pull).any():
        return Gains(least, 2 * least, 0.0)

    def trace(ratio: float) -> float:
        gain = ratio * least
        return gain**2 * float(np.trace(triangular_lyapunov(gain * t + half, noise + pull / gain)))

    # Past twice the least gain, the variance of every mode of a normal matrix grows; far from
    # normal, the best gain can be larger.
    found = scipy.optimize.minimize_scalar(
        lambda excess: trace(1 + np.exp(excess)), bounds=(-16, 8), options={"xatol": 1e-6}
    )
    return Gains(least, least * float(1 + np.exp(found.x)), float(found.fun))


def _smooth_point(learner: Learner, theta: ArrayLike | None) -> Point:
    problem = Problem(learner)
    check_basis(problem)
    if problem.smooth and problem.needs.mean:
        warn(
            "The target's running mean lags behind a policy that changes smoothly with θ. This "
            "covariance leaves out that lag, and is only approximate. Fix the mean with nu=, or "
            "check with empirical_covariance."
        )
    point = point_at(problem, theta)
    if is_sliding(point):
        raise ValueError(
            "This θ lies on a boundary where the greedy action changes and the mean flow jumps, "
            "so it has no Jacobian and no asymptotic covariance. A Gibbs policy smooths the "
            "jump."
        )
    if point.span.rotation is not None:
        raise ValueError(
            f"The Jacobian is singular: the updates move θ in only {point.span.rank} of "
            f"{problem.dimension} directions here, so θ has no definite covariance. "
            "jaxq.theory.diagnose(learner) gives the accuracy of Q."
        )
    if not problem.holds_greedy and is_kinked(point):
        warn(
            f"{problem.outcomes.name}'s temporal difference has a kink at this θ, so the error "
            "does not tend to a normal distribution, and this covariance is only approximate. "
            "Check it with empirical_covariance."
        )
    return point


def _symmetric(matrix: np.ndarray) -> np.ndarray:
    return (matrix + matrix.T) / 2
