"""Conjugate gradients and Lanczos on operator stacks.

SciPy's versions cannot stop on a statistical criterion, project onto a constraint, or take a real-linear operator.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from qsuper._support.arrays import Array, Scaled, inner
from qsuper._support.linalg import add_multiple
from qsuper._support.progress import tick


class Progress(NamedTuple):
    solution: Array
    gain: float
    """By how much the step lowered the least-squares loss."""
    left: float
    """The preconditioned residual's energy, relative to that of the side."""
    ahead: Scaled
    """The next step, if it is as long as this one. It needs no pass, and is right where the gains fall evenly."""
    gain_ahead: float


def conjugate_gradients(
    operator: Callable[[Array], Array], side: Array, precondition: Callable[[Array], Array]
) -> Iterator[Progress]:
    """Yield the iterates of operator(x) = side, each in the place of the last. The caller decides when to stop."""
    residual, direction = side.copy(), precondition(side).copy()
    solution, product = np.zeros_like(side), inner(residual, direction)
    first = product
    while product > 1e-13 * first:  # single-precision operators have no more to give
        tick()
        image = operator(direction)
        if not (curvature := inner(direction, image)) > 0:
            return
        add_multiple(solution, length := product / curvature, direction)
        add_multiple(residual, -length, image)
        suggested = precondition(residual)
        previous, product = product, inner(residual, suggested)
        direction *= product / previous
        direction += suggested
        yield Progress(solution, length * previous, product / first, Scaled(direction, length), length * product)


def ritz_pairs(operator: Callable[[Array], Array], start: Array, steps: int) -> tuple[Array, Array]:
    """Approximate eigenvalues and eigenvectors of a Hermitian operator; the extreme ones are the accurate ones."""
    basis = np.empty((min(steps, start.size), start.size), complex)
    diagonal, beside, vector = [], [], start.ravel() / np.linalg.norm(start)
    for count in range(1, len(basis) + 1):
        tick()
        basis[count - 1] = vector
        image = operator(vector.reshape(start.shape)).ravel()
        diagonal.append(inner(vector, image))
        scale = np.linalg.norm(image)
        for _ in range(2):
            image = image - (basis[:count] @ image.conj()).conj() @ basis[:count]
        beside.append(np.linalg.norm(image))
        if beside[-1] <= 1e-6 * scale:
            break
        vector = image / beside[-1]
    eigenvalues, mixing = scipy.linalg.eigh_tridiagonal(np.array(diagonal), np.array(beside[:-1]))
    return eigenvalues, (mixing.T @ basis[: len(diagonal)]).reshape(-1, *start.shape)
