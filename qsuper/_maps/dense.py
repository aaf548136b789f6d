"""The N^2 x N^2 forms of a map. Everything passes through the Choi matrix."""

import math
from typing import Any

import numpy as np

from qsuper._maps import paulis
from qsuper._maps.factors import Factors
from qsuper._support import checks
from qsuper._support.arrays import Array, hermitian_part
from qsuper._support.memory import require_memory

_WORKING_COPIES = 4
_SOLVER_TOLERANCE = 2e-5  # the relative error that solvers of differential equations leave by default


def require_dense_memory(dim: int) -> None:
    what = f"A dense {dim**2} x {dim**2} matrix ({16 * dim**4 / 2**30:,.2f} GiB, and its working copies)"
    require_memory(_WORKING_COPIES * 16 * dim**4, what, "Keep the map in factored form.")


def checked_matrix(name: str, value: Any) -> tuple[Array, int]:
    """Return the value as a complex matrix, (N^2, N^2), and N."""
    shape = getattr(value, "shape", ())
    if len(shape) == 2:
        require_dense_memory(math.isqrt(max(shape)))
    matrix = checks.square_matrices(name, value, stacked=False)
    dim = math.isqrt(len(matrix))
    if dim**2 != len(matrix):
        raise ValueError(
            f"{name} must be N^2 x N^2, as unequal input and output sizes are not supported; got shape {matrix.shape}."
        )
    return matrix, dim


def choi(factors: Factors) -> Array:
    """Return the Choi matrix, (N^2, N^2), on operators whose columns are stacked."""
    require_dense_memory(factors.dim)
    stacked = factors.operators.swapaxes(1, 2).reshape(factors.size, -1)
    return (stacked.T * factors.weights) @ stacked.conj()


def choi_factors(matrix: Array) -> Factors:
    """Return the eigenvectors of a Choi matrix as operators, weighted by its nonzero eigenvalues, largest first."""
    dim = math.isqrt(len(matrix))
    weights, vectors = np.linalg.eigh(hermitian_part(matrix))
    rounding = 1e-15 * len(matrix) * abs(weights).max()
    order = np.argsort(-abs(weights))
    kept = order[abs(weights[order]) > rounding]
    operators = vectors.T[kept].reshape(len(kept), dim, dim).swapaxes(1, 2)
    return Factors(operators, weights[kept])


def rounding_of(value: Any) -> float:
    """Return the largest rounding error of an entry of a matrix, or 0 if none shows.

    It shows in a type of low precision, or in entries that all end after a few decimals.
    """
    array = checks.as_numbers("the matrix", value)
    parts = np.concatenate([array.real.ravel()[:4096], array.imag.ravel()[:4096]])
    if array.dtype.kind in "fc" and np.finfo(array.dtype).eps > 1e-10:
        return float(np.finfo(array.dtype).eps * abs(array).max())
    decimals = next((count for count in range(12) if np.array_equal(parts, parts.round(count))), 0)
    return 10.0**-decimals if decimals >= 3 else 0.0


def imported_factors(name: str, matrix: Array, rounding: float) -> Factors:
    """Return the factors of a Choi matrix, without the eigenvalues that rounding or an integrator's tolerance left.

    Such errors have both signs, so the small negative eigenvalues show how large they are.
    """
    level = max(2 * rounding * len(matrix) ** 0.5, _SOLVER_TOLERANCE * float(np.linalg.norm(matrix)))
    checks.require_hermitian(name, matrix, allowed=level * len(matrix) ** 0.5)
    factors = choi_factors(hermitian_part(matrix))
    small_negative = -factors.weights[(factors.weights < 0) & (factors.weights >= -level)]
    cutoff = min(level, 3 * small_negative.max(initial=0))
    return factors.take(abs(factors.weights) > cutoff)


def reshuffled(matrix: Array) -> Array:
    """Return the matrix that acts on column-stacked states, given the Choi matrix, or the other way round."""
    dim = math.isqrt(len(matrix))
    return matrix.reshape((dim,) * 4).transpose(3, 1, 2, 0).reshape(matrix.shape)


def _change_rows(matrix: Array, qubits: int, inverse: bool) -> Array:
    """Return T^H matrix, or T matrix if inverse, for the unitary T whose columns are vec(P) / sqrt(N)."""
    single = paulis.MATRICES.swapaxes(1, 2).reshape(4, 4) / 2**0.5
    change = single.T if inverse else single.conj()
    # T is a Kronecker product once each qubit's row bit and column bit are neighbours.
    by_qubit = [*np.arange(2 * qubits).reshape(2, qubits).T.ravel(), 2 * qubits]
    bits = (2,) * (2 * qubits) + (-1,)
    changed = matrix if inverse else matrix.reshape(bits).transpose(by_qubit)
    for qubit in range(qubits):
        changed = change @ changed.reshape(4**qubit, 4, -1)
    if inverse:
        changed = changed.reshape(bits).transpose(np.argsort(by_qubit))
    return changed.reshape(matrix.shape)


def in_pauli_basis(matrix: Array, what: str, *, inverse: bool = False) -> Array:
    """Return T^H matrix T, or T matrix T^H if inverse, for the unitary T whose columns are vec(P) / sqrt(N)."""
    qubits = paulis.require_qubits(math.isqrt(len(matrix)), what)
    half = _change_rows(matrix, qubits, inverse)
    return _change_rows(half.conj().T, qubits, inverse).conj().T
