"""How much exploration a learner can bear: what the theorem grants, and what the Jacobian says."""

from __future__ import annotations

import math

import numpy as np
import scipy
from numpy.typing import ArrayLike

from jaxq.core import checks
from jaxq.core.types import Floats
from jaxq.sa.learner import Learner
from jaxq.theory.averages.point import Point
from jaxq.theory.averages.problem import Problem
from jaxq.theory.roots.equilibria import check_basis, describe_all, is_sliding, point_at
from jaxq.theory.roots.newton import root_from
from jaxq.theory.roots.search import find_roots, represents_every_q

_GRID = np.concatenate([np.geomspace(1e-6, 0.02, 9, endpoint=False), np.linspace(0.02, 1, 50)])


def epsilon_bound(discount: ArrayLike) -> Floats:
    """The exploration rate ε below which linear Q-learning is proved to stay bounded.

    It is ε_γ = (1−γ)²/((1−γ)² + γ²), for a number or an array of discounts. The proof is for the
    policy `TamedGibbs` with a large `kappa` (Meyn 2023, section 6.2).
    """
    gamma = _in_unit_interval("discount", discount)
    return ((1 - gamma) ** 2 / ((1 - gamma) ** 2 + gamma**2))[()]


def largest_eigenvalue(
    learner: Learner, epsilon: ArrayLike | None = None, *, theta: ArrayLike | None = None
) -> Floats:
    """The largest real part among the eigenvalues of the `jacobian` at the equilibrium.

    The equilibrium attracts nearby θ if this is negative, and repels some if it is positive.

    Args:
        epsilon: a number or an array of values to use in place of the learner's ε. An `Oblivious`
            policy is read as ε-greedy at ε = 1.
        theta: where to take the Jacobian. By default it follows the first of `equilibria` as ε
            changes, and stays at the last θ if that solution vanishes.
    """
    problem = Problem(learner)
    if epsilon is None and np.isnan(problem.epsilon):
        point = point_at(problem, theta)
        return point.spectrum(point.jacobian)[0].real
    epsilons = _in_unit_interval("epsilon", problem.epsilon if epsilon is None else epsilon)
    branch, largest = _Branch.of(problem, theta), np.zeros(epsilons.size)
    for index in np.argsort(np.abs(epsilons - problem.epsilon), axis=None):
        largest[index] = branch.eigenvalues(epsilons.flat[index])[0].real
    return largest.reshape(epsilons.shape)[()]


def critical_epsilon(learner: Learner, *, theta: ArrayLike | None = None) -> float:
    """The least exploration rate ε at which the learner's equilibrium stops being stable.

    That is where `largest_eigenvalue` reaches 0. The answer is inf if that never happens, and 0 if
    the equilibrium is already unstable at ε = 10⁻⁶. It scans 59 values of ε and then bisects.
    `theta` is as in `largest_eigenvalue`.
    """
    return _Branch.of(Problem(learner), theta).critical()


def critical_epsilon_near(root: Point) -> float:
    return _Branch(root.problem, root.theta, moves=not _is_fixed(root.problem)).critical()


class _Branch:
    """One equilibrium, followed as ε changes."""

    def __init__(self, problem: Problem, theta: np.ndarray, *, moves: bool) -> None:
        self.problem, self.moves, self.known = problem, moves, {problem.epsilon: theta}

    @classmethod
    def of(cls, problem: Problem, theta: ArrayLike | None) -> _Branch:
        problem.learner.policy.with_epsilon(1.0)  # refused, if it has no ε
        if theta is not None:
            return cls(problem, problem.vector(theta), moves=False)
        check_basis(problem)
        for epsilon in (problem.epsilon, 0.1, 0.01):
            changed = problem.with_epsilon(epsilon)
            search = find_roots(changed)
            found = search.roots if len(search.roots) == 1 else describe_all(search)[0]
            if found and epsilon > 0:
                return cls(changed, found[0].theta, moves=not _is_fixed(changed))
        raise ValueError("No equilibrium was found, so say where to take the Jacobian: theta=.")

    def eigenvalues(self, epsilon: float) -> np.ndarray:
        problem = self.problem.with_epsilon(epsilon)
        theta = self.known[min(self.known, key=lambda other: abs(other - epsilon))]
        root = root_from(problem, theta) if self.moves else None
        if root is not None and not is_sliding(root):
            self.known[epsilon] = theta = root.theta
        point = Point(problem, theta)
        return point.spectrum(point.jacobian)

    def critical(self) -> float:
        def excess(epsilon: float) -> float:
            eigenvalues = self.eigenvalues(epsilon)
            return eigenvalues[0].real - 1e-13 * np.abs(eigenvalues).max()

        problem = self.problem
        if problem.is_contraction:
            return math.inf
        for epsilon in _GRID[problem.epsilon > _GRID][::-1] if self.moves else ():
            self.eigenvalues(epsilon)  # carry the equilibrium down to where the scan starts
        for index, epsilon in enumerate(_GRID):
            if excess(epsilon) > 0:
                return scipy.optimize.brentq(excess, _GRID[index - 1], epsilon) if index else 0.0
        return math.inf


def _in_unit_interval(name: str, value: ArrayLike) -> Floats:
    array = checks.finite_array(name, value)
    if ((array < 0) | (array > 1)).any():
        raise ValueError(f"{name} must be in [0, 1], not {value!r}.")
    return array


def _is_fixed(problem: Problem) -> bool:
    """Whether the equilibrium is the same at every ε."""
    return (
        problem.has_one_root or (problem.holds_greedy and not problem.needs.follows_policy)
    ) and represents_every_q(problem.with_epsilon(0.5))
