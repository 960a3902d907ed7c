import numpy as np
import pytest

from jaxq.core.matrices import RowSpace, dense, from_rows


@pytest.mark.parametrize("width", [3, 50_000], ids=["dense", "sparse"])
def test_rows_are_laid_out_at_their_columns(width):
    matrix = dense(from_rows(np.array([[1.0, 2], [3, 4]]), np.array([[2, 0], [1, 1]]), width))
    assert matrix.shape == (2, width)
    assert matrix[:, :3].tolist() == [[2, 0, 1], [0, 7, 0]]


def test_no_unit_decides_the_rank_and_whitened_columns_are_orthonormal():
    x, y = np.random.default_rng(0).normal(size=(2, 9))
    rows = np.column_stack([1e9 * x, 1e-9 * y, x + y, 0 * x])
    space = RowSpace.of(rows, 1e-6)
    assert space.rank == 2
    white = rows @ space.whitening()
    np.testing.assert_allclose(white.T @ white, np.eye(2), atol=1e-12)
