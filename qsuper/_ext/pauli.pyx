"""The Pauli sensing operator and its adjoint, from bit masks.

The string with masks (x, z) acts as (P v)[i] = (-i)^|x & z| (-1)^|z & i| v[i ^ x]. Strings that
share x come from one Walsh-Hadamard transform, of half length because P is Hermitian. Sorting
the strings by x makes the most of that; any order is correct. Four states fill the SIMD lanes.
"""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.string cimport memset

from .guards cimport require, require_masks, team_size
from .simd cimport CELL, LANES, choose_path, correlate, exchange, quarter_turns, transform

AVX2 = choose_path()


cdef inline void load(const double complex[:, :, :] kets, Py_ssize_t first, double* panel) noexcept nogil:
    cdef Py_ssize_t rank = kets.shape[1], dim = kets.shape[2], lane, a, i
    if first + LANES > kets.shape[0]:
        memset(panel, 0, dim * rank * CELL * sizeof(double))
    for lane in range(min(LANES, kets.shape[0] - first)):
        for a in range(rank):
            for i in range(dim):
                panel[(i * rank + a) * CELL + lane] = kets[first + lane, a, i].real
                panel[(i * rank + a) * CELL + LANES + lane] = kets[first + lane, a, i].imag


cdef inline Py_ssize_t frequency(long long x, long long z) noexcept nogil:
    """z without the lowest set bit of x."""
    cdef long long below = (x & -x) - 1
    return (z & below) | ((z >> 1) & ~below)


cdef void expect_panel(const double* left, const double* right, double* cells, Py_ssize_t rank, Py_ssize_t dim,
                       const long long[::1] x, const long long[::1] z, const long long[::1] column,
                       double[:, ::1] out, Py_ssize_t first) noexcept nogil:
    cdef Py_ssize_t m, lane, pairs
    cdef int turns
    cdef double scale
    cdef double* cell
    for m in range(x.shape[0]):
        if m == 0 or x[m] != x[m - 1]:
            pairs = dim // 2 if x[m] else dim
            correlate(left, right, cells, pairs, rank, x[m])
            transform(cells, pairs)
        turns = quarter_turns(x[m] & z[m])
        scale = (1 - (turns & 2)) * (1.0 if x[m] else 0.5)
        cell = cells + frequency(x[m], z[m]) * CELL + (turns & 1) * LANES
        for lane in range(min(LANES, out.shape[0] - first)):
            out[first + lane, column[m]] = scale * cell[lane]


cdef void weigh_panel(const double* kets, double* total, double* cells, Py_ssize_t rank, Py_ssize_t dim,
                      const long long[::1] x, const long long[::1] z, const long long[::1] column,
                      const double[:, ::1] weights, Py_ssize_t first) noexcept nogil:
    cdef Py_ssize_t m, lane, pairs
    cdef int turns
    cdef double scale
    cdef double* cell
    memset(total, 0, dim * rank * CELL * sizeof(double))
    for m in range(x.shape[0]):
        pairs = dim // 2 if x[m] else dim
        if m == 0 or x[m] != x[m - 1]:
            memset(cells, 0, pairs * CELL * sizeof(double))
        turns = quarter_turns(x[m] & z[m])
        scale = (1 - ((turns + 1) & 2)) * (1.0 if x[m] else 0.5)
        cell = cells + frequency(x[m], z[m]) * CELL + (turns & 1) * LANES
        for lane in range(min(LANES, weights.shape[0] - first)):
            cell[lane] += scale * weights[first + lane, column[m]]
        if m + 1 == x.shape[0] or x[m + 1] != x[m]:
            transform(cells, pairs)
            exchange(cells, kets, total, pairs, rank, x[m])


cdef int require_columns(const long long[::1] column, Py_ssize_t strings, Py_ssize_t width) except -1:
    cdef Py_ssize_t m
    require(column.shape[0] == strings == width, "there must be one column for each string")
    for m in range(strings):
        if not 0 <= column[m] < width:
            require(False, "columns must lie below the number of strings")
    return 0


cdef double[:, ::1] workspace(int threads, Py_ssize_t rank, Py_ssize_t dim):
    """Two panels and one transform for each thread, aligned to cache lines."""
    cdef Py_ssize_t size = (2 * rank + 1) * dim * CELL
    raw = np.empty(threads * size + CELL)
    cdef double[::1] view = raw
    cdef Py_ssize_t skip = (-<size_t>&view[0] % 64) // sizeof(double)
    return raw[skip:skip + threads * size].reshape(threads, size)


def expect(const long long[::1] x, const long long[::1] z, const long long[::1] column,
           const double complex[:, :, :] left, const double complex[:, :, :] right,
           double[:, ::1] out, int threads):
    """out[s, column[m]] = Re sum_a <left[s, a]| P_m |right[s, a]>."""
    cdef Py_ssize_t states = left.shape[0], rank = left.shape[1], dim = left.shape[2], group
    require_masks(x, z, dim)
    require_columns(column, x.shape[0], out.shape[1])
    require(right.shape[0] == states == out.shape[0] and right.shape[1] == rank and right.shape[2] == dim,
            "left, right and out must agree in shape")
    cdef Py_ssize_t groups = (states + LANES - 1) // LANES, size = rank * dim * CELL
    threads = team_size(threads, groups)
    cdef double[:, ::1] work = workspace(threads, rank, dim)
    cdef double* mine
    for group in prange(groups, nogil=True, num_threads=threads, schedule="dynamic"):
        mine = &work[threadid(), 0]
        load(left, group * LANES, mine)
        load(right, group * LANES, mine + size)
        expect_panel(mine, mine + size, mine + 2 * size, rank, dim, x, z, column, out, group * LANES)


def weigh(const long long[::1] x, const long long[::1] z, const long long[::1] column,
          const double[:, ::1] weights, const double complex[:, :, :] kets,
          double complex[:, :, ::1] out, int threads):
    """out[s, a] = sum_m weights[s, column[m]] P_m kets[s, a]."""
    cdef Py_ssize_t states = kets.shape[0], rank = kets.shape[1], dim = kets.shape[2], group, lane, a, i
    require_masks(x, z, dim)
    require_columns(column, x.shape[0], weights.shape[1])
    require(weights.shape[0] == states == out.shape[0] and out.shape[1] == rank and out.shape[2] == dim,
            "weights, kets and out must agree in shape")
    cdef Py_ssize_t groups = (states + LANES - 1) // LANES, size = rank * dim * CELL
    threads = team_size(threads, groups)
    cdef double[:, ::1] work = workspace(threads, rank, dim)
    cdef double* mine
    cdef double* cell
    for group in prange(groups, nogil=True, num_threads=threads, schedule="dynamic"):
        mine = &work[threadid(), 0]
        load(kets, group * LANES, mine)
        weigh_panel(mine, mine + size, mine + 2 * size, rank, dim, x, z, column, weights, group * LANES)
        for lane in range(min(LANES, states - group * LANES)):
            for a in range(rank):
                for i in range(dim):
                    cell = mine + size + (i * rank + a) * CELL + lane
                    out[group * LANES + lane, a, i] = cell[0] + 1j * cell[LANES]
