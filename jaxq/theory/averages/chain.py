"""The Markov chain under a fixed policy: its stationary law, and Poisson's equation."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy

from jaxq.core.matrices import Matrix, dense
from jaxq.core.types import Floats, Indices
from jaxq.mdps.model import labels_of
from jaxq.theory.averages.problem import Problem

MAX_AGES = 100_000
MAX_AGE_ENTRIES = 2**24
_PANEL = 64


class NoStationaryLaw(ValueError):
    """The long run depends on chance, so there is no one mean flow."""


def chain_under(problem: Problem, acting: Floats) -> Chain:
    return (Chain if problem.mdp.time_limit is None else LimitedChain)(problem, acting)


class Chain:
    """The chain under the policy `acting` [N]. An episode that ends restarts from `initial`.

    Under a time limit its state includes the episode's age, so values have an axis of T ages. Here
    T is 1, and anywhere an axis of length 1 stands for all.

    Attributes:
        law: the stationary law, [S].
        ages: the same by age, [S, T, 1].
    """

    def __init__(self, problem: Problem, acting: Floats) -> None:
        self.problem, self.acting = problem, acting
        matrix = transitions(problem, acting)
        key = ("recurrent", (acting > 0).tobytes())
        if key not in problem.cache:
            problem.cache[key] = _recurrent_states(problem, matrix)
        self.recurrent = problem.cache[key]
        self.matrix = matrix[self.recurrent][:, self.recurrent]
        self.law = np.zeros(len(matrix))
        self.law[self.recurrent] = _stationary(self.matrix)
        self.ages = self.law[:, None, None]

    def following(self, moves: Matrix, values: Floats) -> Floats:
        """`moves` [R, N] times the `values` [N, T, m] of the next age."""
        return (moves @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])

    def onward(self, values: Floats, weights: Floats) -> Floats:
        """Σ P(x′ | x, u)·weights(x′, u′)·values(x′, u′) within an episode, [N, T, m]."""
        by_state = self.following(self.problem.membership * weights, values)
        return Chain.following(self, self.problem.continuing, by_state)

    def weighted(self, rows: Floats, pairs: Indices) -> Floats:
        """Σ over ages of the law at `pairs` [R] times `rows` [R, T, m]."""
        return self.acting[pairs, None] * (self.ages[self.problem.states[pairs]] * rows).sum(1)

    def ahead(self, rewards: Floats, keep: Floats) -> Floats:
        """V = rewards + E[keep·V at the next pair], within an episode: [N, T, m]."""
        p, weights = self.problem, self.acting * keep
        moves = dense(p.average(weights, p.continuing))[self.recurrent][:, self.recurrent]
        values = self._solve(moves, p.average(weights, rewards[:, 0]))
        return rewards + (p.continuing @ values)[:, None]

    def poisson(self, rewards: Floats, decay: float = 1.0) -> Floats:
        """V = rewards − a constant + decay·E[V at the next pair], which is 0 at a restart."""
        p, by_state = self.problem, self.problem.average(self.acting, rewards[:, 0])
        mean = self.law @ by_state
        values = self._solve(decay * self.matrix - self.law[self.recurrent], by_state - mean)
        restart = p.mdp.initial @ values
        later = decay * (p.continuing @ (values - restart)) - (1 - decay) * restart
        return rewards - mean + later[:, None]

    def in_chunks(self, function: Callable[..., Floats], *matrices: Matrix) -> Floats:
        """A linear function of the columns [R, 1, m] of some matrices, a few at a time."""
        ages, (rows, width) = self.ages.shape[1], matrices[0].shape
        size = max(1, (2**22 if ages > 1 else 2**25) // (rows * ages))
        cuts = [slice(start, start + size) for start in range(0, width, size)]
        return np.hstack([function(*(dense(x[:, cut])[:, None] for x in matrices)) for cut in cuts])

    def _solve(self, moves: Floats, rewards: Floats) -> Floats:
        values = np.zeros(rewards.shape)
        values[self.recurrent] = np.linalg.solve(
            np.eye(len(moves)) - moves, rewards[self.recurrent]
        )
        return values


class LimitedChain(Chain):
    """Under a time limit each restart is a renewal, so the law is that of one episode."""

    def __init__(self, problem: Problem, acting: Floats) -> None:
        self.problem, self.acting, limit = problem, acting, int(problem.mdp.time_limit or 0)
        forward, ages = problem.average(acting, problem.continuing).T, [problem.mdp.initial]
        most = min(MAX_AGES, MAX_AGE_ENTRIES // problem.mdp.num_states)
        while len(ages) < limit and ages[-1].sum() > 1e-30:
            if len(ages) == most:
                raise ValueError(
                    f"The time limit of {limit:,} steps is too long for the exact theory, which "
                    f"follows this model's episodes for up to {most:,}. Build the model without "
                    "it: so rare a restart hardly changes how often each pair is visited."
                )
            ages.append(forward @ ages[-1])
        self.ages = np.array(ages).T[..., None] / np.sum(ages)
        self.law = self.ages.sum((1, 2))

    def following(self, moves: Matrix, values: Floats) -> Floats:
        values = np.broadcast_to(values, (len(values), self.ages.shape[1], values.shape[-1]))
        return super().following(moves, np.concatenate([values[:, 1:], 0 * values[:, :1]], 1))

    def ahead(self, rewards: Floats, keep: Floats | float) -> Floats:
        p = self.problem
        values = np.array(np.moveaxis(rewards + 0 * self.ages[:1], 1, 0), order="C")
        mixing = p.membership * (self.acting * keep)
        for age in range(len(values) - 1, 0, -1):
            values[age - 1] += p.continuing @ (mixing @ values[age])
        return np.moveaxis(values, 0, 1)

    def poisson(self, rewards: Floats, decay: float = 1.0) -> Floats:
        decays, pairs = decay ** np.arange(self.ages.shape[1])[:, None], self.problem.pairs
        centre = self.weighted(decays * rewards, pairs).sum(0) / (decays * self.ages).sum()
        return self.ahead(rewards - centre, decay)


def transitions(problem: Problem, acting: Floats) -> Floats:
    """P(x′ | x) under the policy `acting` [N], restarts included: [S, S]."""
    moves = dense(problem.average(acting, problem.continuing))
    return moves + np.outer(problem.average(acting, problem.ending), problem.mdp.initial)


def _recurrent_states(problem: Problem, matrix: np.ndarray) -> np.ndarray:
    """The one recurrent class that can be reached from `initial`."""
    from jaxq.mdps.graphs import closed_classes

    graph = scipy.sparse.csr_array(matrix > 0)
    classes = closed_classes(graph)
    starts = np.flatnonzero(problem.mdp.initial)
    distances = scipy.sparse.csgraph.dijkstra(graph, indices=starts, min_only=True)
    reached = np.unique(classes[np.isfinite(distances) & (classes >= 0)])
    if len(reached) > 1:
        one, other = (
            labels_of(problem.mdp).state(int(np.argmax(classes == c))) for c in reached[:2]
        )
        raise NoStationaryLaw(
            f"Under the training policy the chain has {len(reached)} recurrent classes: {one} and "
            f"{other} never lead to each other, so what is learned depends on where a run gets "
            "trapped. Explore more, end the episodes or set a time_limit, or give an `initial` "
            "that reaches only one class."
        )
    return np.flatnonzero(classes == reached[0])


def _stationary(matrix: np.ndarray) -> np.ndarray:
    """The law of an irreducible chain, by eliminating one state after another.

    Each pivot is a sum of chances and not a difference, so even a probability of 1e-100 keeps its
    digits. The updates go in panels, which turns most of the work into matrix products.
    """
    p, size = matrix.copy(), len(matrix)
    law = np.ones(size)
    with np.errstate(all="ignore"):
        for start in range(0, size - 1, _PANEL):
            stop = min(start + _PANEL, size - 1)
            for k in range(start, stop):
                p[k, k + 1 :] += p[k, start:k] @ p[start:k, k + 1 :]
                p[k + 1 :, k] += p[k + 1 :, start:k] @ p[start:k, k]
                p[k + 1 :, k] /= p[k, k + 1 :].sum()
            p[stop:, stop:] += p[stop:, start:stop] @ p[start:stop, stop:]
        for k in reversed(range(size - 1)):
            law[k] = law[k + 1 :] @ p[k + 1 :, k]
            if law[k] > 1e100:
                law[k:] /= law[k]
    if not np.isfinite(law).all():
        raise NoStationaryLaw(
            "Under the training policy some states are left so rarely that float64 cannot tell "
            "the chain from one with several recurrent classes. Explore more."
        )
    return law / law.sum()
