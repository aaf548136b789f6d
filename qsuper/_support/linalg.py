"""Threaded matrix products and normal equations, on the kernels."""

from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import caxpy, daxpy, get_blas_funcs, saxpy, zaxpy
from scipy.linalg.lapack import zgeqrf, zungqr

from qsuper._ext import matmul as matmul_kernel
from qsuper._ext import normal, sparse, substitution
from qsuper._ext import transpose as transpose_kernel
from qsuper._support.arrays import Array, complex_normal, dagger, inner, interleaved, narrowed, widened
from qsuper._support.threads import threads_for, threads_to_move

_AXPY = {"f": saxpy, "d": daxpy, "F": caxpy, "D": zaxpy}
SPARSE_ENTRY = 16
"""An entry of a sparse product takes as long as so many of a dense one."""

_TINY = 2**17  # multiplications; NumPy has less overhead, and nothing this small is worth a second thread
_RIDGES = (1e-14, 1e-11, 1e-8, 1e-5, 1e-3, 1e-1)
_FEW_ROWS = 4
_FEW_SIDES = 16
_LAPACK_BLOCK = 64
_CACHED_ORDER = 256  # up to here a factor stays in cache, so reading it again for each few sides costs nothing


def _as_stack(array: Array) -> Array:
    """Return a matrix or a stack as (count, rows, columns), copied only if BLAS cannot take its strides."""
    rows, columns = array.shape[-2:]
    down, across = array.strides[-2:]
    item = array.itemsize
    is_row_major = across == item and down >= columns * item
    is_column_major = down == item and across >= rows * item
    if not (is_row_major or is_column_major):
        array = np.ascontiguousarray(array)
    return array if array.ndim == 3 else array[None]


def matmul(a: Array, b: Array) -> Array:
    """Return a @ b for matrices or stacks of matrices of one dtype."""
    if max(a.size * b.shape[-1], b.size * a.shape[-2]) <= _TINY:
        return a * b if a.shape[-1] == 1 else a @ b  # for outer products, @ falls back on a slow loop
    left = _as_stack(a)
    right = _as_stack(b)
    count = len(right) if len(left) == 1 else len(left)
    out = np.empty((count, left.shape[1], right.shape[2]), a.dtype)
    flops = out.size * left.shape[2] * (8 if a.dtype.kind == "c" else 2)
    matmul_kernel.multiply(left, right, out, threads_for(flops))
    return out if max(a.ndim, b.ndim) == 3 else out[0]


def adjoint_times(a: Array, b: Array) -> Array:
    """Return a^H @ b for matrices, without a conjugated copy."""
    if a.size * b.shape[1] <= _TINY or min(a.shape) == 1:
        return a.conj().T @ b
    out = np.empty((1, a.shape[1], b.shape[1]), a.dtype)
    transposed = np.ascontiguousarray(a).T[None]
    matmul_kernel.multiply(transposed, _as_stack(b), out, threads_for(8 * out.size * len(a)), True)
    return out[0]


def row_overlaps(rows: Array) -> Array:
    """Return rows @ rows^H, (count, count). A product is slow on a few long rows, so those go pair by pair."""
    if len(rows) > _FEW_ROWS:
        return matmul(rows, dagger(rows))
    overlaps = np.empty((len(rows), len(rows)), rows.dtype)
    for first, second in combinations_with_replacement(range(len(rows)), 2):
        overlaps[first, second] = np.vdot(rows[second], rows[first])
        overlaps[second, first] = overlaps[first, second].conjugate()
    return overlaps


def add_multiple(total: Array, factor: float, term: Array) -> None:
    """Add factor * term to a contiguous total in place, without a temporary array."""
    if total.size:
        _AXPY[total.dtype.char](term.ravel(), total.reshape(-1), a=factor)


def add_product(total: Array, left: Array, right: Array) -> None:
    """Add left @ right to a contiguous matrix in place, without a temporary array."""
    get_blas_funcs("gemm", (total,))(1.0, right.T, left.T, 1.0, total.T, overwrite_c=True)


def times(stack: Array, matrix: Array) -> Array:
    """Return stack @ matrix as one product, however many leading axes the stack has."""
    return matmul(stack.reshape(-1, stack.shape[-1]), matrix).reshape(*stack.shape[:-1], matrix.shape[1])


def transposed(matrix: Array) -> Array:
    """Return a contiguous transpose of a complex matrix. NumPy's own takes several times as long."""
    source = np.ascontiguousarray(matrix)
    out = np.empty(source.shape[::-1], source.dtype)
    if out.size:
        transpose_kernel.transpose(interleaved(source), interleaved(out), threads_to_move(2 * out.nbytes))
    return out


def thin_qr(matrix: Array) -> tuple[Array, Array]:
    """Return Q, (rows, k), and R, (k, columns), of the reduced QR decomposition, where k is the shorter side.

    On a few columns, NumPy's and SciPy's wrappers take longer than LAPACK.
    """
    rows, columns = matrix.shape
    size = min(rows, columns)
    if size == 0:
        return np.empty((rows, 0), complex), np.empty((0, columns), complex)
    workspace = _LAPACK_BLOCK * columns
    packed, scales, _, _ = zgeqrf(matrix, lwork=workspace)
    is_upper = np.arange(size)[:, None] <= np.arange(columns)
    triangle = packed[:size] * is_upper
    isometry = zungqr(packed[:, :size], scales, lwork=workspace, overwrite_a=True)[0]
    return isometry, triangle


class SparseRows(NamedTuple):
    """A matrix in compressed sparse rows. SciPy's takes longer to set up than a small fit spends on its products."""

    entries: Array
    columns: Array
    starts: Array

    def adjoint(self, width: int) -> "SparseRows":
        """Return the conjugate transpose of this matrix, which has `width` columns."""
        row_lengths = self.starts[1:] - self.starts[:-1]
        rows = np.arange(len(row_lengths), dtype=np.longlong).repeat(row_lengths)
        order = np.argsort(self.columns, kind="stable")
        starts = np.searchsorted(self.columns[order], np.arange(width + 1)).astype(np.longlong)
        return SparseRows(self.entries[order].conj(), rows[order], starts)

    def __matmul__(self, dense: Array) -> Array:
        out = np.empty((len(self.starts) - 1, dense.shape[1]), dense.dtype)
        if out.size:
            threads = threads_to_move(out.nbytes + dense.nbytes)
            sparse.multiply(self.starts, self.columns, self.entries, interleaved(dense), interleaved(out), threads)
        return out


def gram(rows: Array) -> Array:
    """Return the upper triangle of rows^H rows, (columns, columns)."""
    out = np.zeros((rows.shape[1], rows.shape[1]), rows.dtype)
    normal.gram(np.ascontiguousarray(rows), out, threads_for(4 * out.size * len(rows)))
    return out


def _factorise(matrix: Array) -> bool:
    """Overwrite an upper triangle with its Cholesky factor, and return whether the matrix was positive definite."""
    return normal.factorise(matrix, threads_for(len(matrix) ** 3 / 4))


def orthonormalise(columns: Array) -> bool:
    """Make the columns orthonormal in place, and return whether they were independent. If not, nothing changes.

    They are divided by the Cholesky factor of their Gram matrix.
    """
    factor = gram(columns)
    is_independent = _factorise(factor)
    if is_independent:
        normal.solve(factor, columns, threads_for(4 * factor.size * len(columns)), True)
    return is_independent


def exceeds_spectrum(bound: float, matrix: Array) -> bool:
    """Return whether every eigenvalue of a Hermitian matrix, given as an upper triangle, lies below the bound."""
    shifted = np.negative(matrix, order="C")
    shifted.reshape(-1)[:: len(matrix) + 1] += bound
    return _factorise(shifted)


class NormalEquations:
    """The Cholesky factor of a positive semidefinite matrix, which `build` gives as an upper triangle.

    The matrix is in multiples of `unit`, in either precision; sides and solutions are complex128. A singular
    matrix gets the smallest ridge that lets it through; `inflation` then shows it up.
    """

    def __init__(self, build: Callable[[], Array], unit: float = 1.0) -> None:
        """Factorise with ever larger ridges until one works. A failure spoils the matrix, so each try builds it."""
        for ridge in _RIDGES:
            matrix = build()
            diagonal = matrix.reshape(-1)[:: len(matrix) + 1]
            mean = float(diagonal.real.sum()) / len(matrix) or 1.0
            # Rounding errors are of the size of the mean, even in a row whose own diagonal entry vanishes.
            diagonal += ridge * (diagonal.real + ridge**0.5 * mean)
            if _factorise(matrix):
                break
        else:
            matrix = np.eye(len(matrix), dtype=matrix.dtype)
            mean = 1 / _RIDGES[0]
        self._factor = matrix
        self._unit = unit
        self.scale = unit * mean

    def solve(self, sides: Array) -> Array:
        """Return each sides[l], flattened to a row, times the inverse of the matrix, in the shape of `sides`."""
        factor = self._factor
        rows = np.ascontiguousarray(sides).reshape(len(sides), -1)
        threads = threads_for(8 * factor.size * len(rows))
        if len(rows) <= _FEW_SIDES or len(factor) <= _CACHED_ORDER:
            solutions = np.empty_like(rows)
            unit = 1.0
            substitution.solve(factor, rows, solutions, threads)
        else:
            solutions, unit = narrowed(rows.copy(), factor.dtype == np.complex64)
            normal.solve(factor, solutions, threads)
        return widened(solutions, unit / self._unit).reshape(sides.shape)

    def inflation(self, rng: np.random.Generator) -> float:
        """Return an estimate of mean(eigenvalues) * mean(1 / eigenvalues): 1 at best, huge when singular."""
        probes = complex_normal(rng, 4, len(self._factor))
        return self.scale * inner(probes, self.solve(probes)) / inner(probes, probes)
