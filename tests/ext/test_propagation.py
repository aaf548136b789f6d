"""The kernel for a sparse generator on many states, against SciPy."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.linalg import expm, expm_frechet

from qsuper._dynamics import propagator
from qsuper._dynamics.propagator import Sources, propagated
from qsuper._ext import propagation
from qsuper._support.linalg import SparseRows

TIMES = np.array([0, 0.01, 0.5, 0.5, 7.0])


def compressed(matrix):
    sparse = scipy.sparse.csr_array(matrix)
    return SparseRows(sparse.data, sparse.indices, sparse.indptr)


def damped(rng, size):
    matrix = rng.normal(size=(size, size)) * (rng.random((size, size)) < 0.2)
    return matrix - matrix.T - np.diag(rng.random(size))


@pytest.mark.parametrize("short_calls", [False, True])
@pytest.mark.parametrize(("size", "count"), [(1, 1), (7, 3), (30, 37)])
def test_states(rng, monkeypatch, short_calls, size, count):
    if short_calls:
        monkeypatch.setattr(propagator, "_FLOPS_IN_A_CALL", 1)
    matrix, states = damped(rng, size), rng.normal(size=(count, size))
    found = np.concatenate(list(propagated(compressed(matrix), states, TIMES, 1e-13)))
    assert_allclose(found[..., 0], [states @ expm(time * matrix).T for time in TIMES], atol=1e-10)


@pytest.mark.parametrize(("terms", "count"), [(1, 9), (3, 2), (11, 5), (4, 19)])
def test_derivatives(rng, terms, count):
    matrix, states = damped(rng, 12), rng.normal(size=(count, 12))
    changes = np.array([damped(rng, 12) / 10 for _ in range(terms)])
    sources = Sources(terms, *np.nonzero(changes), changes[changes != 0])
    found = np.concatenate(list(propagated(compressed(matrix), states, TIMES, 1e-6, sources)))
    for term, change in enumerate(changes):
        exact = [states @ expm_frechet(time * matrix, time * change)[1].T for time in TIMES]
        assert_allclose(found[..., 1 + term], exact, atol=1e-4)


@pytest.mark.parametrize(("start", "column", "target"), [(2, 0, 0), (1, 1, 0), (1, -1, 0), (1, 0, 4)])
def test_an_index_out_of_range_is_refused(start, column, target):
    matrix = np.intc([0, start]), np.intc([column]), np.ones(1)
    sources = np.intc([target]), np.intc([0]), np.ones(1), 1
    steps = np.ones(1), 1.0, 0.0
    with pytest.raises(ValueError, match="within"):
        propagation.advance(*matrix, *sources, *steps, np.ones((1, 1, 4)), np.ones((1, 1, 1, 4)), 1)


@pytest.mark.parametrize("damping", [0, 0.01, 30])
def test_long_steps_keep_their_digits(rng, damping):
    skew = rng.normal(size=(9, 9))
    matrix, states, times = (
        10 * (skew - skew.T) - damping * np.diag(rng.random(9)),
        np.eye(9),
        np.array([1e-30, 0.3, 20]),
    )
    found = np.concatenate(list(propagated(compressed(matrix), states, times, 1e-13, damping=damping)))
    assert_allclose(found[..., 0], [expm(time * matrix).T for time in times], atol=1e-9)


@pytest.mark.parametrize(("gap", "longest"), [(-1, 1), (np.inf, 1), (np.nan, 1), (1, 65), (1, 0), (1, np.nan)])
def test_a_step_beyond_the_series_is_refused(gap, longest):
    matrix, sources = (np.intc([0, 1]), np.intc([0]), np.ones(1)), (np.intc([0]), np.intc([0]), np.ones(1), 1)
    with pytest.raises(ValueError, match="steps"):
        steps = np.full(1, gap, float), longest, 0.0
        propagation.advance(*matrix, *sources, *steps, np.ones((1, 1, 4)), np.ones((1, 1, 1, 4)), 1)


@pytest.mark.parametrize(("tolerance", "allowed"), [(1e-13, 1e-10), (1e-6, 1e-4)])
def test_close_times_share_a_series(rng, tolerance, allowed):
    matrix, states = damped(rng, 12), rng.normal(size=(3, 12))
    times = np.r_[0, np.cumsum(10 ** rng.uniform(-4, 0.5, 60))]
    found = np.concatenate(list(propagated(compressed(matrix), states, times, tolerance, damping=1.0)))
    assert_allclose(found[..., 0], [states @ expm(time * matrix).T for time in times], atol=allowed)
