"""The directions in which θ can move: the span of ζ over the pairs that keep being visited."""

from __future__ import annotations

import numpy as np
import scipy

from jaxq.core.matrices import Matrix, RowSpace, dense

_RANK_TOLERANCE = 1e-7  # features that are redundant up to float32 rounding count as redundant


class Span:
    """An orthonormal basis U [d, r], kept as a choice of entries and then a rotation.

    Attributes:
        entries: the entries of θ that some visited pair moves.
        rotation: [len(entries), r] if those entries are redundant, else None.
        rank: r.
    """

    def __init__(
        self, dimension: int, entries: np.ndarray, rotation: np.ndarray | None = None
    ) -> None:
        self.dimension, self.entries, self.rotation = dimension, entries, rotation
        self.rank = len(entries) if rotation is None else rotation.shape[1]

    @classmethod
    def of(cls, features: Matrix, visited: np.ndarray) -> Span:
        """The span of the `visited` rows of `features` [N, d]."""
        entries = np.flatnonzero(visited @ abs(features))
        if not len(entries):
            raise Singular(
                "The features are singular: they are zero at every pair that is visited. Change "
                "them, or explore more."
            )
        space = RowSpace.of(dense(features)[np.ix_(visited, entries)], _RANK_TOLERANCE, np.inf)
        is_redundant = space.rank < len(entries)
        rotation = np.linalg.qr((space.directions * space.lengths).T)[0] if is_redundant else None
        return cls(features.shape[1], entries, rotation)

    def columns(self, matrix: Matrix) -> Matrix:
        """matrix·U, from [..., d] to [..., r]."""
        if len(self.entries) < self.dimension:
            matrix = matrix[..., self.entries]
        return matrix if self.rotation is None else matrix @ self.rotation

    def reduce(self, matrix: np.ndarray) -> np.ndarray:
        """Uᵀ·matrix·U."""
        return self.columns(self.columns(matrix).T).T

    def lift(self, reduced: np.ndarray) -> np.ndarray:
        """reduced·Uᵀ, from [..., r] to [..., d]."""
        full = np.zeros((*reduced.shape[:-1], self.dimension))
        full[..., self.entries] = reduced if self.rotation is None else reduced @ self.rotation.T
        return full

    def expand(self, reduced: np.ndarray) -> np.ndarray:
        """U·reduced·Uᵀ."""
        return self.lift(self.lift(reduced).T).T


class Singular(ValueError):
    """A matrix that has to be inverted is singular."""


class Solver:
    """Solves with a matrix [r, r] of the form Ψᵀ·diag(weights)·X − ηI, for `features` Ψ [N, r].

    It first scales out the features' units and how often each is seen, so that what is left is
    singular only if the problem is.
    """

    def __init__(
        self, matrix: np.ndarray, features: Matrix, weights: np.ndarray, eta: float
    ) -> None:
        squares = features * features
        self.lengths = np.sqrt((weights > 0) @ squares + eta)
        self.rows = (weights @ squares + eta) / self.lengths
        self.scaled = matrix / self.rows[:, None] / self.lengths
        *self.factors, _ = scipy.linalg.lapack.dgetrf(self.scaled)
        self.singular = not scipy.linalg.lapack.dgecon(self.factors[0], 1.0)[0] > 1e-13

    def __call__(self, right: np.ndarray) -> np.ndarray:
        solution = scipy.linalg.lu_solve(self._lu, (right.T / self.rows).T, check_finite=False)
        return (solution.T / self.lengths).T

    def inverse(self) -> np.ndarray:
        scaled = scipy.linalg.lapack.dgetri(*self._lu, lwork=256 * len(self.rows))[0]
        return scaled / self.lengths[:, None] / self.rows

    @property
    def _lu(self) -> list[np.ndarray]:
        if self.singular:
            raise Singular(
                "The mean flow's Jacobian is singular at this θ, so there is no Newton direction "
                "and no finite covariance. Lower the discount, or change the features."
            )
        return self.factors

    def is_consistent(self, right: np.ndarray) -> bool:
        """Whether a singular system has solutions, and so a continuum of them."""
        left, singular, _ = np.linalg.svd(self.scaled)
        right = right / self.rows
        missed = right @ left[:, singular <= max(1e-11, singular[-1])]
        return bool(np.abs(missed).max() <= 1e-8 * np.abs(right).max())
