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
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def is_mixed(vectors: Array | None) -> bool:
    """Whether some Bloch vector falls short of the sphere."""
    return vectors is not None and bool((np.linalg.norm(vectors, axis=-1) < 1 - 1e-12).any())


def densities(vectors: Array) -> Array:
    """The matrices of Bloch vectors (..., 3), as (..., 2, 2)."""
    return (MATRICES[0] + np.tensordot(vectors, MATRICES[1:], 1)) / 2


def eigenkets(vectors: Array) -> Array:
    """For Bloch vectors (..., 3), the kets along and against each, as (..., 2, 2)."""
    x, y, z = np.moveaxis(directions(vectors), -1, 0)
    first, second = np.where(z >= 0, 1 + z, x - 1j * y), np.where(z >= 0, x + 1j * y, 1 - z)
    kets = np.stack([first, second, -second.conj(), first.conj()], axis=-1) / np.sqrt(2 + 2 * abs(z))[..., None]
    return kets.reshape(*z.shape, 2, 2)


def by_row(table: Array, codes: Array) -> Array:
    """table[q, codes[m, q]]."""
    return table.reshape(-1, *table.shape[2:]).take(codes + table.shape[1] * np.arange(codes.shape[1]), axis=0)


def product_kets(states: Array, codes: Array) -> Array:
    return products(by_row(eigenkets(states)[:, :, :1], codes))[:, 0]


def product_bases(axes: Array, codes: Array) -> Array:
    """Unitaries whose columns are the outcomes' kets."""
    return products(by_row(eigenkets(axes).swapaxes(2, 3), codes))


def product_states(states: Array, codes: Array) -> Array:
    return products(by_row(densities(states), codes))


def product_effects(axes: Array, codes: Array) -> Array:
    """POVMs, (rows, N, N, N)."""
    signs = 1 - 2 * digits(np.arange(2 ** codes.shape[1]), 2, codes.shape[1])
    return np.stack([products(densities(by_row(axes, codes) * sign[:, None])) for sign in signs], axis=1)


def as_table(kets: Array, known: Array) -> tuple[Array, Array] | None:
    """For kets that are products over the qubits, the codes and a table that begins with the `known` vectors."""
    qubits, vectors = kets.shape[1].bit_length() - 1, []
    for qubit in range(qubits):
        split = kets.reshape(len(kets), 2**qubit, 2, -1)
        coherence, weights = (split[:, :, 0].conj() * split[:, :, 1]).sum((1, 2)), (abs(split) ** 2).sum((1, 3))
        vectors.append([2 * coherence.real, 2 * coherence.imag, weights[:, 0] - weights[:, 1]])
    found = np.transpose(vectors, (2, 0, 1)) / (abs(kets) ** 2).sum(axis=1)[:, None, None]
    if abs(np.linalg.norm(found, axis=2) - 1).max() > 1e-12:
        return None
    listed = np.vstack([known, found.reshape(-1, 3)])
    _, first, kind = np.unique(listed.round(10) + 0.0, axis=0, return_index=True, return_inverse=True)
    if len(first) > _MOST_KINDS:
        return None
    codes = np.argsort(np.argsort(first))[kind.ravel()][len(known) :]
    return codes.reshape(len(kets), qubits).astype(np.uint8), np.tile(listed[np.sort(first)], (qubits, 1, 1))
