"""Matrices as sums of Pauli strings, in IXYZ order, in O(N^2 log N)."""

from functools import cache

import numpy as np

from qsuper._maps.paulis import MATRICES
from qsuper._support.arrays import Array
from qsuper._support.linalg import matmul


@cache
def _strings(qubits: int) -> Array:
    """All strings on one or two qubits, each flattened to a row."""
    matrices = MATRICES if qubits == 1 else np.einsum("aij,bkl->abikjl", MATRICES, MATRICES)
    return matrices.reshape(4**qubits, -1).astype(complex)


def _groups(dim: int) -> list[int]:
    qubits = dim.bit_length() - 1
    return [2] * (qubits // 2) + [1] * (qubits % 2)


def _each_group(flat: Array, groups: list[int], inverse: bool) -> Array:
    """Each pass changes the last group and moves it to the front, so that all passes are one large product."""
    for group in reversed(groups):
        change = _strings(group).T if inverse else _strings(group).conj() / 2**group
        flat = matmul(change[None], flat.reshape(len(flat), -1, 4**group).swapaxes(1, 2))
    return flat.reshape(len(flat), -1)


def coefficients(matrices: Array) -> Array:
    """tr(P M) / N for a stack of matrices (count, N, N), as (count, N^2)."""
    groups = _groups(matrices.shape[-1])
    sizes = [2**group for group in groups]
    paired = [0, *(1 + np.arange(2 * len(groups)).reshape(2, -1).T.ravel())]
    flat = np.ascontiguousarray(matrices.reshape(len(matrices), *sizes, *sizes).transpose(paired), complex)
    if len(groups) == 1:
        return flat.reshape(len(flat), -1) @ _strings(groups[0]).conj().T / sizes[0]
    return _each_group(flat, groups, inverse=False)


def combined(weights: Array) -> Array:
    """The inverse of coefficients: sum_P weights[:, P] P."""
    dim = round(weights.shape[-1] ** 0.5)
    groups = _groups(dim)
    if len(groups) == 1:
        return (weights @ _strings(groups[0])).reshape(-1, dim, dim)
    flat = _each_group(weights.astype(complex), groups, inverse=True)
    split = flat.reshape(len(flat), *np.repeat([2**group for group in groups], 2))
    return split.transpose(0, *range(1, split.ndim, 2), *range(2, split.ndim, 2)).reshape(-1, dim, dim)


def masks(indices: Array, qubits: int) -> tuple[Array, Array]:
    """The X and Z bit masks of the strings at these places."""
    letters = indices[:, None] >> 2 * np.arange(qubits) & 3
    places = 1 << np.arange(qubits)
    return ((letters == 1) | (letters == 2)) @ places, (letters >= 2) @ places


def strings_times(x: Array, z: Array, operators: Array) -> Array:
    """P_m A_m, for the strings with these masks and as many operators."""
    index = np.arange(operators.shape[-1])
    turns = np.bitwise_count(x & z)[:, None] + 2 * np.bitwise_count(z[:, None] & index)
    rows = np.take_along_axis(operators, (index ^ x[:, None])[:, :, None], axis=1)
    return np.array([1, -1j, -1, 1j])[turns & 3][:, :, None] * rows
