"""Normal equations: form, factorise and solve, on the lower triangle of a C-ordered matrix.

BLAS reads that as the upper triangle of the conjugate matrix.
"""

from cython.parallel cimport prange
from libc.limits cimport INT_MAX
from libc.math cimport sqrt

from .blas cimport cholesky_upper, complex128, gemm, herk_upper, solve_upper
from .guards cimport require, team_size


cdef inline int triangle_cut(int order, int part, int parts) noexcept nogil:
    """Where to cut a triangle into parts of equal area."""
    return <int>(order * sqrt(<double>part / parts) + 0.5)


cdef void update(complex128* a, int lda, int depth, bint by_columns, double alpha, double beta,
                 complex128* c, int ldc, int order, int threads) noexcept nogil:
    """c = beta c + alpha a^H a (by_columns) or alpha a a^H, in the upper triangle."""
    cdef int part, first, last
    cdef char op_a = b"C" if by_columns else b"N", op_b = b"N" if by_columns else b"C"
    cdef Py_ssize_t step = lda if by_columns else 1
    for part in prange(threads, num_threads=threads):
        first = triangle_cut(order, part, threads)
        last = triangle_cut(order, part + 1, threads)
        if first < last:
            herk_upper(op_a, last - first, depth, alpha, a + first * step, lda, beta,
                       c + <Py_ssize_t>first * (ldc + 1), ldc)
        if 0 < first < last:
            gemm(op_a, op_b, first, last - first, depth, <complex128>alpha, a, lda, a + first * step, lda,
                 <complex128>beta, c + <Py_ssize_t>first * ldc, ldc)


cdef void substitute(char op, complex128* factor, int ldf, int order, complex128* sides, int lds, int count,
                     int threads) noexcept nogil:
    cdef Py_ssize_t part, first, last
    for part in prange(threads, num_threads=threads):
        first = count * part // threads
        last = count * (part + 1) // threads
        if first < last:
            solve_upper(op, order, last - first, factor, ldf, sides + first * lds, lds)


def gram(const complex128[:, ::1] rows, complex128[:, ::1] out, int threads):
    """The lower triangle of out = rows^H rows."""
    cdef Py_ssize_t order = rows.shape[1]
    require(0 < out.shape[0] == out.shape[1] == order and 0 < rows.shape[0] <= INT_MAX,
            "out must be square, as wide as rows, and neither may be empty")
    threads = team_size(threads, order // 16)
    with nogil:
        update(<complex128*>&rows[0, 0], order, rows.shape[0], False, 1, 0, &out[0, 0], order, order, threads)


def factorise(complex128[:, ::1] matrix, int threads):
    """Overwrite the lower triangle with its Cholesky factor. Return whether the matrix was positive definite."""
    require(0 < matrix.shape[0] == matrix.shape[1], "matrix must be square and not empty")
    cdef int order = matrix.shape[0], first = 0, width, rest, failed = 0
    cdef int panel = 32 if order <= 512 else 64 if order <= 1024 else 128
    threads = team_size(threads, order // 64)
    with nogil:
        while first < order and not failed:
            width = min(panel, order - first)
            rest = order - first - width
            failed = cholesky_upper(width, &matrix[first, first], order)
            if rest and not failed:
                substitute(b"C", &matrix[first, first], order, width, &matrix[first + width, first], order, rest,
                           threads)
                update(&matrix[first + width, first], order, width, True, -1, 1,
                       &matrix[first + width, first + width], order, rest, threads)
            first += width
    return not failed


def solve(const complex128[:, ::1] factor, complex128[:, ::1] sides, int threads):
    """In place, sides = sides @ inverse(matrix), given what factorise left of the matrix."""
    cdef Py_ssize_t order = factor.shape[0], count = sides.shape[0]
    require(0 < order == factor.shape[1] == sides.shape[1] and 0 < count <= INT_MAX,
            "factor must be square, as wide as sides, and neither may be empty")
    threads = team_size(threads, count // 4)
    with nogil:
        substitute(b"C", <complex128*>&factor[0, 0], order, order, &sides[0, 0], order, count, threads)
        substitute(b"N", <complex128*>&factor[0, 0], order, order, &sides[0, 0], order, count, threads)
