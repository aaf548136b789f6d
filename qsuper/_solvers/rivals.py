"""How far positivity lets a map stray along the directions that a design does not see at all."""

import numpy as np

from qsuper._maps.factors import Factors
from qsuper._solvers.objective import Site
from qsuper._solvers.uncertainty import unseen_directions
from qsuper._support.arrays import dagger, hermitian_part

_MAX_STEPS = 40


def distance_to_centre(inside: Site, core: Factors, slack: float, enough: float) -> float:
    """The distance from a map to the analytic centre of all the maps of its form that give the same values.

    Args:
        inside: Any site of full rank.
        slack: How far noise may have taken an eigenvalue below zero.
        enough: A distance beyond which the answer does not matter.
    """
    if len(directions := unseen_directions(inside)) == 0:
        return 0.0
    rows = inside.chart.partners.reshape(len(inside.chart.partners), -1)
    steps = np.array([inside.steps(direction).reshape(rows.shape) for direction in directions])
    # Only the part of the Choi matrix that the squared operators span has to be positive.
    span = np.linalg.qr(rows[inside.chart.linear_slots :].T)[0]
    changes = dagger(span) @ hermitian_part(steps.swapaxes(1, 2) @ rows.conj()) @ span
    matrix = dagger(span) @ core.choi() @ span + slack * np.eye(span.shape[1])
    place = np.zeros(len(changes))
    for _ in range(_MAX_STEPS):
        eigenvalues, vectors = np.linalg.eigh(matrix + np.tensordot(place, changes, 1))
        whitening = vectors / np.sqrt(np.maximum(eigenvalues, slack * 1e-9))
        whitened = dagger(whitening) @ changes @ whitening
        flat, slope = whitened.reshape(len(changes), -1).view(float), np.einsum("kii->k", whitened).real
        step = np.linalg.lstsq(flat @ flat.T, slope)[0]
        decrement = float(abs(step @ slope)) ** 0.5
        place += step / (1 + decrement)  # Nesterov's damping keeps Newton's method on log det inside the cone
        if decrement < 0.1 or np.linalg.norm(place) > enough:
            break
    return float(np.linalg.norm(place))
