"""A chain's expected total costs, each to the rounding of its own state's equation.

An approximate inverse of I − W corrects the residual until none is left, and no one inverse
serves. A sparse LU is fast on chains and grids, but fills in on a well-connected graph until it is
dense. Krylov iteration is fast on just those graphs, and crawls along chains. So a narrow graph is
factorised, and any other is iterated on, with an LU of its narrow part as the preconditioner if
that proves slow.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from jaxq.mdps.solvers.problem import OVERFLOW, DifferenceProblem, Values

ALWAYS_NARROW = 600  # a dense LU of this size takes milliseconds
KRYLOV_STEPS = 100  # in each round
KRYLOV_ROUNDS = 60
CORRECTIONS = 120  # each gains at least 3 digits and mostly 10, of the 616 that float64 spans

_SINGULAR = (
    "The policy's equations are too close to singular to solve in float64: the chain takes"
    " astronomically long to end or to mix. Use a smaller discount."
)


class ChainTotals:
    """Maps costs `[S]` to their expected sum along a chain that ends, and keeps its factors."""

    def __init__(self, chain: DifferenceProblem) -> None:
        self.chain, self.outflow = chain, chain.outflow[:, 0]
        self.inverse = Inverse(jumps(chain))

    def __call__(self, costs: np.ndarray, guess: Values | None = None) -> Values:
        values = guess or Values.of(np.zeros_like(costs))
        for _ in range(CORRECTIONS):
            residual, slack = (x[:, 0] for x in self.chain.advantages(values, costs[:, None]))
            if not np.isfinite(residual).all():
                raise ValueError(OVERFLOW)
            if (abs(residual) <= slack).all():
                return values
            # The rounding of the large values is left alone, or it would drown the small ones.
            wrong = abs(residual) > slack / 2
            accuracy = (slack / self.outflow)[wrong].min() / 4
            values = values.plus(self.inverse(residual * wrong / self.outflow, accuracy))
        raise ValueError(_SINGULAR)


def jumps(chain: DifferenceProblem) -> sparse.csr_array:
    """Where the chain goes, given that it does not stay put."""
    moves = chain.moves.copy()
    moves.data /= np.repeat(chain.outflow[:, 0], np.diff(moves.indptr))
    return moves


class Inverse:
    """Maps b to about (I − W)⁻¹b, for a sparse substochastic W."""

    def __init__(self, weights: sparse.sparray) -> None:
        self.matrix = sparse.csr_array(sparse.eye_array(weights.shape[0]) - weights)
        self.band = _narrow_part(self.matrix)
        self.preconditioner = 0

    def __call__(self, b: np.ndarray, accuracy: float) -> np.ndarray:
        """It aims at a residual of `accuracy`, and leaves at most a thousandth of the largest b."""
        if self.band.nnz == self.matrix.nnz:
            return self._solve_band(b)
        size = abs(b).max()
        return size * self._iterate(b / size, min(accuracy / size, 1e-4))

    def roughly(self, columns: np.ndarray) -> np.ndarray:
        """For each column of `[S, m]`, to a residual of 10⁻⁴ of its size."""
        if self.band.nnz == self.matrix.nnz:
            return self._solve_band(columns)
        return np.transpose([self(b, abs(b).max()) if b.any() else b for b in columns.T])

    @functools.cached_property
    def _solve_band(self) -> Callable[[np.ndarray], np.ndarray]:
        return _factorise(self.band)

    @functools.cached_property
    def _solve_likeliest(self) -> Callable[[np.ndarray], np.ndarray]:
        return _factorise(_likeliest_moves(self.matrix))

    def _iterate(self, b: np.ndarray, accuracy: float) -> np.ndarray:
        """Rounds of Krylov steps, with another preconditioner after a poor one."""
        x, residual = np.zeros_like(b), b
        for _ in range(KRYLOV_ROUNDS):
            refined = x + self._correction(residual, accuracy)
            left = b - self.matrix @ refined
            if abs(left).max() < 1e-3:
                return refined
            if np.linalg.norm(left) < np.linalg.norm(residual):  # not so if the round broke down
                x, residual = refined, left
            self.preconditioner += 1
        raise ValueError(_SINGULAR)

    def _correction(self, residual: np.ndarray, accuracy: float) -> np.ndarray:
        tolerances = {"rtol": 1e-10, "atol": accuracy}
        if self.preconditioner == 0:
            return linalg.bicgstab(self.matrix, residual, **tolerances, maxiter=KRYLOV_STEPS)[0]
        # GMRES costs more for each step, but never diverges.
        solve = self._solve_band if self.preconditioner % 2 else self._solve_likeliest
        operator = linalg.LinearOperator(
            self.matrix.shape, lambda y: self.matrix @ solve(y), dtype=float
        )
        kept = min(30 * (1 + self.preconditioner // 3), KRYLOV_STEPS)  # a short memory can stall
        return solve(linalg.lgmres(operator, residual, **tolerances, maxiter=3, inner_m=kept)[0])


def _factorise(matrix: sparse.csr_array) -> Callable[[np.ndarray], np.ndarray]:
    try:
        # I − W is diagonally dominant, so pivoting would add fill and no accuracy.
        return linalg.splu(matrix.tocsc(), diag_pivot_thresh=0, panel_size=4, relax=1).solve
    except RuntimeError as error:
        raise ValueError(_SINGULAR) from error


def _narrow_part(matrix: sparse.csr_array) -> sparse.csr_array:
    """The entries near the diagonal in a bandwidth-reducing order, whose LU stays sparse.

    The band is wide enough for a square grid. A hub, such as a state to which all can reset, would
    spoil the order but adds only a row and a column to the LU, so it is set aside and kept.
    """
    size = matrix.shape[0]
    if size <= ALWAYS_NARROW or np.diff(matrix.indptr).max() <= 2:  # the diagonal and one move
        return matrix
    entries = matrix.tocoo()
    row, column = entries.coords
    is_hub = np.bincount(row, minlength=size) + np.bincount(column, minlength=size) > 10 * size**0.5
    at_hub = is_hub[row] | is_hub[column]
    position = np.argsort(csgraph.reverse_cuthill_mckee(_select(entries, ~at_hub)))
    near = np.abs(position[row] - position[column]) <= max(ALWAYS_NARROW, 2 * size**0.5)
    return _select(entries, near | at_hub)


def _likeliest_moves(matrix: sparse.csr_array) -> sparse.csr_array:
    """The diagonal and each row's heaviest move: paths and cycles, whose LU has next to no fill."""
    entries = matrix.tocoo()
    row, column = entries.coords
    heaviest = np.ravel(matrix.argmin(axis=1))
    return _select(entries, (column == row) | (column == heaviest[row]))


def _select(entries: sparse.coo_array, keep: np.ndarray) -> sparse.csr_array:
    coordinates = entries.row[keep], entries.col[keep]
    return sparse.csr_array((entries.data[keep], coordinates), shape=entries.shape)
