"""Each qubit's decay, as a part of a channel's floor."""

import numpy as np

from qsuper._maps.pauli_channel import Rates
from qsuper._stages.chain import Stage
from qsuper._stages.qubitwise import OnEachQubit, Table


def decay(chances: Rates, qubits: int) -> Stage:
    """On each qubit (I, X, Y, Z) -> (I, sqrt(1 - g) X, sqrt(1 - g) Y, g I + (1 - g) Z), for its chance g of falling."""
    falls = np.minimum(chances.dense(qubits), 1 - 1e-9)
    values, slopes = np.zeros((2, qubits, 1, 4, 4))
    root, entries = np.sqrt(1 - falls), (slice(None), 0, [0, 1, 2, 3, 3], [0, 1, 2, 3, 0])
    values[entries] = np.transpose([np.ones(qubits), root, root, 1 - falls, falls])
    slopes[entries] = np.transpose([np.zeros(qubits), -0.5 / root, -0.5 / root, -np.ones(qubits), np.ones(qubits)])
    own = np.eye(qubits)[chances.terms, :, None, None, None] * slopes
    return OnEachQubit(Table(values, {"decay": own}), np.zeros((1, qubits), int))
