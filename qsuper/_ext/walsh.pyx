"""The Walsh-Hadamard transform, and the sums over Pauli strings that it diagonalises.

Matrices are worked on in strips of a cell's width of XOR-diagonals, the entries [i, i ^ d], which stay in cache.
"""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.string cimport memcpy, memset

from .guards cimport require, require_masks, require_power_of_two, team_size
from .panels cimport clear, share_of, workspace
from .simd cimport choose_path, lanes_in, multiply_cells, outer_strip, prefetch, quarter_turns, real, transform

cdef enum:  # a cell in double precision
    LANES = 4
    CELL = 8

cdef enum:
    STRIPS_AT_ONCE = 4
    ROWS_AHEAD = 8

AVX2 = choose_path()


def hadamard(double[:, ::1] table, int threads):
    """In place, table[u, c] = sum_i (-1)^|u & i| table[i, c]."""
    cdef Py_ssize_t dim = table.shape[0], strips = (table.shape[1] + CELL - 1) // CELL, strip, i, c, width
    require_power_of_two(dim)
    threads = team_size(threads, strips)
    cdef double[:, ::1] work = np.zeros((threads, dim * CELL))
    cdef double* cells
    for strip in prange(strips, nogil=True, num_threads=threads):
        cells = &work[threadid(), 0]
        width = min(CELL, table.shape[1] - strip * CELL)
        for i in range(dim):
            for c in range(width):
                cells[i * CELL + c] = table[i, strip * CELL + c]
        transform(cells, dim)
        for i in range(dim):
            for c in range(width):
                table[i, strip * CELL + c] = cells[i * CELL + c]


cdef inline void scatter(const double complex* cells, double complex* block, Py_ssize_t stride, Py_ssize_t dim,
                         Py_ssize_t first) noexcept nogil:
    cdef Py_ssize_t i, lane
    for i in range(dim):
        for lane in range(min(LANES, dim)):
            block[i * stride + (i ^ (first + lane))] = cells[i * LANES + lane]


cdef inline void spread_kets(const real* kets, Py_ssize_t count, Py_ssize_t rank, Py_ssize_t dim,
                             real* table) noexcept nogil:
    """table[b, j, k] is two cells, with kets[k, b, j ^ lane] in the lanes of the first and -i times it in the other."""
    cdef Py_ssize_t lanes = lanes_in(table), b, j, k, lane
    cdef const real* entry
    clear(table, 2 * count * rank * dim)
    for b in range(rank):
        for j in range(dim):
            for k in range(count):
                for lane in range(min(lanes, dim)):
                    entry = kets + 2 * ((k * rank + b) * dim + (j ^ lane))
                    table[2 * lane], table[2 * lane + 1] = entry[0], entry[1]
                    table[2 * (lanes + lane)], table[2 * (lanes + lane) + 1] = entry[1], -entry[0]
                table += 4 * lanes


cdef void twirl_strips(real* work, const real* kets, const real* table, Py_ssize_t count, Py_ssize_t rank,
                       const double[:, ::1] spectrum, Py_ssize_t first, real* out) noexcept nogil:
    """Fill in a few neighbouring strips of all the blocks, so that each row is written a few cache lines at a time."""
    cdef Py_ssize_t dim = spectrum.shape[0], lanes = lanes_in(work), used = min(lanes, dim), size = 2 * lanes * dim
    cdef Py_ssize_t strips = min(STRIPS_AT_ONCE, dim // used), strip, a, b, i, j, ahead, lane
    cdef real* weights = work + strips * size
    cdef real* cells
    cdef real* row
    clear(weights, strips * dim if used < lanes else 0)
    for i in range(dim):
        for strip in range(strips):
            cells = weights + strip * size + 2 * lanes * i
            for lane in range(used):
                cells[2 * lane] = cells[2 * lane + 1] = <real>spectrum[i, first + strip * lanes + lane]
    for a in range(rank):
        for b in range(a, rank):
            for strip in range(strips):
                cells = work + strip * size
                outer_strip(cells, kets + 2 * a * dim, table + 2 * b * count * size, dim, count, 2 * rank * dim,
                            first + strip * lanes)
                transform(cells, dim)
                multiply_cells(cells, weights + strip * size, dim)
                transform(cells, dim)
            for i in range(dim):
                row = out + 2 * dim * ((a * dim + i) * rank + b)
                for strip in range(strips):
                    cells = work + strip * size + 2 * lanes * i
                    j = i ^ (first + strip * lanes)
                    ahead = (i + ROWS_AHEAD) & (dim - 1)
                    prefetch(out + 2 * (dim * ((a * dim + ahead) * rank + b) + (ahead ^ (first + strip * lanes))))
                    for lane in range(lanes):
                        if lane < dim:
                            memcpy(row + 2 * (j ^ lane), cells + 2 * lane, 2 * sizeof(real))


def twirl(const double[:, ::1] spectrum, const real[:, :, ::1] kets, real[:, ::1] out, int threads):
    """Block (a, b) of out = sum_km P_m conj(kets[k, a]) kets[k, b]^T P_m, for the blocks on and above the diagonal.

    spectrum[u, d] = sum_m (-1)^(|x_m & u| + |z_m & d|) / N. The real and imaginary parts of kets and out lie in turn.
    """
    cdef Py_ssize_t dim = spectrum.shape[0], count = kets.shape[0], rank = kets.shape[1], job
    require_power_of_two(dim)
    require(spectrum.shape[1] == dim and count > 0 and rank > 0 and kets.shape[2] == 2 * dim
            and out.shape[0] == rank * dim and out.shape[1] == 2 * rank * dim,
            "spectrum, kets and out must agree in shape")
    cdef Py_ssize_t width = STRIPS_AT_ONCE * lanes_in(&out[0, 0]), jobs = (dim + width - 1) // width
    threads = team_size(threads, jobs)
    cdef Py_ssize_t cells = 2 * STRIPS_AT_ONCE * dim
    cdef bytes owner = workspace(threads, cells), table_owner = workspace(1, 2 * count * rank * dim)
    cdef char* work = owner
    cdef real* table = <real*>share_of(table_owner, 0, 0)
    spread_kets(&kets[0, 0, 0], count, rank, dim, table)
    for job in prange(jobs, nogil=True, num_threads=threads, schedule="dynamic"):
        twirl_strips(<real*>share_of(work, threadid(), cells), &kets[0, 0, 0], table, count, rank, spectrum,
                     job * width, &out[0, 0])


def combine(const long long[::1] x, const long long[::1] z, const double complex[:, ::1] weights,
            double complex[:, :, ::1] out, int threads):
    """out[l] = sum_m weights[l, m] P_m. The strings must be sorted by x."""
    cdef Py_ssize_t dim = out.shape[1], strings = x.shape[0], row, strip, m
    require_masks(x, z, dim)
    require(out.shape[2] == dim and weights.shape[0] == out.shape[0] and weights.shape[1] == strings,
            "weights and out must agree in shape")
    for m in range(1, strings):
        if x[m] < x[m - 1]:
            require(False, "x must be sorted")
    threads = team_size(threads, out.shape[0])
    cdef double[:, ::1] work = np.empty((threads, dim * CELL))
    cdef double complex[::1] phases = np.array([1, -1j, -1, 1j])
    cdef double complex* cells
    for row in prange(out.shape[0], nogil=True, num_threads=threads):
        cells = <double complex*>&work[threadid(), 0]
        m = 0
        for strip in range((dim + LANES - 1) // LANES):
            memset(cells, 0, dim * CELL * sizeof(double))
            while m < strings and x[m] // LANES == strip:
                cells[z[m] * LANES + x[m] % LANES] += weights[row, m] * phases[quarter_turns(x[m] & z[m])]
                m = m + 1
            transform(<double*>cells, dim)
            scatter(cells, &out[row, 0, 0], dim, dim, strip * LANES)
