import numpy as np
import pytest
from scipy.optimize import nnls

from qsuper._solvers import nonnegative


@pytest.mark.parametrize("rounds", [0, 12])
def test_the_minimum_is_that_of_scipy(rng, rounds, monkeypatch):
    monkeypatch.setattr(nonnegative, "_ROUNDS", rounds)
    for size in range(1, 20):
        jacobian, values = rng.normal(size=(size + 2, size)), rng.normal(size=size + 2)
        found = nonnegative.nonnegative_minimum(*np.linalg.eigh(jacobian.T @ jacobian), values @ jacobian)
        assert np.allclose(found, nnls(jacobian, values)[0])
