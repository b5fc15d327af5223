import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_gof.core.numerics import orthonormalizer_of


@pytest.mark.parametrize(("gap", "rank"), [(1.0, 4), (1e-7, 4), (0.0, 3)])
def test_the_fast_basis_reveals_the_rank(gap, rank):
    a, b, c, d = np.random.default_rng(0).standard_normal((4, 5000))
    matrix = np.column_stack([1e8 * a, b, 1e-8 * c, a + b + gap * d, 0 * a])
    basis = matrix @ orthonormalizer_of(lambda: np.array_split(matrix, 3), *matrix.shape)
    assert_allclose(basis.T @ basis, np.eye(rank), atol=1e-7)
