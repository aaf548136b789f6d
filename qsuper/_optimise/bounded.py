"""A Newton step that keeps rates from turning negative."""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dposv, dpotrf

from qsuper._support.arrays import Array

_ROUNDS = 8


def bounded_solution(matrix: Array, side: Array, lowest: Array) -> tuple[Array, Array]:
    """Return the x >= lowest that minimises x A x / 2 - side x, and a mask of the entries held at their bound.

    x is NaN if the matrix A is not positive. Swapping all the entries that are wrongly free or wrongly held nearly
    always ends in a few rounds. SciPy's method is sure to end, but takes as long to import as six qubits take to fit.
    """
    held = (lowest == 0) & (side <= 0)
    for _ in range(_ROUNDS):
        x = np.where(held, lowest, 0)
        free = np.flatnonzero(~held)
        if len(free):
            free_matrix = matrix.take(free, 0).take(free, 1)
            free_side = (side - matrix @ x)[free]
            _, solution, failed = dposv(free_matrix.T, free_side)
            if failed:
                return np.full(len(x), np.nan), held
            x[free] = solution
        # A held entry is wrong if the loss falls as it rises, and a free one if it has crossed its bound.
        is_wrong = np.where(held, side > matrix @ x, x < lowest)
        if not is_wrong.any():
            return x, held
        held = held ^ is_wrong
    return _by_active_set(matrix, side, lowest)


def _by_active_set(matrix: Array, side: Array, lowest: Array) -> tuple[Array, Array]:
    """Return the same as `bounded_solution`, by SciPy's non-negative least squares.

    With the bounded entries last, the last corner of a Cholesky factor is their own least-squares problem.
    """
    from scipy.optimize import nnls

    order = np.argsort(np.isfinite(lowest), kind="stable")
    unbounded_count = np.count_nonzero(np.isinf(lowest))
    unbounded = slice(unbounded_count)
    bounded = slice(unbounded_count, None)
    triangle, failed = dpotrf(matrix[order][:, order])
    if failed:
        return np.full(len(side), np.nan), lowest == 0
    target = solve_triangular(triangle, side[order], trans="T")

    x = lowest[order]
    corner = triangle[bounded, bounded]
    above_bounds, _ = nnls(corner, target[bounded] - corner @ x[bounded], maxiter=100 * len(x))
    x[bounded] += above_bounds
    if unbounded_count:
        remainder = target[unbounded] - triangle[unbounded, bounded] @ x[bounded]
        x[unbounded] = solve_triangular(triangle[unbounded, unbounded], remainder)
    x = x[np.argsort(order)]
    return x, x == lowest
