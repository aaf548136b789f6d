"""Stacks of matrix products, shared out among OpenMP threads that each call a serial BLAS."""

from cython.parallel cimport prange
from libc.limits cimport INT_MAX

from .blas cimport gemm, gemv, scalar
from .guards cimport part_count, require, team_size


cdef int leading_dimension(Py_ssize_t rows, Py_ssize_t columns, Py_ssize_t row_step, Py_ssize_t column_step,
                           Py_ssize_t item, char* op) except -1:
    require(max(rows, columns, row_step, column_step) <= INT_MAX, "sizes must fit a 32-bit BLAS")
    require(row_step % item == 0 and column_step % item == 0, "strides must be whole items")
    if (column_step == item or columns == 1) and (row_step >= columns * item or rows == 1):
        op[0] = b"N"
        return max(row_step // item, columns)
    require((row_step == item or rows == 1) and (column_step >= rows * item or columns == 1),
            "each matrix must be contiguous along its rows or its columns")
    op[0] = b"T"
    return max(column_step // item, rows)


def multiply(const scalar[:, :, :] a, const scalar[:, :, :] b, scalar[:, :, ::1] out, int threads,
             bint conjugate=False):
    """out[s] = a[s] @ b[s]. A stack of one matrix is broadcast. A transposed a can be taken as its conjugate."""
    cdef Py_ssize_t stack = out.shape[0], m = out.shape[1], n = out.shape[2], k = a.shape[2]
    require(a.shape[1] == m and b.shape[1] == k and b.shape[2] == n
            and a.shape[0] in (1, stack) and b.shape[0] in (1, stack), "a, b and out must agree in shape")
    if stack == 0 or m == 0 or n == 0 or k == 0:
        out[:, :, :] = 0
        return
    cdef char op_a, op_b
    cdef int lda = leading_dimension(m, k, a.strides[1], a.strides[2], sizeof(scalar), &op_a)
    cdef int ldb = leading_dimension(k, n, b.strides[1], b.strides[2], sizeof(scalar), &op_b)
    if conjugate:
        require(op_a == b"T" and m > 1, "only a transposed matrix can be conjugated")
        op_a = b"C"
    cdef Py_ssize_t parts = part_count(max(m, n) // stack), job, s, top, bottom, first, last
    threads = team_size(threads, stack * parts)
    cdef Py_ssize_t row_parts = parts if m >= n else 1, column_parts = 1 if m >= n else parts
    cdef scalar one = 1, zero = 0
    for job in prange(stack * parts, nogil=True, num_threads=threads, schedule="static"):
        s = job // parts
        top = m * (job % row_parts) // row_parts
        bottom = m * (job % row_parts + 1) // row_parts
        first = n * (job % column_parts) // column_parts
        last = n * (job % column_parts + 1) // column_parts
        if m == 1 and top < bottom and first < last:
            # GEMM would copy all of b into its own layout, for a single use.
            gemv(op_b, last - first if op_b == b"N" else k, k if op_b == b"N" else last - first,
                 <scalar*>&b[s % b.shape[0], 0, first], ldb, <scalar*>&a[s % a.shape[0], 0, 0],
                 1 if op_a == b"N" else lda, &out[s, 0, first])
        elif top < bottom and first < last:
            gemm(op_b, op_a, last - first, bottom - top, k, one, <scalar*>&b[s % b.shape[0], 0, first], ldb,
                 <scalar*>&a[s % a.shape[0], top, 0], lda, zero, &out[s, top, first], n)


def meet_openmp():
    """Run an empty team. OpenMP pins a thread the first time it does so, and leaves it alone afterwards."""
    cdef int _turn, turns = 0
    for _turn in prange(1, nogil=True, num_threads=1):
        turns += 1
    return turns
