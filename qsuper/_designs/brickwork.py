"""Shallow random circuits, whose unitaries serve as generic bases on qubits."""

from typing import NamedTuple

import numpy as np

from qsuper._support.arrays import Array, dagger, haar_isometry
from qsuper._support.linalg import matmul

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


def _in_two_blocks(circuit: Circuit, qubits: int, cut: int) -> tuple[list[Gate], list[Gate], int]:
    """Return the gates whose whole past lies before the cut, the others, and the first qubit that those act on."""
    early, late = [], []
    reach = qubits
    for gate in circuit:
        if gate.qubits[-1] < min(cut, reach):
            early.append(gate)
        else:
            late.append(gate)
            reach = min(reach, gate.qubits[0])
    return early, late, reach


def times_inverse(operators: Array, circuit: Circuit) -> Array:
    """Return operators, (..., N), times the inverse of the circuit's unitary, by two products of small order."""
    dim = operators.shape[-1]
    qubits = dim.bit_length() - 1
    cut = min(range(1, qubits + 1), key=lambda cut: 2**cut + (dim >> _in_two_blocks(circuit, qubits, cut)[2]))
    early, late, reach = _in_two_blocks(circuit, qubits, cut)
    shifted = tuple(Gate(tuple(qubit - reach for qubit in gate.qubits), gate.matrix) for gate in late)
    first = run(tuple(early), np.eye(2**cut, dtype=complex))
    second = run(shifted, np.eye(dim >> reach, dtype=complex))
    half = matmul(first.conj()[None], operators.reshape(-1, len(first), dim >> cut))
    return matmul(half.reshape(-1, len(second)), dagger(second)).reshape(operators.shape)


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
