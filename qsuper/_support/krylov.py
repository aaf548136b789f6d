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

MOST_INNER_STEPS = 100
"""Of a solve within a descent. What is left then waits for the next outer step."""


class Progress(NamedTuple):
    """The state of conjugate gradients after one step."""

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
    solution = np.zeros_like(side)
    residual = side.copy()
    direction = precondition(side).copy()
    energy = inner(residual, direction)  # of the residual, in the preconditioner's metric
    first_energy = energy
    while energy > 1e-13 * first_energy:  # single-precision operators have no more to give
        tick()
        image = operator(direction)
        curvature = inner(direction, image)
        if not curvature > 0:
            return
        length = energy / curvature
        gain = length * energy
        add_multiple(solution, length, direction)
        add_multiple(residual, -length, image)

        preconditioned = precondition(residual)
        previous_energy = energy
        energy = inner(residual, preconditioned)
        direction *= energy / previous_energy
        direction += preconditioned
        yield Progress(solution, gain, energy / first_energy, Scaled(direction, length), length * energy)


def ritz_pairs(operator: Callable[[Array], Array], start: Array, steps: int) -> tuple[Array, Array]:
    """Return approximate eigenvalues, (k,), and eigenvectors, (k, *start.shape), of a Hermitian operator.

    They come from k <= `steps` steps of the Lanczos method. The extreme ones are the accurate ones.
    """
    basis = np.empty((min(steps, start.size), start.size), complex)
    diagonal = []
    off_diagonal = []
    vector = start.ravel() / np.linalg.norm(start)
    for count in range(1, len(basis) + 1):
        tick()
        basis[count - 1] = vector
        image = operator(vector.reshape(start.shape)).ravel()
        diagonal.append(inner(vector, image))
        scale = np.linalg.norm(image)
        for _ in range(2):  # one pass of Gram-Schmidt leaves rounding errors along the basis
            overlaps = (basis[:count] @ image.conj()).conj()
            image = image - overlaps @ basis[:count]
        off_diagonal.append(np.linalg.norm(image))
        if off_diagonal[-1] <= 1e-6 * scale:
            break
        vector = image / off_diagonal[-1]
    eigenvalues, mixing = scipy.linalg.eigh_tridiagonal(np.array(diagonal), np.array(off_diagonal[:-1]))
    eigenvectors = mixing.T @ basis[: len(diagonal)]
    return eigenvalues, eigenvectors.reshape(-1, *start.shape)
