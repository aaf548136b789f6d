"""The Walsh-Hadamard transform, and the sums over Pauli strings that it diagonalises.

Matrices are worked on in strips of a cell's width of XOR-diagonals, the entries [i, i ^ d], which stay in cache.
"""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.string cimport memcpy, memset

from .blas cimport complex64, complex_number
from .guards cimport require, require_masks, require_power_of_two, team_size
from .panels cimport share_of, workspace
from .simd cimport CELL_BYTES, choose_path, quarter_turns, transform

cdef enum:  # a cell in double precision
    LANES = 4
    CELL = 8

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


cdef inline void scatter(const complex_number* cells, complex_number* block, Py_ssize_t stride, Py_ssize_t dim,
                         Py_ssize_t first) noexcept nogil:
    cdef Py_ssize_t lanes = CELL_BYTES // sizeof(complex_number), i, lane
    for i in range(dim):
        for lane in range(min(lanes, dim)):
            memcpy(block + i * stride + (i ^ (first + lane)), cells + i * lanes + lane, sizeof(complex_number))


cdef inline void transform_entries(complex_number* cells, Py_ssize_t dim) noexcept nogil:
    if complex_number is complex64:
        transform(<float*>cells, dim)
    else:
        transform(<double*>cells, dim)


cdef void twirl_strip(complex_number* block, Py_ssize_t stride, const double[:, ::1] spectrum, Py_ssize_t first,
                      complex_number* cells) noexcept nogil:
    cdef Py_ssize_t dim = spectrum.shape[0], lanes = CELL_BYTES // sizeof(complex_number), i, lane
    for i in range(dim):
        for lane in range(min(lanes, dim)):
            memcpy(cells + i * lanes + lane, block + i * stride + (i ^ (first + lane)), sizeof(complex_number))
    transform_entries(cells, dim)
    for i in range(dim):
        for lane in range(min(lanes, dim)):
            if complex_number is complex64:
                (<float*>cells)[2 * (i * lanes + lane)] *= <float>spectrum[i, first + lane]
                (<float*>cells)[2 * (i * lanes + lane) + 1] *= <float>spectrum[i, first + lane]
            else:
                (<double*>cells)[2 * (i * lanes + lane)] *= spectrum[i, first + lane]
                (<double*>cells)[2 * (i * lanes + lane) + 1] *= spectrum[i, first + lane]
    transform_entries(cells, dim)
    scatter(cells, block, stride, dim, first)


def twirl(const double[:, ::1] spectrum, complex_number[:, ::1] matrix, int threads):
    """In place, X -> sum_m P_m X P_m for each N x N block of matrix on or above the diagonal.

    spectrum[u, d] = sum_m (-1)^(|x_m & u| + |z_m & d|) / N.
    """
    cdef Py_ssize_t dim = spectrum.shape[0], order = matrix.shape[0], job, a, b
    require_power_of_two(dim)
    require(spectrum.shape[1] == dim and matrix.shape[1] == order and order % dim == 0,
            "matrix must be square and made of blocks of the size of spectrum")
    cdef Py_ssize_t rank = order // dim, lanes = CELL_BYTES // sizeof(complex_number)
    cdef Py_ssize_t strips = (dim + lanes - 1) // lanes
    threads = team_size(threads, rank * strips)
    cdef Py_ssize_t cells = dim
    cdef bytes owner = workspace(threads, cells)
    cdef char* work = owner
    memset(work, 0, len(owner))
    for job in prange(rank * rank * strips, nogil=True, num_threads=threads, schedule="dynamic", chunksize=16):
        a = job // strips // rank
        b = job // strips % rank
        if a <= b:
            twirl_strip(&matrix[a * dim, b * dim], order, spectrum, job % strips * lanes,
                        <complex_number*>share_of(work, threadid(), cells))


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
