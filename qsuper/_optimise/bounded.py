"""A Newton step that keeps rates from turning negative."""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dposv, dpotrf

from qsuper._support.arrays import Array

_ROUNDS = 8


def bounded_solution(matrix: Array, side: Array, lowest: Array) -> tuple[Array, Array]:
    """The x >= lowest that minimises x A x / 2 - side x, and which of its entries are held at their bound.

    Swapping all the entries that are wrongly free or wrongly held nearly always ends in a few rounds. SciPy's
    method is sure to end, but takes as long to import as six qubits take to fit. x is NaN if A is not positive.
    """
    held = (lowest == 0) & (side <= 0)
    for _ in range(_ROUNDS):
        x, free = np.where(held, lowest, 0), np.flatnonzero(~held)
        if len(free):
            _, x[free], failed = dposv(matrix.take(free, 0).take(free, 1).T, (side - matrix @ x)[free])
            if failed:
                return np.full(len(x), np.nan), held
        if not (is_wrong := np.where(held, side > matrix @ x, x < lowest)).any():
            return x, held
        held = held ^ is_wrong
    return _by_active_set(matrix, side, lowest)


def _by_active_set(matrix: Array, side: Array, lowest: Array) -> tuple[Array, Array]:
    """With the bounded entries last, the end of a Cholesky factor is their own least-squares problem."""
    from scipy.optimize import nnls

    order, first = np.argsort(np.isfinite(lowest), kind="stable"), np.count_nonzero(np.isinf(lowest))
    triangle, failed = dpotrf(matrix[order][:, order])
    if failed:
        return np.full(len(side), np.nan), lowest == 0
    target, corner, x = solve_triangular(triangle, side[order], trans="T"), triangle[first:, first:], lowest[order]
    x[first:] += nnls(corner, target[first:] - corner @ x[first:], maxiter=100 * len(x))[0]
    if first:
        x[:first] = solve_triangular(triangle[:first, :first], target[:first] - triangle[:first, first:] @ x[first:])
    x = x[np.argsort(order)]
    return x, x == lowest
