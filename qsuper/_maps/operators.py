"""Operators as users have them, as sparse matrices."""

from typing import Any

import numpy as np
import scipy.sparse

from qsuper._maps import pauli_basis, paulis
from qsuper._support import checks
from qsuper._support.arrays import Array
from qsuper._support.objects import is_qobj

Sparse = Any
"""A scipy.sparse.csr_array of complex entries, (N, N)."""


def pauli_number(label: str) -> int:
    """Return the number of a Pauli string in IXYZ order."""
    return int(label.translate(str.maketrans(paulis.LETTERS, "0123")), 4)


def pauli_string(number: int, qubits: int) -> Sparse:
    """Return the Pauli string that has this number in IXYZ order."""
    (x,), (z,) = pauli_basis.masks(np.array([number]), qubits)
    rows = np.arange(2**qubits)
    quarter_turns = np.bitwise_count(x & z) + 2 * np.bitwise_count(z & rows)
    phases = np.array([1, -1j, -1, 1j])[quarter_turns & 3]
    return scipy.sparse.csr_array((phases, rows ^ x, np.arange(len(rows) + 1)), shape=(len(rows), len(rows)))


def _as_matrix(name: str, value: Any) -> Any:
    """Return a sparse matrix or an array, without making a sparse operator dense."""
    if isinstance(value, str):
        codes = paulis.letter_codes(name, [value], paulis.LETTERS)
        return pauli_string(pauli_number(value), codes.shape[1])
    if is_qobj(value):
        if not value.isoper:
            raise ValueError(f"{name} must be an operator; got a Qobj of type {value.type!r}.")
        # A conversion between QuTiP's own formats would drop the small entries.
        return value.data_as() if value.dtype.__name__ in ("CSR", "Dia") else value.full()
    if hasattr(value, "paulis") or hasattr(value, "to_label"):  # Qiskit's SparsePauliOp and Pauli
        return value.to_matrix(sparse=True)
    return value if scipy.sparse.issparse(value) else checks.as_numbers(name, value)


def sparse_operator(name: str, value: Any) -> Sparse:
    """Return a checked copy of a Pauli label, an array, a sparse matrix, a Qobj, or an operator of Qiskit's."""
    matrix = _as_matrix(name, value)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.shape[0] < 2:
        raise ValueError(f"{name} must be a square matrix of size 2 or more; got shape {matrix.shape}.")
    operator = scipy.sparse.csr_array(matrix, dtype=complex, copy=True)
    operator.sum_duplicates()
    if not np.isfinite(operator.data).all():
        raise ValueError(f"{name} must be finite; it holds a NaN or an infinity. Replace that entry.")
    if operator.nnz:
        checks.complex_array(name, operator.data)  # refuses absurd units
    operator.eliminate_zeros()
    return operator


def adjoint(operator: Sparse) -> Sparse:
    return operator.conj().T.tocsr()


def unstacked(operator: Sparse) -> list[Sparse]:
    """Return the square matrices that lie one below the other in this one."""
    height, dim = operator.shape
    return [operator] if height == dim else [operator[first : first + dim] for first in range(0, height, dim)]


def flattened(listed: list[Sparse], dim: int) -> Sparse:
    """Return a sparse matrix, (K, N^2), that has one of these operators in each row."""
    none = scipy.sparse.csr_array((0, dim**2))
    return scipy.sparse.vstack([none, *(operator.reshape(1, -1) for operator in listed)], "csr")


def row_numbers(operator: Sparse) -> Array:
    """Return the row of each stored entry."""
    return np.arange(operator.shape[0]).repeat(np.diff(operator.indptr))


def norm(operator: Sparse) -> float:
    """Return the Frobenius norm."""
    return float(np.linalg.norm(operator.data))


def traceless(operator: Sparse) -> Sparse:
    dim = operator.shape[0]
    return operator - operator.trace() / dim * scipy.sparse.eye_array(dim, format="csr")


def largest_products(operator: Array, count: int) -> dict[str, float]:
    """Return the largest coefficients, in size, of an operator on qubits as a sum of products of I, Z, - and +."""
    qubits = len(operator).bit_length() - 1
    # X is the sum of lowering and raising, and Y is i times raising less lowering.
    to_ladders = np.array([[1, 0, 0, 0], [0, 0, 0, 1], [0, 1, -1j, 0], [0, 1, 1j, 0]])
    table = pauli_basis.coefficients(operator[None])[0]
    for _ in range(qubits):
        table = table.reshape(4, -1).T @ to_ladders.T
    sizes = abs(table).ravel()
    largest = np.argsort(-sizes, kind="stable")[:count]
    return dict(zip(paulis.spell(paulis.digits(largest, 4, qubits), "IZ-+"), sizes[largest].tolist(), strict=True))
