import numpy as np
import pytest
import scipy.linalg

from qsuper._optimise.parametrisations import nearest_isometry
from qsuper._support.arrays import complex_normal, haar_isometry


@pytest.mark.parametrize(("dim", "noise"), [(16, 1e-4), (640, 4.5e-4), (16, 0.05), (16, 3)])
def test_the_nearest_isometry_is_the_polar_factor(rng, dim, noise):
    """At N = 640 the trace is far off in the Frobenius norm, but near in every eigenvalue."""
    stacked = haar_isometry(rng, 2 * dim, dim) + noise * complex_normal(rng, 2 * dim, dim)
    found = nearest_isometry(stacked.reshape(2, dim, dim)).reshape(stacked.shape)
    polar = scipy.linalg.polar(stacked)[0]
    assert abs(found.conj().T @ found - np.eye(dim)).max() < 1e-12
    assert np.linalg.norm(found - polar) < 0.03 * np.linalg.norm(stacked - polar)
