"""Dense Hermitian observables on a few kets, and the adjoint. Each matrix is read from memory once."""

import numpy as np

from cython.parallel cimport prange
from libc.string cimport memset

from .blas cimport complex64, complex_number
from .guards cimport require, team_size
from .simd cimport apply_hermitian, choose_path

AVX2 = choose_path()


cdef inline void add_product(const complex_number* matrix, const complex_number* kets, complex_number* out,
                             Py_ssize_t dim, Py_ssize_t rank) noexcept nogil:
    if complex_number is complex64:
        apply_hermitian(<const float*>matrix, <const float*>kets, <float*>out, dim, rank)
    else:
        apply_hermitian(<const double*>matrix, <const double*>kets, <double*>out, dim, rank)


cdef int require_shapes(const complex_number[:, :, ::1] matrices, const complex_number[:, ::1] kets,
                        const complex_number[:, :, ::1] stacks) except -1:
    return require(0 < matrices.shape[1] == matrices.shape[2] == kets.shape[1] == stacks.shape[2]
                   and 0 < matrices.shape[0] == stacks.shape[0] and 0 < kets.shape[0] == stacks.shape[1],
                   "matrices must be square, and the kets must agree with them in shape")


def apply(const complex_number[:, :, ::1] matrices, const complex_number[:, ::1] kets,
          complex_number[:, :, ::1] out, int threads):
    """out[m, a] = O_m kets[a]."""
    require_shapes(matrices, kets, out)
    cdef Py_ssize_t rank = kets.shape[0], dim = kets.shape[1], m
    threads = team_size(threads, matrices.shape[0])
    for m in prange(matrices.shape[0], nogil=True, num_threads=threads, schedule="static"):
        memset(&out[m, 0, 0], 0, rank * dim * sizeof(complex_number))
        add_product(&matrices[m, 0, 0], &kets[0, 0], &out[m, 0, 0], dim, rank)


def contract(const complex_number[:, :, ::1] matrices, const complex_number[:, :, ::1] kets,
             complex_number[:, ::1] out, int threads):
    """out[a] = sum_m O_m kets[m, a]."""
    require_shapes(matrices, out, kets)
    cdef Py_ssize_t count = matrices.shape[0], rank = out.shape[0], dim = out.shape[1], part, m
    # A fixed number of partial sums keeps rounding the same on any number of threads.
    cdef Py_ssize_t parts = min(count, 32)
    cdef complex_number[:, :, ::1] sums = np.zeros((parts, rank, dim), np.asarray(out).dtype)
    threads = team_size(threads, parts)
    for part in prange(parts, nogil=True, num_threads=threads, schedule="static"):
        for m in range(count * part // parts, count * (part + 1) // parts):
            add_product(&matrices[m, 0, 0], &kets[m, 0, 0], &sums[part, 0, 0], dim, rank)
    np.sum(sums, axis=0, out=np.asarray(out))
