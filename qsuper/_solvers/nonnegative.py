"""The minimum of a small quadratic over numbers that are not negative."""

import numpy as np

from qsuper._support.arrays import Array

_ROUNDS = 12


def nonnegative_minimum(eigenvalues: Array, vectors: Array, slopes: Array) -> Array:
    """The x >= 0 that minimises x A x - 2 slopes x, for a positive matrix A that is given by its spectrum.

    Swapping all the entries that are wrongly free or wrongly held at zero nearly always ends in a few rounds. SciPy's
    method is sure to end, but takes as long to import as six qubits take to fit.
    """
    matrix, is_free = vectors * eigenvalues @ vectors.T, slopes > 0
    for _ in range(_ROUNDS):
        solution = np.zeros(len(slopes))
        solution[is_free] = np.linalg.solve(matrix[np.ix_(is_free, is_free)], slopes[is_free])
        is_wrong = np.where(is_free, solution < 0, slopes > matrix @ solution)
        if not is_wrong.any():
            return solution
        is_free ^= is_wrong
    from scipy.optimize import nnls

    roots = np.sqrt(eigenvalues)
    return nnls(roots[:, None] * vectors.T, slopes @ vectors / roots, maxiter=100 * len(slopes))[0]
