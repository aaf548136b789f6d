"""Shallow random circuits, whose unitaries serve as generic bases on qubits."""

from typing import NamedTuple

import numpy as np

from qsuper._support.arrays import Array, haar_isometry

_LAYERS = 4
_DRAWS = 24


class Gate(NamedTuple):
    """A unitary on neighbouring qubits. Qubit 0 is the first Kronecker factor."""

    qubits: tuple[int, ...]
    matrix: Array


Circuit = tuple[Gate, ...]


def run(circuit: Circuit, columns: Array) -> Array:
    """Return the circuit's unitary times the columns, (N, count)."""
    for gate in circuit:
        split = columns.reshape(2 ** gate.qubits[0], len(gate.matrix), -1)
        columns = (gate.matrix @ split).reshape(columns.shape)
    return columns


def _draw(rng: np.random.Generator, qubits: int) -> Circuit:
    """Return layers of Haar-random gates on neighbouring pairs, or a single gate for up to two qubits."""
    if qubits <= 2:
        return (Gate(tuple(range(qubits)), haar_isometry(rng, 2**qubits, 2**qubits)),)
    firsts = [first for layer in range(_LAYERS) for first in range(layer % 2, qubits - 1, 2)]
    return tuple(Gate((first, first + 1), haar_isometry(rng, 4, 4)) for first in firsts)


def _noise_gain(circuit: Circuit, qubits: int) -> float:
    """Return how much the circuit's first column amplifies noise, from its Schmidt values on one and two qubits.

    Errors on a few qubits leave independent images of a state only if it entangles them with the rest.
    """
    ket = run(circuit, np.eye(2**qubits, 1, dtype=complex))
    gain = 0.0
    for width in (1, 2):
        for first in range(qubits - width + 1):
            cut = ket.reshape(2**first, 2**width, -1).swapaxes(0, 1).reshape(2**width, -1)
            schmidt_values = np.linalg.svd(cut, compute_uv=False)
            gain += float(np.mean(schmidt_values**-2.0)) / 4**width
    return gain


def random_circuit(rng: np.random.Generator, qubits: int) -> Circuit:
    """Return the one of several random circuits that entangles |0...0> best."""
    candidates = [_draw(rng, qubits) for _ in range(_DRAWS)]
    circuit = min(candidates, key=lambda candidate: _noise_gain(candidate, qubits))
    for gate in circuit:
        gate.matrix.flags.writeable = False
    return circuit
