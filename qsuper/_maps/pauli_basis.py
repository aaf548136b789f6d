"""Matrices as sums of Pauli strings, in IXYZ order, in O(N^2 log N)."""

from functools import cache

import numpy as np

from qsuper._maps.paulis import MATRICES
from qsuper._support.arrays import Array
from qsuper._support.linalg import matmul


@cache
def _strings(qubits: int) -> Array:
    """Return all the strings on one or two qubits, each flattened to a row, (4^qubits, 4^qubits)."""
    matrices = MATRICES if qubits == 1 else np.einsum("aij,bkl->abikjl", MATRICES, MATRICES)
    return matrices.reshape(4**qubits, -1).astype(complex)


def _groups(dim: int) -> list[int]:
    """Return the sizes of the groups of qubits that are transformed together: pairs, and any qubit left over."""
    qubits = dim.bit_length() - 1
    return [2] * (qubits // 2) + [1] * (qubits % 2)


def _each_group(flat: Array, groups: list[int], inverse: bool) -> Array:
    """Return the rows, (count, N^2), with every group of qubits changed to the Pauli basis, or back if inverse.

    Each pass changes the last group and moves it to the front, so that every pass is one large product.
    """
    for group in reversed(groups):
        change = _strings(group).T if inverse else _strings(group).conj() / 2**group
        flat = matmul(change[None], flat.reshape(len(flat), -1, 4**group).swapaxes(1, 2))
    return flat.reshape(len(flat), -1)


def coefficients(matrices: Array) -> Array:
    """Return tr(P M) / N for every string P, (count, N^2), of a stack of matrices (count, N, N)."""
    groups = _groups(matrices.shape[-1])
    sizes = [2**group for group in groups]
    split = matrices.reshape(len(matrices), *sizes, *sizes)
    # Put each group's row index beside its column index.
    paired_axes = 1 + np.arange(2 * len(groups)).reshape(2, -1).T.ravel()
    flat = np.ascontiguousarray(split.transpose(0, *paired_axes), complex)
    if len(groups) == 1:
        return flat.reshape(len(flat), -1) @ _strings(groups[0]).conj().T / sizes[0]
    return _each_group(flat, groups, inverse=False)


def combined(weights: Array) -> Array:
    """Return the matrices sum_P weights[:, P] P, (count, N, N). It is the inverse of `coefficients`."""
    dim = round(weights.shape[-1] ** 0.5)
    groups = _groups(dim)
    if len(groups) == 1:
        return (weights @ _strings(groups[0])).reshape(-1, dim, dim)
    flat = _each_group(weights.astype(complex), groups, inverse=True)
    split = flat.reshape(len(flat), *np.repeat([2**group for group in groups], 2))
    row_axes = range(1, split.ndim, 2)
    column_axes = range(2, split.ndim, 2)
    return split.transpose(0, *row_axes, *column_axes).reshape(-1, dim, dim)


def masks(indices: Array, qubits: int) -> tuple[Array, Array]:
    """Return the X and the Z bit masks, each (count,), of the strings with these numbers. Y is in both."""
    letters = (indices[:, None] >> (2 * np.arange(qubits))) & 3
    bit_values = 1 << np.arange(qubits)
    has_x = (letters == 1) | (letters == 2)
    has_z = letters >= 2
    return has_x @ bit_values, has_z @ bit_values


def strings_times(x: Array, z: Array, operators: Array) -> Array:
    """Return the products P_m A_m, (count, N, N), of the strings with these masks and as many operators."""
    index = np.arange(operators.shape[-1])
    # A string permutes the rows, and multiplies each by a power of -i.
    powers = np.bitwise_count(x & z)[:, None] + 2 * np.bitwise_count(z[:, None] & index)
    phases = np.array([1, -1j, -1, 1j])[powers & 3]
    source_rows = index ^ x[:, None]
    permuted = np.take_along_axis(operators, source_rows[:, :, None], axis=1)
    return phases[:, :, None] * permuted
