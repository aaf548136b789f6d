"""A Newton step that keeps rates from turning negative."""

import numpy as np
from scipy.linalg.lapack import dposv

from qsuper._support.arrays import Array


def solution_holding(matrix: Array, side: Array, lowest: Array, held: Array) -> Array:
    """Return the x that minimises x A x / 2 - side x with the held entries at `lowest`; NaN if A is not positive."""
    x = np.where(held, lowest, 0)
    free = np.flatnonzero(~held)
    if len(free):
        _, solution, failed = dposv(matrix.take(free, 0).take(free, 1).T, (side - matrix @ x)[free])
        x[free] = np.nan if failed else solution
    return x


def bounded_solution(matrix: Array, side: Array, lowest: Array) -> tuple[Array, Array]:
    """Return the x >= lowest that minimises x A x / 2 - side x, and a mask of the entries held at their bound.

    x is NaN if the matrix A is not positive. This is an active-set method, in which every round lowers that value.
    SciPy's moves one entry a round, and takes as long to import as six qubits take to fit.
    """

    def value(x: Array) -> float:
        return float(x @ (matrix @ x / 2 - side))

    x = np.zeros(len(side))
    held = (lowest == 0) & (side <= 0)
    rounding = 1e-13 * abs(side).max(initial=0)
    for _ in range(20 + 4 * len(side)):
        target = solution_holding(matrix, side, lowest, held)
        crosses = target < lowest
        if not crosses.any():
            x = target
            wants_to_rise = held & (side - matrix @ x > rounding)
            if not wants_to_rise.any():
                break
            held = held & ~wants_to_rise
        elif value(np.maximum(target, lowest)) < value(x):
            x = np.maximum(target, lowest)
            held = held | crosses
        else:  # go only as far as the first bound
            reach = np.divide(lowest - x, target - x, out=np.ones(len(x)), where=crosses)
            held = held | (crosses & (reach == reach.min()))
            x = np.where(held, lowest, np.maximum(x + reach.min() * (target - x), lowest))
    return x, held
