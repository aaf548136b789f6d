"""The N^2 x N^2 forms of a map. Everything passes through the Choi matrix."""

import math
from typing import Any

import numpy as np

from qsuper._support import checks
from qsuper._support.arrays import Array, hermitian_part
from qsuper._support.memory import require_memory
from qsuper._values import paulis
from qsuper._values.factors import Factors

_WORKING_COPIES = 4


def require_dense_memory(dim: int) -> None:
    what = f"A dense {dim**2} x {dim**2} matrix ({16 * dim**4 / 2**30:,.2f} GiB, and its working copies)"
    require_memory(_WORKING_COPIES * 16 * dim**4, what, "Keep the map in factored form.")


def checked_matrix(name: str, value: Any) -> tuple[Array, int]:
    if len(shape := getattr(value, "shape", ())) == 2:
        require_dense_memory(math.isqrt(max(shape)))
    matrix = checks.square_matrices(name, value, stacked=False)
    dim = math.isqrt(len(matrix))
    if dim**2 != len(matrix):
        raise ValueError(
            f"{name} must be N^2 x N^2, as unequal input and output sizes are not supported; got shape {matrix.shape}."
        )
    return matrix, dim


def choi(factors: Factors) -> Array:
    require_dense_memory(factors.dim)
    stacked = factors.operators.swapaxes(1, 2).reshape(factors.size, -1)
    return (stacked.T * factors.weights) @ stacked.conj()


def choi_factors(name: str, matrix: Array) -> Factors:
    checks.require_hermitian(name, matrix)
    dim = math.isqrt(len(matrix))
    weights, vectors = np.linalg.eigh(hermitian_part(matrix))
    order = np.argsort(-abs(weights))
    order = order[abs(weights[order]) > 1e-15 * len(matrix) * abs(weights).max()]
    return Factors(vectors.T[order].reshape(len(order), dim, dim).swapaxes(1, 2), weights[order])


def reshuffled(matrix: Array) -> Array:
    """The matrix on column-stacked states from the Choi matrix, and back."""
    dim = math.isqrt(len(matrix))
    return matrix.reshape((dim,) * 4).transpose(3, 1, 2, 0).reshape(matrix.shape)


def _change_rows(matrix: Array, qubits: int, inverse: bool) -> Array:
    """T^H matrix, or T matrix if inverse, for the unitary T whose columns are vec(P) / sqrt(N)."""
    single = paulis.MATRICES.swapaxes(1, 2).reshape(4, 4) / 2**0.5
    by_qubit = [*np.arange(2 * qubits).reshape(2, qubits).T.ravel(), 2 * qubits]
    bits = (2,) * (2 * qubits) + (-1,)
    changed = matrix if inverse else matrix.reshape(bits).transpose(by_qubit)
    for qubit in range(qubits):
        changed = (single.T if inverse else single.conj()) @ changed.reshape(4**qubit, 4, -1)
    return (changed.reshape(bits).transpose(np.argsort(by_qubit)) if inverse else changed).reshape(matrix.shape)


def in_pauli_basis(matrix: Array, what: str, *, inverse: bool = False) -> Array:
    """T^H matrix T, or the inverse change."""
    qubits = paulis.require_qubits(math.isqrt(len(matrix)), what)
    half = _change_rows(matrix, qubits, inverse)
    return _change_rows(half.conj().T, qubits, inverse).conj().T
