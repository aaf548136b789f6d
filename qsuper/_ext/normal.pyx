"""Normal equations: form, factorise and solve, on the upper triangle of a C-ordered matrix.

BLAS reads that as the lower triangle of the conjugate matrix, which OpenBLAS factorises twice as fast.
"""

from cython.parallel cimport prange
from libc.limits cimport INT_MAX
from libc.math cimport sqrt

from .blas cimport cholesky_lower, complex128, gemm, herk_lower, solve_lower
from .guards cimport require, team_size


cdef inline int triangle_cut(int order, int part, int parts) noexcept nogil:
    """Where to cut a triangle into parts of equal area."""
    return <int>(order * sqrt(<double>part / parts) + 0.5)


cdef void update(complex128* a, int lda, int depth, double alpha, double beta,
                 complex128* c, int order, int threads) noexcept nogil:
    """c = beta c + alpha a a^H, in the lower triangle. Both have the leading dimension lda."""
    cdef int part, first, last
    cdef char plain = b"N", adjoint = b"C"
    for part in prange(threads, num_threads=threads):
        first = triangle_cut(order, part, threads)
        last = triangle_cut(order, part + 1, threads)
        if first < last:
            herk_lower(last - first, depth, alpha, a + first, lda, beta, c + <Py_ssize_t>first * (lda + 1), lda)
        if 0 < first < last:
            gemm(plain, adjoint, last - first, first, depth, <complex128>alpha, a + first, lda, a, lda,
                 <complex128>beta, c + first, lda)


def gram(const complex128[:, ::1] rows, complex128[:, ::1] out, int threads):
    """The upper triangle of out = rows^H rows."""
    cdef Py_ssize_t order = rows.shape[1]
    require(0 < out.shape[0] == out.shape[1] == order and 0 < rows.shape[0] <= INT_MAX,
            "out must be square, as wide as rows, and neither may be empty")
    threads = team_size(threads, order // 16)
    with nogil:
        update(<complex128*>&rows[0, 0], order, rows.shape[0], 1, 0, &out[0, 0], order, threads)


def factorise(complex128[:, ::1] matrix, int threads):
    """Overwrite the upper triangle with its Cholesky factor. Return whether the matrix was positive definite."""
    require(0 < matrix.shape[0] == matrix.shape[1], "matrix must be square and not empty")
    cdef int order = matrix.shape[0], first = 0, width, rest, failed = 0
    cdef Py_ssize_t part, top, bottom
    threads = team_size(threads, order // 160)
    cdef int panel = order if threads == 1 else 96 if order <= 1024 else 192
    with nogil:
        while first < order and not failed:
            width = min(panel, order - first)
            rest = order - first - width
            failed = cholesky_lower(width, &matrix[first, first], order)
            if rest and not failed:
                for part in prange(threads, num_threads=threads):
                    top = first + width + rest * part // threads
                    bottom = first + width + rest * (part + 1) // threads
                    if top < bottom:
                        solve_lower(b"R", b"C", bottom - top, width, &matrix[first, first], order,
                                    &matrix[first, top], order)
                update(&matrix[first, first + width], order, width, -1, 1,
                       &matrix[first + width, first + width], rest, threads)
            first += width
    return not failed


def solve(const complex128[:, ::1] factor, complex128[:, ::1] sides, int threads):
    """In place, sides = sides @ inverse(matrix), given what factorise left of the matrix."""
    cdef Py_ssize_t order = factor.shape[0], count = sides.shape[0], part, first, last
    require(0 < order == factor.shape[1] == sides.shape[1] and 0 < count <= INT_MAX,
            "factor must be square, as wide as sides, and neither may be empty")
    threads = team_size(threads, count // 4)
    for part in prange(threads, nogil=True, num_threads=threads):
        first = count * part // threads
        last = count * (part + 1) // threads
        solve_lower(b"L", b"N", order, last - first, <complex128*>&factor[0, 0], order, &sides[first, 0], order)
        solve_lower(b"L", b"C", order, last - first, <complex128*>&factor[0, 0], order, &sides[first, 0], order)
