"""The N^2 x N^2 forms of a map. Everything passes through the Choi matrix."""

import math
from typing import Any

import numpy as np

from qsuper._maps import paulis
from qsuper._maps.factors import Factors
from qsuper._support import checks
from qsuper._support.arrays import Array, complex_normal, dagger, energy, hermitian_part
from qsuper._support.linalg import adjoint_times, matmul, thin_qr
from qsuper._support.memory import require_memory
from qsuper._support.progress import tick
from qsuper._support.threads import using_threads

_WORKING_COPIES = 4
_SPARE_EIGENVALUES = 8  # beyond those that are kept; they show the noise, and speed up the others
_POWER_STEPS = 4  # what is kept exceeds the noise threefold, so this leaves a thousandth of the noise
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


def _as_factors(weights: Array, vectors: Array, is_kept: Array) -> Factors:
    """Return some eigenvectors of a Choi matrix as operators, weighted by their eigenvalues, largest first."""
    dim = math.isqrt(len(vectors))
    order = np.argsort(-abs(weights))
    kept = order[is_kept[order]]
    return Factors(vectors.T[kept].reshape(len(kept), dim, dim).swapaxes(1, 2), weights[kept])


def choi_factors(matrix: Array) -> Factors:
    """Return the eigenvectors of a Choi matrix as operators, weighted by its nonzero eigenvalues, largest first."""
    weights, vectors = np.linalg.eigh(hermitian_part(matrix))
    return _as_factors(weights, vectors, _above_noise(weights, len(matrix), 0.0))


def rounding_of(value: Any) -> float:
    """Return the largest rounding error of an entry of a matrix, or 0 if none shows.

    It shows in a type of low precision, or in entries that all end after a few decimals.
    """
    array = checks.as_numbers("the matrix", value)
    first = array.flat[:4096]
    parts = np.concatenate([first.real, first.imag])
    if array.dtype.kind in "fc" and np.finfo(array.dtype).eps > 1e-10:
        return float(np.finfo(array.dtype).eps * abs(array).max())
    decimals = next((count for count in range(12) if np.array_equal(parts, parts.round(count))), 0)
    return 10.0**-decimals if decimals >= 3 else 0.0


def _above_noise(weights: Array, order: int, level: float) -> Array:
    """Return False for each eigenvalue that rounding or an integrator's tolerance left.

    Such errors have both signs, so the small negative eigenvalues show how large they are.
    """
    small_negative = -weights[(weights < 0) & (weights >= -level)]
    cutoff = min(level, 3 * small_negative.max(initial=0))
    return abs(weights) > max(cutoff, 1e-15 * order * abs(weights).max())


def _hermitian_times(matrix: Array, columns: Array) -> Array:
    """Return the Hermitian part of a matrix times some columns, without a transposed copy."""
    tick()
    return (matmul(matrix, columns) + dagger(matmul(dagger(columns), matrix))) / 2


def _leading_eigenpairs(matrix: Array, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return estimates of the largest eigenvalues in size, and their vectors as columns, by subspace iteration."""
    images = complex_normal(rng, len(matrix), count)
    for _ in range(_POWER_STEPS):
        basis = np.ascontiguousarray(thin_qr(images)[0])
        images = _hermitian_times(matrix, basis)
    weights, rotation = np.linalg.eigh(hermitian_part(adjoint_times(basis, images)))
    return weights, matmul(basis, rotation)


def _eigenpairs(matrix: Array, level: float, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return enough eigenpairs of the Hermitian part to reach well into its noise. A low rank needs few."""
    count = 3 * _SPARE_EIGENVALUES
    while 8 * count <= len(matrix):
        weights, vectors = _leading_eigenpairs(matrix, count, rng)
        if np.count_nonzero(~_above_noise(weights, len(matrix), level)) >= _SPARE_EIGENVALUES:
            return weights, vectors
        count *= 4
    return np.linalg.eigh(hermitian_part(matrix))


def imported_factors(name: str, matrix: Array, rounding: float) -> Factors:
    """Return the factors of a Choi matrix, without the eigenvalues that are only noise."""
    order = len(matrix)
    size = energy(matrix) ** 0.5
    level = max(2 * rounding * order**0.5, _SOLVER_TOLERANCE * size)
    rng = np.random.default_rng(0)
    with using_threads():
        # One random column shows the defect to a few percent, so a matrix that is plainly Hermitian needs no more.
        probe = complex_normal(rng, order, 1) / 2**0.5
        defect = 2 * energy(matmul(matrix, probe) - _hermitian_times(matrix, probe)) ** 0.5
        if order < 8 * 3 * _SPARE_EIGENVALUES or defect > level:
            checks.require_hermitian(name, matrix, allowed=level * order**0.5)
        weights, vectors = _eigenpairs(matrix, level, rng)
    return _as_factors(weights, vectors, _above_noise(weights, order, level))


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
