"""A model in differences of values, so that a large value hides no small cost beside it."""

from __future__ import annotations

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxq.mdps.graphs import mixer, repeatable, rows_of

EPSILON = np.finfo(float).eps
OVERFLOW = "The values overflow float64. Scale the costs down."


class Values(NamedTuple):
    """Numbers held as high + low, in twice float64's digits, so that differences keep theirs."""

    high: np.ndarray
    low: np.ndarray

    @staticmethod
    def of(numbers: np.ndarray) -> Values:
        return Values(numbers, np.zeros_like(numbers))

    def plus(self, change: np.ndarray) -> Values:
        low = self.low + change
        high = self.high + low
        taken = high - self.high
        return Values(high, (self.high - (high - taken)) + (low - taken))


def fair(means: np.ndarray, stakes: np.ndarray, blur: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The means and the stakes, both made 0 where gains and losses cancel up to rounding.

    `blur` is how far each mean moves if every probability is off in the last bit of 1.
    """
    is_fair = abs(means) <= np.minimum(8 * blur, 1e-9 * stakes)
    return np.where(is_fair, 0, means), np.where(is_fair, 0, stakes)


@dataclasses.dataclass(frozen=True)
class DifferenceProblem:
    """min over a of costs − leaks·V(s) + Σ moves·(V(s′) − V(s)) = 0. A chain has one action.

    Attributes:
        moves: the discounted chance of going to each other state, `[S·A, S]`.
        leaks: the chance of stopping, by the discount or a terminal outcome, `[S, A]`.
        costs, stakes: E[cost] and E|cost|, `[S, A]`.
    """

    moves: sparse.csr_array
    leaks: np.ndarray
    costs: np.ndarray
    stakes: np.ndarray
    allowed: np.ndarray

    @functools.cached_property
    def outflow(self) -> np.ndarray:
        """The chance of not staying put: a sum, where 1 − P(s, s) would cancel."""
        return self.leaks + self.total(self.moves.data)

    @functools.cached_property
    def rounding(self) -> np.ndarray:
        """The share of a pair's terms that summing them may lose."""
        return EPSILON * (6 + 2 * np.sqrt(np.diff(self.moves.indptr))).reshape(self.costs.shape)

    @functools.cached_property
    def _sources(self) -> np.ndarray:
        """The state that each move leaves."""
        return rows_of(self.moves) // self.costs.shape[1]

    def total(self, terms: np.ndarray) -> np.ndarray:
        """From a number for each move to their sum for each pair."""
        # reduceat sums by halves. In turn, a wide row's equal terms would all round one way.
        totals, filled = np.zeros(self.costs.size), np.diff(self.moves.indptr) > 0
        totals[filled] = np.add.reduceat(terms, self.moves.indptr[:-1][filled])
        return totals.reshape(self.costs.shape)

    def both_ends(self, sizes: np.ndarray) -> np.ndarray:
        """Σ moves·(sizes(s) + sizes(s′))."""
        following = (self.moves @ sizes).reshape(self.costs.shape)
        return self.outflow * sizes[:, None] + following

    def advantages(self, values: Values, costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Q − V for each pair, and how much of that may be rounding."""
        (high, low), here, there = values, self._sources, self.moves.indices
        flows = self.moves.data * ((high[there] - high[here]) + (low[there] - low[here]))
        leaked = self.leaks * high[:, None]
        terms = abs(costs), abs(leaked), self.total(abs(flows)), self.both_ends(EPSILON * abs(high))
        slack = np.sum([self.rounding * term for term in terms], 0) + np.finfo(float).tiny
        return costs - leaked + self.total(flows), slack

    def free_loops(self) -> np.ndarray:
        """The pairs that some policy can repeat for ever, with no cost and no end."""
        return repeatable(self.moves, self.allowed & (self.costs == 0) & (self.leaks == 0))

    def weights_of(self, policy: np.ndarray) -> np.ndarray:
        return policy[:, None] == np.arange(self.costs.shape[1])

    def under(self, weights: np.ndarray) -> DifferenceProblem:
        """The chain of a policy with these `[S, A]` probabilities."""
        leaks, costs, stakes = (
            (weights * x).sum(-1, keepdims=True) for x in (self.leaks, self.costs, self.stakes)
        )
        if weights.dtype != bool:
            costs, stakes = fair(costs, stakes, EPSILON * stakes)
        return DifferenceProblem(
            mixer(weights) @ self.moves, leaks, costs, stakes, np.ones_like(costs, bool)
        )

    def stopped_at(self, states: np.ndarray) -> DifferenceProblem:
        """The chain in which these states pay their cost and end."""
        moves = sparse.csr_array(sparse.diags_array(1.0 * ~states) @ self.moves)
        moves.eliminate_zeros()
        leaks = np.where(states[:, None], 1.0, self.leaks)
        return dataclasses.replace(self, moves=moves, leaks=leaks)

    def discounted(self, discount: float) -> DifferenceProblem:
        leaks = (1 - discount) + discount * self.leaks
        return dataclasses.replace(self, moves=discount * self.moves, leaks=leaks)

    def within(self, pairs: np.ndarray) -> tuple[DifferenceProblem, np.ndarray]:
        """The problem with only these pairs, which lead nowhere else, and which states it has."""
        states = np.asarray(pairs.any(axis=-1))
        moves = self.moves[np.flatnonzero(np.repeat(states, pairs.shape[1]))][:, states]
        by_pair = (x[states] for x in (self.leaks, self.costs, self.stakes, pairs))
        return DifferenceProblem(moves, *by_pair), states
