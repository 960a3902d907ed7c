"""Bellman's equation as the model states it, against which every answer is checked."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from jaxq.mdps.building.packing import Outcomes, listed
from jaxq.mdps.graphs import rows_of
from jaxq.mdps.model import MDP, labels_of
from jaxq.mdps.solvers.problem import EPSILON, OVERFLOW, DifferenceProblem, fair

RESIDUAL = 4096 * EPSILON  # about 1e-12, as a share of the terms in one state's equation


class Bellman:
    """Q = costs + onward·V.

    Attributes:
        onward: γ times the chance of going on to each state, `[S·A, S]`.
        ending: the chance of a terminal outcome, `[S, A]`.
        costs, stakes: E[cost] and E|cost|, `[S, A]`. Both are 0 for a fair bet.
        outcomes: how many each pair has, `[S, A]`.
    """

    def __init__(self, mdp: MDP, outcomes: tuple[np.ndarray, Outcomes] | None = None) -> None:
        """A list of `outcomes`, sorted by pair, stands for the model's padded tables."""
        shape, tables = (
            mdp.allowed.shape,
            (mdp.probabilities, mdp.next_states, mdp.costs, mdp.terminal),
        )
        pairs, (chances, following, costs, ends) = outcomes or listed(
            Outcomes(*tables), np.ones(shape, bool)
        )
        counts = np.bincount(pairs, minlength=mdp.allowed.size)
        starts = counts.cumsum() - counts

        def total(terms: np.ndarray) -> np.ndarray:
            """By halves, and from 0, as `sum` does it."""
            padded = np.insert(terms, starts, 0)
            return np.add.reduceat(padded, starts + np.arange(len(starts))).reshape(shape)

        entries = mdp.discount * chances * ~ends, (pairs, following)
        self.onward = sparse.csr_array(entries, shape=(mdp.allowed.size, shape[0]))
        self.onward.eliminate_zeros()
        self.costs, self.stakes = fair(
            *map(total, (chances * costs, chances * abs(costs), EPSILON * abs(costs)))
        )
        self.mdp, self.ending, self.outcomes = mdp, total(chances * ends), counts.reshape(shape)

    def problem(self) -> DifferenceProblem:
        leaks = (1 - self.mdp.discount) + self.mdp.discount * self.ending
        moves = self.onward.copy()  # without staying put, which changes no value
        moves.data[rows_of(moves) // leaks.shape[1] == moves.indices] = 0
        moves.eliminate_zeros()
        return DifferenceProblem(moves, leaks, self.costs, self.stakes, self.mdp.allowed)

    def following(self, values: np.ndarray) -> np.ndarray:
        return (self.onward @ values).reshape(self.costs.shape)

    def q_values(self, values: np.ndarray) -> np.ndarray:
        """`[S, A]`, with +inf where a pair is forbidden or may lead to an infinite value."""
        q_values = self.costs + self.following(values)
        infinite = ~self.mdp.allowed | (self.following(1.0 * (values == np.inf)) > 0)
        if not (np.isfinite(q_values) | infinite).all():
            raise ValueError(OVERFLOW)
        return np.where(infinite, np.inf, q_values)

    def terms(self, values: np.ndarray) -> np.ndarray:
        """What rounding may leave in each entry of `q_values(values)`."""
        sizes = RESIDUAL * self.stakes + self.following(RESIDUAL * abs(values))
        return sizes * (1 + self.outcomes * (EPSILON / RESIDUAL))

    def prove(
        self, values: np.ndarray, q_values: np.ndarray, rounding: np.ndarray, weights: np.ndarray
    ) -> None:
        """Insist that each value is its policy's Q, and that no entry of `q_values` is lower.

        Each comparison is allowed the `rounding` `[S, A]` of its own two sides, and nothing more.
        """
        values = values[:, None]
        attained, own = (
            (weights * np.where(weights > 0, x, 0)).sum(-1, keepdims=True)
            for x in (q_values, rounding)
        )
        own = own + RESIDUAL * abs(values) + np.finfo(float).tiny * 1e4
        holds = (abs(attained - values) <= own) & (q_values >= values - own - rounding)
        holds = np.where(values == np.inf, q_values == np.inf, holds | (q_values == np.inf))
        if not (holds := holds.all(-1) & (np.isinf(attained) == np.isinf(values))[:, 0]).all():
            state = holds.argmin()
            raise ValueError(
                f"The solution fails Bellman's equation in {labels_of(self.mdp).state(state)}: its"
                f" value is {values[state, 0]:.17g}, and its least Q is"
                f" {q_values[state].min():.17g}. The model is too ill-conditioned for float64:"
                " use a smaller discount, or forbid actions in place of huge penalties."
            )
