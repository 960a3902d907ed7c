"""Greedy regions: the cones of θ that share an arg min. Over each, linear Q makes f̄ affine."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable

import numpy as np
import scipy

from jaxq.core.matrices import dense
from jaxq.theory.averages.point import Point
from jaxq.theory.averages.problem import Problem
from jaxq.theory.averages.span import Singular

Selection = tuple[np.ndarray, ...]

MAX_REGIONS = 4096
MAX_PROGRAMS = 3000  # linear programs spent on telling which regions are empty
TIE = 1e-9  # values of Q closer than this share of their size count as equal


class Continuum(Singular):
    """A region's equation has infinitely many solutions."""


def solve_region(problem: Problem, greedy: np.ndarray) -> Point:
    """The root of f̄ with the arg min held at `greedy` [N], which may lie outside that region."""
    start = Point(problem, problem.start, greedy).unweighted()
    solver, right = start.solver(start.matrix), start.span.columns(start.mean_flow)
    if solver.singular and solver.is_consistent(right):
        raise Continuum("The equilibria are not isolated.")
    return Point(problem, start.theta - start.span.lift(solver(right)), greedy)


def ties(point: Point) -> np.ndarray:
    """Which pairs are greedy, up to rounding: bool [N]."""
    return point.problem.gaps(point.q_values) <= TIE * point.scale


def is_greedy(point: Point) -> bool:
    """Whether the arg min that the point was given is that of its Q, in the states that recur."""
    recurs = point.chain.law[point.problem.states] > 0
    return not (recurs & (point.greedy > 0) & ~ties(point)).any()


def choices(problem: Problem, states: np.ndarray) -> list[list[np.ndarray]]:
    """For each of these states, its pairs in groups with the same features, which always tie."""
    features, found = dense(problem.features), []
    for state in states:
        groups: dict[bytes, list[int]] = {}
        for pair in np.flatnonzero(problem.states == state):
            groups.setdefault((features[pair] + 0.0).tobytes(), []).append(int(pair))
        found.append([np.array(group) for group in groups.values()])
    return found


def enumerate_regions(problem: Problem, states: np.ndarray) -> list[np.ndarray] | None:
    """Greedy weights [N] for every region that may not be empty; None if there are too many.

    Only the arg min in `states` matters.
    """
    if problem.dimension > 200 or len(states) > 200:
        return None
    options = choices(problem, states)
    selections: Iterable[Selection]
    if math.prod(map(len, options)) * _effort(problem) <= MAX_REGIONS:
        selections = itertools.product(*options)
    elif _programs_needed(options, problem.dimension) * _effort(problem) <= MAX_PROGRAMS:
        selections = _nonempty(dense(problem.features), options)
    else:
        return None
    elsewhere = ~np.isin(problem.states, states)
    return [
        problem.normalized(elsewhere | np.isin(problem.pairs, np.concatenate(selection)))
        for selection in selections
    ]


def deterministic_policies(
    problem: Problem, states: np.ndarray, *, greedy: bool
) -> np.ndarray | None:
    """Each policy's pair in these states, [policies, states]; None if there are too many.

    Pairs with the same features count as one. If `greedy`, the policies that are greedy for no θ
    are left out, where that is quick.
    """
    if problem.dimension > 200 or len(states) > 200:
        return None
    options = choices(problem, states)
    selections: Iterable[Selection]
    if greedy and _programs_needed(options, problem.dimension) * _effort(problem) <= MAX_PROGRAMS:
        selections = _nonempty(dense(problem.features), options)
    elif math.prod(map(len, options)) * _effort(problem) <= MAX_REGIONS:
        selections = itertools.product(*options)
    else:
        return None
    return np.array([[group[0] for group in selection] for selection in selections], np.intp)


def _effort(problem: Problem) -> float:
    """The cost of one region, in units of a small model's."""
    if problem.oblivious:
        return 1 + (problem.dimension / 60) ** 2
    return 1 + (problem.dimension / 60) ** 2 + min(problem.mdp.time_limit or 0, 10**5) / 100


def _programs_needed(options: list[list[np.ndarray]], dimension: int) -> int:
    """A bound, since H planes through 0 cut ℝᵈ into at most 2·Σ C(H − 1, k < d) cones."""
    planes, total = 0, 0
    for groups in options:
        cones = 2 * sum(math.comb(max(planes - 1, 0), k) for k in range(dimension))
        total += cones * (len(groups) - 1)
        planes += math.comb(len(groups), 2)
    return total


def _nonempty(features: np.ndarray, options: list[list[np.ndarray]]) -> list[Selection]:
    """Grow the regions state by state, each with a point inside it that spares one program."""
    dimension = features.shape[1]
    features = features / np.maximum(np.abs(features).max(0), 1e-300)
    regions: list[tuple[Selection, np.ndarray, np.ndarray]] = [
        ((), np.zeros((0, dimension)), np.zeros(dimension))
    ]
    for groups in options:
        rows, grown = features[[group[0] for group in groups]], []
        for index, group in enumerate(groups):
            walls = np.delete(rows, index, axis=0) - rows[index]
            walls /= np.linalg.norm(walls, axis=1, keepdims=True)
            for selection, earlier, inside in regions:
                every = np.concatenate([earlier, walls])
                point = inside if (walls @ inside > 1e-9).all() else _interior_point(every)
                if point is not None:
                    grown.append(((*selection, group), every, point))
        regions = grown
    return [selection for selection, _, _ in regions]


def _interior_point(walls: np.ndarray) -> np.ndarray | None:
    """A θ with walls·θ > 0, or None. The dual of the least such θ is a fit with weights ≥ 0."""
    system = np.vstack([walls.T, np.ones(len(walls))])
    wanted = np.eye(len(system))[-1]
    weights, distance = scipy.optimize.nnls(system, wanted, maxiter=100 * len(walls))
    return weights @ walls / distance if distance > 1e-10 else None
