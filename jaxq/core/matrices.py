"""Matrices that are dense when small and sparse when large, behind the same operators."""

from __future__ import annotations

from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy
from numpy.typing import ArrayLike

Matrix: TypeAlias = Any
"""A NumPy array or a SciPy sparse array, which have no type in common."""

_SMALL = 2**15  # below this many entries, SciPy's overhead outweighs what sparsity saves


def from_entries(
    values: ArrayLike, rows: ArrayLike, columns: ArrayLike, shape: tuple[int, int]
) -> Matrix:
    """The matrix that sums `values` at their positions; the three arrays broadcast."""
    values, rows, columns = (x.ravel() for x in np.broadcast_arrays(values, rows, columns))
    size = shape[0] * shape[1]
    if size <= _SMALL or 8 * np.count_nonzero(values) > size:
        return np.bincount(rows * shape[1] + columns, values, size).reshape(shape)
    matrix = scipy.sparse.csr_array((values.astype(float), (rows, columns)), shape=shape)
    matrix.eliminate_zeros()
    return matrix


def from_rows(values: np.ndarray, columns: ArrayLike | None, width: int) -> Matrix:
    """The matrix [N, width] whose rows have `values` [N, k] at `columns`, or everywhere if None."""
    columns = np.arange(width) if columns is None else columns
    return from_entries(values, np.arange(len(values))[:, None], columns, (len(values), width))


def dense(matrix: Matrix) -> np.ndarray:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def weighted_product(left: Matrix, weights: np.ndarray, right: Matrix) -> np.ndarray:
    """leftᵀ·diag(weights)·right, dense."""
    return dense((left * weights[:, None]).T @ right)


class RowSpace(NamedTuple):
    """The span of a matrix's rows, with each column scaled so that no unit decides the rank.

    Attributes:
        lengths: what each column was divided by, [d].
        sizes: all the singular values, falling.
        directions: the right singular vectors of those that count, [rank, d].
    """

    lengths: np.ndarray
    sizes: np.ndarray
    directions: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray, tolerance: float, norm: float = 2) -> RowSpace:
        """A singular value counts if it is above `tolerance` times the largest."""
        lengths = np.linalg.norm(rows, norm, axis=0)
        lengths[lengths == 0] = 1
        _, sizes, directions = np.linalg.svd(rows / lengths, full_matrices=False)
        return cls(lengths, sizes, directions[sizes > tolerance * sizes[0]])

    @property
    def rank(self) -> int:
        return len(self.directions)

    def whitening(self) -> np.ndarray:
        """W [d, rank], for which the columns of rows·W are orthonormal."""
        return (self.directions / self.lengths).T / self.sizes[: self.rank]


def spectrum(matrix: np.ndarray) -> np.ndarray:
    """The eigenvalues, by falling real part."""
    return np.sort_complex(np.linalg.eigvals(matrix))[::-1]


def rounding(eigenvalues: np.ndarray) -> float:
    """The real part below which an eigenvalue's sign cannot be told in float64."""
    return 1e-14 * float(np.abs(eigenvalues).max())


def is_hurwitz(eigenvalues: np.ndarray) -> bool:
    return bool(eigenvalues.real.max() < -rounding(eigenvalues))
