"""What each qubit is really prepared in and measured along, as Bloch vectors, and how its bit is misread."""

from typing import NamedTuple

import numpy as np

from qsuper._maps.paulis import MATRICES, digits
from qsuper._support.arrays import Array, products

PAULI_STATES = np.array([[0, 0, 1], [0, 0, -1], [1, 0, 0], [-1, 0, 0], [0, 1, 0], [0, -1, 0]], float)
PAULI_AXES = PAULI_STATES[::2]
_MOST_KINDS = 64


class Apparatus(NamedTuple):
    states: Array
    """(qubits, kinds, 3). There are no kinds where the preparations are not products."""
    axes: Array
    """(qubits, kinds, 3): the direction of outcome 0."""
    readout: Array
    """(qubits, 2, 2): P(read i | was j)."""


def directions(vectors: Array) -> Array:
    """Return the vectors, (..., 3), scaled to unit length."""
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def is_mixed(vectors: Array | None) -> bool:
    """Return whether some Bloch vector lies inside the sphere."""
    return vectors is not None and bool((np.linalg.norm(vectors, axis=-1) < 1 - 1e-12).any())


def densities(vectors: Array) -> Array:
    """Return the density matrices, (..., 2, 2), of Bloch vectors (..., 3)."""
    return (MATRICES[0] + np.tensordot(vectors, MATRICES[1:], 1)) / 2


def eigenkets(vectors: Array) -> Array:
    """Return the kets along and against each Bloch vector (..., 3), as the rows of (..., 2, 2)."""
    x, y, z = np.moveaxis(directions(vectors), -1, 0)
    # Each hemisphere has its own form, which is regular at its pole.
    first = np.where(z >= 0, 1 + z, x - 1j * y)
    second = np.where(z >= 0, x + 1j * y, 1 - z)
    norms = np.sqrt(2 + 2 * abs(z))
    kets = np.stack([first, second, -second.conj(), first.conj()], axis=-1) / norms[..., None]
    return kets.reshape(*z.shape, 2, 2)


def by_row(table: Array, codes: Array) -> Array:
    """Return table[q, codes[m, q]] for each row m and qubit q, as (rows, qubits, ...)."""
    offsets = table.shape[1] * np.arange(codes.shape[1])
    return table.reshape(-1, *table.shape[2:]).take(codes + offsets, axis=0)


def product_kets(states: Array, codes: Array) -> Array:
    """Return the kets, (rows, N), that the codes (rows, qubits) choose from each qubit's states."""
    return products(by_row(eigenkets(states)[:, :, :1], codes))[:, 0]


def product_bases(axes: Array, codes: Array) -> Array:
    """Return the unitaries, (rows, N, N), whose columns are the outcomes' kets for the chosen axes."""
    return products(by_row(eigenkets(axes).swapaxes(2, 3), codes))


def product_states(states: Array, codes: Array) -> Array:
    """Return the density matrices, (rows, N, N), that the codes (rows, qubits) choose from each qubit's states."""
    return products(by_row(densities(states), codes))


def product_effects(axes: Array, codes: Array) -> Array:
    """Return the POVMs, (rows, outcomes, N, N), of the chosen axes, which may be shorter than 1."""
    qubits = codes.shape[1]
    chosen = by_row(axes, codes)
    signs = 1 - 2 * digits(np.arange(2**qubits), 2, qubits)
    effects = [products(densities(chosen * sign[:, None])) for sign in signs]
    return np.stack(effects, axis=1)


def _bloch_vectors(kets: Array) -> Array:
    """Return the Bloch vector of each qubit's reduced state, (rows, qubits, 3)."""
    qubits = kets.shape[1].bit_length() - 1
    vectors = []
    for qubit in range(qubits):
        split = kets.reshape(len(kets), 2**qubit, 2, -1)
        coherence = (split[:, :, 0].conj() * split[:, :, 1]).sum((1, 2))
        populations = (abs(split) ** 2).sum((1, 3))
        vectors.append([2 * coherence.real, 2 * coherence.imag, populations[:, 0] - populations[:, 1]])
    squared_norms = (abs(kets) ** 2).sum(axis=1)
    return np.transpose(vectors, (2, 0, 1)) / squared_norms[:, None, None]


def as_table(kets: Array, known: Array) -> tuple[Array, Array] | None:
    """Return the codes, (rows, qubits), and the table of Bloch vectors, (qubits, kinds, 3), that give these kets.

    The table begins with the `known` vectors. Return None if a ket is entangled, or if there are too many kinds.
    """
    vectors = _bloch_vectors(kets)
    if abs(np.linalg.norm(vectors, axis=2) - 1).max() > 1e-12:
        return None
    listed = np.vstack([known, vectors.reshape(-1, 3)])
    rounded = listed.round(10) + 0.0  # the sum turns -0.0 into 0.0
    _, first, kind = np.unique(rounded, axis=0, return_index=True, return_inverse=True)
    if len(first) > _MOST_KINDS:
        return None
    # The kinds are numbered in the order in which they first appear.
    code_of_kind = np.argsort(np.argsort(first))
    codes = code_of_kind[kind.ravel()][len(known) :].reshape(vectors.shape[:2])
    table = np.tile(listed[np.sort(first)], (vectors.shape[1], 1, 1))
    return codes.astype(np.uint8), table
