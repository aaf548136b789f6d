"""Threaded matrix products and normal equations, on the kernels."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import caxpy, daxpy, saxpy, zaxpy
from scipy.linalg.lapack import zgeqrf, zungqr

from qsuper._ext import matmul as matmul_kernel
from qsuper._ext import normal, sparse, substitution
from qsuper._support.arrays import Array, complex_normal, inner, interleaved, narrowed, widened
from qsuper._support.threads import threads_for

_AXPY = {"f": saxpy, "d": daxpy, "F": caxpy, "D": zaxpy}
_TINY = 2**17  # multiplications; NumPy has less overhead, and nothing this small is worth a second thread
_RIDGES = (1e-14, 1e-11, 1e-8, 1e-5, 1e-3, 1e-1)
_FEW_SIDES = 16
_LAPACK_BLOCK = 64
_FLOPS_PER_BYTE = 25  # of a matrix product, in the time that a byte takes to move
_CACHED_ORDER = 256  # up to here a factor stays in cache, so reading it again for each few sides costs nothing


def _as_stack(array: Array) -> Array:
    rows, columns = array.shape[-2:]
    down, across = array.strides[-2:]
    item = array.itemsize
    if not ((across == item and down >= columns * item) or (down == item and across >= rows * item)):
        array = np.ascontiguousarray(array)
    return array if array.ndim == 3 else array[None]


def matmul(a: Array, b: Array) -> Array:
    """a @ b for matrices or stacks of matrices of one dtype."""
    if max(a.size * b.shape[-1], b.size * a.shape[-2]) <= _TINY:
        return a * b if a.shape[-1] == 1 else a @ b  # for outer products, @ falls back on a slow loop
    left, right = _as_stack(a), _as_stack(b)
    out = np.empty((len(right) if len(left) == 1 else len(left), left.shape[1], right.shape[2]), a.dtype)
    flops = out.size * left.shape[2] * (8 if a.dtype.kind == "c" else 2)
    matmul_kernel.multiply(left, right, out, threads_for(flops))
    return out if max(a.ndim, b.ndim) == 3 else out[0]


def adjoint_times(a: Array, b: Array) -> Array:
    """a^H @ b for matrices, without a conjugated copy."""
    if a.size * b.shape[1] <= _TINY or min(a.shape) == 1:
        return a.conj().T @ b
    out, flipped = np.empty((1, a.shape[1], b.shape[1]), a.dtype), np.ascontiguousarray(a).T[None]
    matmul_kernel.multiply(flipped, _as_stack(b), out, threads_for(8 * out.size * len(a)), True)
    return out[0]


def add_multiple(total: Array, factor: float, term: Array) -> None:
    """total += factor * term for a contiguous total, without a temporary array."""
    if total.size:
        _AXPY[total.dtype.char](term.ravel(), total.reshape(-1), a=factor)


def times(stack: Array, matrix: Array) -> Array:
    """stack @ matrix as one product, however many leading axes the stack has."""
    return matmul(stack.reshape(-1, stack.shape[-1]), matrix).reshape(*stack.shape[:-1], matrix.shape[1])


def thin_qr(matrix: Array) -> tuple[Array, Array]:
    """The reduced QR decomposition. On a few columns, NumPy's and SciPy's wrappers take longer than LAPACK."""
    rows, columns = matrix.shape
    size, room = min(rows, columns), _LAPACK_BLOCK * columns
    if size == 0:
        return np.empty((rows, 0), complex), np.empty((0, columns), complex)
    packed, scales, _, _ = zgeqrf(matrix, lwork=room)
    triangle = packed[:size] * (np.arange(size)[:, None] <= np.arange(columns))
    return zungqr(packed[:, :size], scales, lwork=room, overwrite_a=True)[0], triangle


class SparseRows(NamedTuple):
    """A matrix in compressed sparse rows. SciPy's takes longer to set up than a small fit spends on its products."""

    entries: Array
    columns: Array
    starts: Array

    def adjoint(self, width: int) -> "SparseRows":
        order, rows = np.argsort(self.columns, kind="stable"), np.arange(len(self.starts) - 1, dtype=np.longlong)
        starts = np.searchsorted(self.columns[order], np.arange(width + 1)).astype(np.longlong)
        return SparseRows(self.entries[order].conj(), rows.repeat(self.starts[1:] - self.starts[:-1])[order], starts)

    def __matmul__(self, dense: Array) -> Array:
        out = np.empty((len(self.starts) - 1, dense.shape[1]), dense.dtype)
        if out.size:
            threads = threads_for(_FLOPS_PER_BYTE * (out.nbytes + dense.nbytes))
            sparse.multiply(self.starts, self.columns, self.entries, interleaved(dense), interleaved(out), threads)
        return out


def gram(rows: Array) -> Array:
    """The upper triangle of rows^H rows."""
    out = np.zeros((rows.shape[1], rows.shape[1]), rows.dtype)
    normal.gram(np.ascontiguousarray(rows), out, threads_for(4 * out.size * len(rows)))
    return out


def _factorise(matrix: Array) -> bool:
    return normal.factorise(matrix, threads_for(len(matrix) ** 3 / 4))


def orthonormalise(columns: Array) -> bool:
    """In place, by Cholesky's factor of their Gram matrix. False if they are dependent, and then nothing changes."""
    if is_independent := _factorise(factor := gram(columns)):
        normal.solve(factor, columns, threads_for(4 * factor.size * len(columns)), True)
    return is_independent


def exceeds_spectrum(bound: float, matrix: Array) -> bool:
    """Whether every eigenvalue of a Hermitian matrix, given as an upper triangle, lies below the bound."""
    shifted = np.negative(matrix, order="C")
    shifted.reshape(-1)[:: len(matrix) + 1] += bound
    return _factorise(shifted)


class NormalEquations:
    """The Cholesky factor of a positive semidefinite matrix, which `build` gives as an upper triangle.

    The matrix is in multiples of `unit`, in either precision; sides and solutions are complex128. A singular
    matrix gets the smallest ridge that lets it through; `inflation` then shows it up.
    """

    def __init__(self, build: Callable[[], Array], unit: float = 1.0) -> None:
        for ridge in _RIDGES:
            matrix = build()
            diagonal = matrix.reshape(-1)[:: len(matrix) + 1]
            mean = float(diagonal.real.sum()) / len(matrix) or 1.0
            # Rounding errors are of the size of the mean, even in a row whose own diagonal entry vanishes.
            diagonal += ridge * (diagonal.real + ridge**0.5 * mean)
            if _factorise(matrix):
                break
        else:
            matrix, mean = np.eye(len(matrix), dtype=matrix.dtype), 1 / _RIDGES[0]
        self._factor, self._unit, self.scale = matrix, unit, unit * mean

    def solve(self, sides: Array) -> Array:
        """Each sides[l], flattened to a row, times the inverse of the matrix."""
        factor, rows = self._factor, np.ascontiguousarray(sides).reshape(len(sides), -1)
        threads = threads_for(8 * factor.size * len(rows))
        if len(rows) <= _FEW_SIDES or len(factor) <= _CACHED_ORDER:
            solutions, unit = np.empty_like(rows), 1.0
            substitution.solve(factor, rows, solutions, threads)
        else:
            solutions, unit = narrowed(rows.copy(), factor.dtype == np.complex64)
            normal.solve(factor, solutions, threads)
        return widened(solutions, unit / self._unit).reshape(sides.shape)

    def inflation(self, rng: np.random.Generator) -> float:
        """An estimate of mean(eigenvalues) * mean(1 / eigenvalues): 1 at best, huge when singular."""
        probes = complex_normal(rng, 4, len(self._factor))
        return self.scale * inner(probes, self.solve(probes)) / inner(probes, probes)
