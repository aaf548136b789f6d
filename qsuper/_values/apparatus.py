"""What each qubit is really prepared in and measured along, as Bloch vectors, and how its bit is misread."""

from typing import NamedTuple

import numpy as np

from qsuper._support.arrays import Array

PAULI_STATES = np.array([[0, 0, 1], [0, 0, -1], [1, 0, 0], [-1, 0, 0], [0, 1, 0], [0, -1, 0]], float)
PAULI_AXES = PAULI_STATES[::2]


class Apparatus(NamedTuple):
    states: Array
    """(qubits, kinds, 3). There are no kinds where the preparations are not products."""
    axes: Array
    """(qubits, kinds, 3): the direction of outcome 0."""
    readout: Array
    """(qubits, 2, 2): P(read i | was j)."""


def eigenkets(vectors: Array) -> Array:
    """For unit vectors (..., 3), the kets along and against each, as (..., 2, 2)."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    first, second = np.where(z >= 0, 1 + z, x - 1j * y), np.where(z >= 0, x + 1j * y, 1 - z)
    kets = np.stack([first, second, -second.conj(), first.conj()], axis=-1) / np.sqrt(2 + 2 * abs(z))[..., None]
    return kets.reshape(*z.shape, 2, 2)
