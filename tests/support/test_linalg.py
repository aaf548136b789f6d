"""The light stand-ins for NumPy's QR and SciPy's sparse matrices."""

import numpy as np
import pytest
import reference as ref
from scipy.sparse import csr_array

from qsuper._support.linalg import SparseRows, thin_qr


@pytest.mark.parametrize("shape", [(9, 3), (4, 4), (3, 7), (1, 1), (5, 0), (300, 140)])
def test_thin_qr_is_that_of_numpy(rng, shape):
    matrix = ref.normal(rng, *shape[::-1]).T
    kept = matrix.copy()
    for found, expected in zip(thin_qr(matrix), np.linalg.qr(matrix), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-11, strict=True)
    assert np.array_equal(matrix, kept)


def test_the_adjoint_of_sparse_rows(rng):
    matrix, dense = ref.normal(rng, 9, 6) * (rng.random((9, 6)) < 0.3), ref.normal(rng, 9, 4)
    matrix[3], matrix[:, -1] = 0, 0
    rows = csr_array(matrix)
    adjoint = SparseRows(rows.data, rows.indices.astype(int), rows.indptr.astype(int)).adjoint(6)
    np.testing.assert_allclose(adjoint @ dense, matrix.conj().T @ dense, atol=1e-14)
