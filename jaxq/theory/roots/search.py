"""Find the roots of f̄: all of them where that is feasible, and otherwise from many starts."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxq import mdps
from jaxq.core.matrices import dense
from jaxq.theory.averages.point import Point
from jaxq.theory.averages.problem import Problem
from jaxq.theory.averages.span import Span
from jaxq.theory.roots.newton import DEAD_ENDS, balance, policy_iteration, root_from
from jaxq.theory.roots.paths import Stalled, destination, is_quick_to_follow, softened
from jaxq.theory.roots.regions import Continuum, enumerate_regions, is_greedy, solve_region, ties

MAX_BOUNDARIES = 24


class Search(NamedTuple):
    """The distinct roots found, whether no other exists, and in words how they were found."""

    roots: list[Point]
    complete: bool
    method: str


def widest(problem: Problem) -> Point:
    """The start under a policy that tries every action which the learner ever might."""
    return Point(problem, problem.start, problem.normalized(np.ones(len(problem.pairs))))


def singular_basis(problem: Problem) -> str | None:
    """Why linear features do not determine θ, or None if they do."""
    if problem.tabular or problem.eta or not problem.linear:
        return None
    span = widest(problem).span
    unused = int((abs(problem.features).sum(0) == 0).sum())
    if span.rotation is None and not unused:
        return None
    return (
        f"The basis is singular: its {len(span.entries) + unused} features have rank {span.rank} "
        "over the pairs that training visits, so many θ give the same Q there. Drop feature "
        f"{_redundant_feature(problem, span)}, which adds nothing to the others, and ask again."
    )


def _redundant_feature(problem: Problem, span: Span) -> int:
    if span.rotation is None:
        return int(np.argmin(abs(problem.features).sum(0)))
    return int(span.entries[np.argmin((span.rotation**2).sum(1))])


def always_explores(problem: Problem) -> bool:
    """Whether the pairs that are visited are known to be the same at every θ."""
    if problem.oblivious or (problem.smooth and not problem.epsilon > 0):
        return problem.oblivious
    chances = (problem.responses > 0) @ np.ones(len(problem.pairs))
    return bool((chances == problem.mdp.allowed.sum(1)[problem.states]).all())


def represents_every_q(problem: Problem) -> bool:
    """Whether f̄ = 0 is the Bellman equation itself on the visited pairs, whatever their law."""
    if problem.eta or problem.needs.along or not (problem.linear and always_explores(problem)):
        return False
    point = widest(problem)
    in_visited_states = point.chain.law[problem.states] > 0
    return problem.tabular or point.span.rank == in_visited_states.sum() * problem.target.estimates


def find_roots(problem: Problem, starts: int | None = None, seed: int = 0) -> Search:
    anywhere = widest(problem)
    states = np.flatnonzero(anywhere.chain.law)
    with contextlib.suppress(*DEAD_ENDS):
        if problem.linear and problem.is_affine and problem.oblivious and problem.discount < 1:
            theta = solve_region(problem, anywhere.greedy).theta
            return Search([Point(problem, theta)], True, "f̄ is affine, so it has one root.")
        if problem.has_one_root and represents_every_q(problem):
            if problem.holds_greedy:
                root = policy_iteration(problem, _optimum(problem)[0])
            else:
                root = root_from(problem, next(_starts(problem, seed)))
            if root:
                reason = "Every Q can be represented, so it is the Bellman equation itself."
                return Search([_plain(root)], True, reason)
    if problem.regional and (regions := enumerate_regions(problem, states)) is not None:
        return _solve_every_region(problem, regions)
    count = _affordable_starts(problem) if starts is None else starts
    found = [root_from(problem, theta) for theta in itertools.islice(_starts(problem, seed), count)]
    found += [] if any(found) else [_where_the_flow_ends(problem)]
    method = f"A search from {count} start{'s' * (count > 1)}; there may be other solutions."
    return Search(_distinct(found), False, method)


def _solve_every_region(problem: Problem, regions: list[np.ndarray]) -> Search:
    solved, isolated = [], always_explores(problem)
    for greedy in regions:
        try:
            point = solve_region(problem, greedy)
        except DEAD_ENDS as error:
            isolated &= not isinstance(error, Continuum)
            continue
        solved.append(_Region(greedy, point.theta, ties(point), is_greedy(point)))
    found: list[Point | None] = [Point(problem, r.theta, r.greedy) for r in solved if r.holds_root]
    method = f"It was solved with each of the {len(regions):,} policies taken as the greedy one."
    if not problem.oblivious:
        last_resort = [] if found else [_where_the_flow_ends(problem)]
        found += [*_boundary_roots(problem, solved), *last_resort]
        method += " Their boundaries were searched, which can miss a solution there."
    if not isolated:
        method += " In some, the equation does not fix θ, so there may be a continuum of solutions."
    return Search(_distinct(found), isolated, method)


class _Region(NamedTuple):
    greedy: np.ndarray
    theta: np.ndarray
    ties: np.ndarray
    holds_root: bool


def _boundary_roots(problem: Problem, regions: list[_Region]) -> Iterator[Point | None]:
    """Try between neighbours that both push across their boundary or both pull away from it.

    Then follow policy iteration from the nearest misses, whose cycles surround the corners.
    """
    matters = widest(problem).chain.law > 0
    edges: dict[tuple[int, bytes], list[tuple[_Region, bool, int]]] = {}
    misses = []
    for region in regions:
        wrong = matters & (problem.average(region.greedy, 1.0 * ~region.ties) > 0)
        misses.append(int(wrong.sum()))
        for state in np.flatnonzero(matters).tolist():
            others = region.greedy[problem.states != state].tobytes()
            entry = (region, bool(wrong[state]), misses[-1] - int(wrong[state]))
            edges.setdefault((state, others), []).append(entry)
    candidates = [
        (one[2] + other[2], (one[0].greedy + other[0].greedy) / 2)
        for neighbours in edges.values()
        for one, other in itertools.combinations(neighbours, 2)
        if one[1] == other[1]
    ]
    for _, greedy in sorted(candidates, key=lambda candidate: candidate[0])[:MAX_BOUNDARIES]:
        with contextlib.suppress(*DEAD_ENDS):
            yield balance(problem, greedy, rounds=1)
    for index in np.argsort(misses, kind="stable")[:8]:
        with contextlib.suppress(*DEAD_ENDS):
            yield policy_iteration(problem, regions[index].greedy)


def _where_the_flow_ends(problem: Problem) -> Point | None:
    """The last resort: it is slow, but finds a stable corner where many actions tie."""
    if (
        not problem.linear
        or (problem.oblivious and problem.regional)
        or not is_quick_to_follow(problem)
    ):
        return None
    with contextlib.suppress(*DEAD_ENDS, Stalled):
        end = destination(problem, [widest(problem)])
        if np.isfinite(end).all():
            if not problem.regional:
                return root_from(problem, end)
            greedy = softened(problem, end).greedy
            return balance(problem, problem.normalized(greedy * (greedy > 1e-4)))
    return None


def _affordable_starts(problem: Problem) -> int:
    size = max(problem.dimension, problem.mdp.num_states, (problem.mdp.time_limit or 0) // 4)
    return int(np.clip((24 if problem.linear else 4) / (1 + (size / 150) ** 2), 1, None))


def _starts(problem: Problem, seed: int) -> Iterator[np.ndarray]:
    """The root nearest the optimum, θ₀, and then roots under random policies and random θ."""
    if not problem.linear:
        yield problem.start
        for index in itertools.count(seed + 1):
            yield np.asarray(problem.learner.q.init(jax.random.key(index)), np.float64)
    greedy, best = _optimum(problem)
    if not problem.holds_greedy:
        best = np.tile(np.where(np.isfinite(best), best, 0), problem.target.estimates)
        yield best if problem.tabular else np.linalg.lstsq(dense(problem.gradients.each), best)[0]
    with contextlib.suppress(*DEAD_ENDS):
        yield solve_region(problem, greedy).theta
    yield problem.start
    rng, span = np.random.default_rng(seed), widest(problem).span
    lengths = np.abs(dense(span.columns(problem.gradients.each))).max(0) + problem.eta
    horizon = 1 / max(1 - problem.discount, 1e-3)
    while True:
        size = problem.cost_scale * horizon ** rng.uniform(-0.5, 1.2)
        theta = problem.start + span.lift(size * rng.normal(size=span.rank) / lengths)
        yield theta
        with contextlib.suppress(*DEAD_ENDS):
            greedy = problem.gaps(rng.random(len(problem.pairs))) <= 0
            yield solve_region(problem, problem.normalized(greedy)).theta


def _optimum(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """The optimal policy's weights and its Q, both [N]."""
    try:
        found = (mdps.solve_average_cost if problem.seeks_average else mdps.solve)(problem.mdp)
    except ValueError:  # no policy is optimal, and any will do as a start
        return widest(problem).greedy, np.zeros(len(problem.pairs))
    return 1.0 * (problem.actions == found.policy[problem.states]), problem.by_pair(found.q_values)


def _plain(root: Point) -> Point:
    """The root under the learner's own policy, with actions that tie up to rounding made to tie."""
    problem = root.problem
    greedy = None if problem.smooth else problem.normalized(ties(root))
    return Point(problem, root.theta, greedy)


def _distinct(found: list[Point | None]) -> list[Point]:
    roots: list[Point] = []
    for root in filter(None, found):
        apart = (np.abs(root.entries - kept.entries)[root.usage > 0].max() for kept in roots)
        if all(distance > 1e-6 * root.scale for distance in apart):
            roots.append(root)
    return roots
