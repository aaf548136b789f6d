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
_INTEGRATED = 2e-5  # the relative error that solvers of differential equations leave by default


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


def choi_factors(matrix: Array) -> Factors:
    dim = math.isqrt(len(matrix))
    weights, vectors = np.linalg.eigh(hermitian_part(matrix))
    order = np.argsort(-abs(weights))
    order = order[abs(weights[order]) > 1e-15 * len(matrix) * abs(weights).max()]
    return Factors(vectors.T[order].reshape(len(order), dim, dim).swapaxes(1, 2), weights[order])


def rounding_of(value: Any) -> float:
    """The largest error of an entry, as far as a matrix shows it: by its type, or by ending after some decimals."""
    array = checks.as_numbers("the matrix", value)
    parts = np.concatenate([array.real.ravel()[:4096], array.imag.ravel()[:4096]])
    if array.dtype.kind in "fc" and np.finfo(array.dtype).eps > 1e-10:
        return float(np.finfo(array.dtype).eps * abs(array).max())
    decimals = next((count for count in range(12) if np.array_equal(parts, parts.round(count))), 0)
    return 10.0**-decimals if decimals >= 3 else 0.0


def imported_factors(name: str, matrix: Array, rounding: float) -> Factors:
    """As choi_factors, without the eigenvalues that rounding or an integrator's tolerance left.

    Such dust has both signs, so the small negative eigenvalues show how far it reaches.
    """
    level = max(2 * rounding * len(matrix) ** 0.5, _INTEGRATED * float(np.linalg.norm(matrix)))
    checks.require_hermitian(name, matrix, allowed=level * len(matrix) ** 0.5)
    factors = choi_factors(hermitian_part(matrix))
    negative = -factors.weights[(factors.weights < 0) & (factors.weights >= -level)]
    return factors.take(abs(factors.weights) > min(level, 3 * negative.max(initial=0)))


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
