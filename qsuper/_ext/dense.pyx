"""Dense Hermitian observables on a few kets, and the adjoint. Each matrix is read from memory once."""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.string cimport memset

from .guards cimport require, team_size
from .simd cimport apply_hermitian, choose_path

AVX2 = choose_path()


cdef int require_shapes(const double complex[:, :, ::1] matrices, const double complex[:, ::1] kets,
                        const double complex[:, :, ::1] stacks) except -1:
    return require(0 < matrices.shape[1] == matrices.shape[2] == kets.shape[1] == stacks.shape[2]
                   and matrices.shape[0] == stacks.shape[0] and 0 < kets.shape[0] == stacks.shape[1],
                   "matrices must be square, and the kets must agree with them in shape")


def apply(const double complex[:, :, ::1] matrices, const double complex[:, ::1] kets,
          double complex[:, :, ::1] out, int threads):
    """out[m, a] = O_m kets[a]."""
    require_shapes(matrices, kets, out)
    cdef Py_ssize_t rank = kets.shape[0], dim = kets.shape[1], m
    threads = team_size(threads, matrices.shape[0])
    for m in prange(matrices.shape[0], nogil=True, num_threads=threads, schedule="static"):
        memset(&out[m, 0, 0], 0, rank * dim * sizeof(double complex))
        apply_hermitian(<double*>&matrices[m, 0, 0], <double*>&kets[0, 0], <double*>&out[m, 0, 0], dim, rank)


def contract(const double complex[:, :, ::1] matrices, const double complex[:, :, ::1] kets,
             double complex[:, ::1] out, int threads):
    """out[a] = sum_m O_m kets[m, a]."""
    require_shapes(matrices, out, kets)
    cdef Py_ssize_t rank = out.shape[0], dim = out.shape[1], m
    threads = team_size(threads, matrices.shape[0])
    cdef double complex[:, :, ::1] sums = np.zeros((threads, rank + 1, dim), complex)  # a spare row parts the threads
    for m in prange(matrices.shape[0], nogil=True, num_threads=threads, schedule="static"):
        apply_hermitian(<double*>&matrices[m, 0, 0], <double*>&kets[m, 0, 0], <double*>&sums[threadid(), 0, 0],
                        dim, rank)
    np.sum(sums[:, :rank], axis=0, out=np.asarray(out))
