"""Hermitian matrices as real vectors, x_i = tr(B_i rho), in an orthogonal basis with B_0 = 1 and tr(B_i^2) = N.

On qubits the basis is that of the Pauli strings, so x holds their expectations.
"""

import math
from functools import cache

import numpy as np

from qsuper._maps import pauli_basis
from qsuper._maps.paulis import qubit_count
from qsuper._support.arrays import Array, dagger
from qsuper._support.linalg import times

_TABULATED_UP_TO = 16  # the dimension; up to here the change of basis is one product with a table of the strings


def packed(matrices: Array) -> Array:
    """Return Re M + Im M as flat vectors, (..., N^2). They have the inner products of the Hermitian matrices."""
    return (matrices.real + matrices.imag).reshape(*matrices.shape[:-2], -1)


def unpacked(vectors: Array) -> Array:
    """Return the Hermitian matrices, (..., N, N), that `packed` turns into these vectors."""
    dim = math.isqrt(vectors.shape[-1])
    half = (1 + 1j) / 2 * vectors.reshape(*vectors.shape[:-1], dim, dim)
    return half + dagger(half)


def _reflected(vectors: Array, dim: int) -> Array:
    """Return the vectors, (..., N^2), after the reflection that swaps the packed identity with the first axis."""
    normal = np.eye(dim).ravel() / dim**0.5 - np.eye(1, dim**2)[0]
    return vectors - 2 * (vectors @ normal)[..., None] * normal / (normal @ normal)


@cache
def _strings(dim: int) -> Array:
    """Return each Pauli string as a row in which real and imaginary parts alternate, (N^2, 2 N^2)."""
    return np.ascontiguousarray(pauli_basis.combined(np.eye(dim**2))).reshape(dim**2, -1).view(float)


def vectors(matrices: Array) -> Array:
    """Return the real vectors, (..., N^2), of the Hermitian parts of matrices (..., N, N)."""
    dim = matrices.shape[-1]
    leading = matrices.shape[:-2]
    if qubit_count(dim) is None:
        return dim**0.5 * _reflected(packed(matrices + dagger(matrices)) / 2, dim)
    if dim <= _TABULATED_UP_TO:
        flat = np.ascontiguousarray(matrices, complex).reshape(*leading, -1)
        return times(flat.view(float), _strings(dim).T)
    coefficients = pauli_basis.coefficients(matrices.reshape(-1, dim, dim))
    return dim * coefficients.real.reshape(*leading, -1)


def matrices(vectors: Array) -> Array:
    """Return the Hermitian matrices, (..., N, N), of real vectors (..., N^2). It is the inverse of `vectors`."""
    dim = math.isqrt(vectors.shape[-1])
    leading = vectors.shape[:-1]
    if qubit_count(dim) is None:
        return unpacked(_reflected(vectors, dim) / dim**0.5)
    if dim <= _TABULATED_UP_TO:
        flat = times(np.asarray(vectors, float), _strings(dim) / dim)
        return flat.view(complex).reshape(*leading, dim, dim)
    return pauli_basis.combined(vectors.reshape(-1, dim**2) / dim).reshape(*leading, dim, dim)
