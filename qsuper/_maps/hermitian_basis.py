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


def packed(matrices: Array) -> Array:
    """Re M + Im M as a flat vector, which keeps the inner products of Hermitian matrices."""
    return (matrices.real + matrices.imag).reshape(*matrices.shape[:-2], -1)


def unpacked(vectors: Array) -> Array:
    dim = math.isqrt(vectors.shape[-1])
    turned = (1 + 1j) / 2 * vectors.reshape(*vectors.shape[:-1], dim, dim)
    return turned + dagger(turned)


def _reflected(vectors: Array, dim: int) -> Array:
    """The reflection that swaps the packed identity with the first axis."""
    normal = np.eye(dim).ravel() / dim**0.5 - np.eye(1, dim**2)[0]
    return vectors - 2 * (vectors @ normal)[..., None] * normal / (normal @ normal)


@cache
def _strings(dim: int) -> Array:
    """Each Pauli string as a row of real and imaginary parts."""
    return np.ascontiguousarray(pauli_basis.combined(np.eye(dim**2))).reshape(dim**2, -1).view(float)


def vectors(matrices: Array) -> Array:
    """Of the Hermitian parts of matrices (..., N, N), as (..., N^2)."""
    dim, leading = matrices.shape[-1], matrices.shape[:-2]
    if qubit_count(dim) is None:
        return dim**0.5 * _reflected(packed(matrices + dagger(matrices)) / 2, dim)
    if dim <= 16:
        return times(np.ascontiguousarray(matrices, complex).reshape(*leading, -1).view(float), _strings(dim).T)
    return dim * pauli_basis.coefficients(matrices.reshape(-1, dim, dim)).real.reshape(*leading, -1)


def matrices(vectors: Array) -> Array:
    """The inverse of `vectors`."""
    dim, leading = math.isqrt(vectors.shape[-1]), vectors.shape[:-1]
    if qubit_count(dim) is None:
        return unpacked(_reflected(vectors, dim) / dim**0.5)
    if dim <= 16:
        return times(np.asarray(vectors, float), _strings(dim) / dim).view(complex).reshape(*leading, dim, dim)
    return pauli_basis.combined(vectors.reshape(-1, dim**2) / dim).reshape(*leading, dim, dim)
