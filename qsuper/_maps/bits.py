"""The bits of the basis states of qubits. Qubit 0 is the leftmost, and so the highest bit."""

import numpy as np

from qsuper._support.arrays import Array


def excited(dim: int) -> Array:
    """Return each qubit's bit in each basis state, (qubits, N)."""
    shifts = np.arange(dim.bit_length() - 1)[::-1, None]
    return (np.arange(dim) >> shifts) & 1
