"""Normal equations: form, factorise and solve, on the upper triangle of a C-ordered matrix.

BLAS reads that as the lower triangle of the conjugate matrix, which OpenBLAS factorises twice as fast.
"""

from cython.parallel cimport prange
from libc.limits cimport INT_MAX
from libc.math cimport sqrt

from .blas cimport cholesky_lower, complex_number, gemm, herk_lower, solve_lower
from .guards cimport part_count, require, team_size

cdef enum:
    UNBLOCKED = 320  # the order up to which LAPACK factorises on its own


cdef inline int triangle_cut(int order, int part, int parts) noexcept nogil:
    """Where to cut a triangle into parts of equal area, at whole BLAS tiles."""
    return order if part == parts else <int>(order * sqrt(<double>part / parts) + 4) // 8 * 8


cdef void update(complex_number* a, int lda, int depth, double alpha, double beta,
                 complex_number* c, int order, int threads) noexcept nogil:
    """c = beta c + alpha a a^H, in the lower triangle. Both have the leading dimension lda."""
    cdef int parts = part_count(order), part, first, last
    cdef char plain = b"N", adjoint = b"C"
    for part in prange(parts, num_threads=min(threads, parts), schedule="dynamic"):
        first = triangle_cut(order, part, parts)
        last = triangle_cut(order, part + 1, parts)
        if first < last:
            herk_lower(last - first, depth, alpha, a + first, lda, beta, c + <Py_ssize_t>first * (lda + 1), lda)
        if 0 < first < last:
            gemm(plain, adjoint, last - first, first, depth, <complex_number>alpha, a + first, lda, a, lda,
                 <complex_number>beta, c + first, lda)


def gram(const complex_number[:, ::1] rows, complex_number[:, ::1] out, int threads):
    """The upper triangle of out = rows^H rows."""
    cdef Py_ssize_t order = rows.shape[1]
    require(0 < out.shape[0] == out.shape[1] == order and 0 < rows.shape[0] <= INT_MAX,
            "out must be square, as wide as rows, and neither may be empty")
    threads = team_size(threads, order // 16)
    with nogil:
        update(<complex_number*>&rows[0, 0], order, rows.shape[0], 1, 0, &out[0, 0], order, threads)


def factorise(complex_number[:, ::1] matrix, int threads):
    """Overwrite the upper triangle with its Cholesky factor. Return whether the matrix was positive definite."""
    require(0 < matrix.shape[0] == matrix.shape[1], "matrix must be square and not empty")
    cdef int order = matrix.shape[0], first = 0, width, rest, parts, failed = 0
    cdef Py_ssize_t part, top, bottom
    cdef char right = b"R", adjoint = b"C"
    threads = team_size(threads, order // 160)
    cdef int panel = order if order <= UNBLOCKED else 96 if order <= 1024 else 192
    with nogil:
        while first < order and not failed:
            width = min(panel, order - first)
            rest = order - first - width
            failed = cholesky_lower(width, &matrix[first, first], order)
            if rest and not failed:
                parts = part_count(rest)
                for part in prange(parts, num_threads=min(threads, parts), schedule="dynamic"):
                    top = first + width + rest * part // parts
                    bottom = first + width + rest * (part + 1) // parts
                    if top < bottom:
                        solve_lower(right, adjoint, bottom - top, width, &matrix[first, first], order,
                                    &matrix[first, top], order)
                update(&matrix[first, first + width], order, width, -1, 1,
                       &matrix[first + width, first + width], rest, threads)
            first += width
    return not failed


def solve(const complex_number[:, ::1] factor, complex_number[:, ::1] sides, int threads, bint halfway=False):
    """In place, sides = sides @ inverse(matrix), given its factor; or if halfway, sides @ inverse(factor)."""
    cdef Py_ssize_t order = factor.shape[0], count = sides.shape[0], part, first, last
    require(0 < order == factor.shape[1] == sides.shape[1] and 0 < count <= INT_MAX,
            "factor must be square, as wide as sides, and neither may be empty")
    cdef Py_ssize_t parts = part_count(8 * count)  # a side is far more work than a row of a product
    threads = team_size(threads, parts)
    cdef char left = b"L", plain = b"N", adjoint = b"C"
    cdef complex_number* triangle = <complex_number*>&factor[0, 0]
    for part in prange(parts, nogil=True, num_threads=threads, schedule="dynamic"):
        first = count * part // parts
        last = count * (part + 1) // parts
        solve_lower(left, plain, order, last - first, triangle, order, &sides[first, 0], order)
        if not halfway:
            solve_lower(left, adjoint, order, last - first, triangle, order, &sides[first, 0], order)
