"""Product states and product bases, one qubit at a time.

Preparations that begin alike share the work on those qubits, so sorting them pays; any order is
correct. A state is a code from 0 to 5 for Z+ Z- X+ X- Y+ Y-, and a basis 0, 1 or 2 for Z, X, Y.
"""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.math cimport M_SQRT1_2
from libc.string cimport memcpy, memset

from .guards cimport require, team_size

ctypedef double complex complex128

cdef enum:
    STRIP = 32  # columns in flight, few enough for a thread's partial sums to stay in cache


cdef int require_codes(const unsigned char[:, ::1] codes, int limit, Py_ssize_t rows, Py_ssize_t dim) except -1:
    require(1 <= codes.shape[1] <= 30 and dim == 1 << codes.shape[1] and codes.shape[0] == rows,
            "codes must have a row for each setting and a column for each qubit")
    require(rows == 0 or np.max(codes) < limit, "codes are out of range")
    return 0


cdef inline Py_ssize_t shared_qubits(const unsigned char[:, ::1] codes, Py_ssize_t row) noexcept nogil:
    """How many leading qubits this row and the one before it prepare alike."""
    cdef Py_ssize_t qubit = 0
    if 0 < row < codes.shape[0]:
        while qubit < codes.shape[1] and codes[row, qubit] == codes[row - 1, qubit]:
            qubit += 1
    return qubit


cdef inline complex128* level(complex128* tree, Py_ssize_t dim, Py_ssize_t depth) noexcept nogil:
    """The dim >> depth partial sums that remain once depth qubits are contracted."""
    return tree + (2 * dim - (2 * dim >> depth)) * STRIP


cdef inline void contract(const double* source, double* target, Py_ssize_t size, int code) noexcept nogil:
    cdef Py_ssize_t i
    cdef double second = -M_SQRT1_2 if code & 1 else M_SQRT1_2
    if code < 2:
        memcpy(target, source + code * size, size * sizeof(double))
    elif code < 4:
        for i in range(size):
            target[i] = M_SQRT1_2 * source[i] + second * source[size + i]
    else:
        for i in range(size // 2):
            target[2 * i] = M_SQRT1_2 * source[2 * i] - second * source[size + 2 * i + 1]
            target[2 * i + 1] = M_SQRT1_2 * source[2 * i + 1] + second * source[size + 2 * i]


cdef inline void expand(double* source, double* target, Py_ssize_t size, int code) noexcept nogil:
    """Add the adjoint of contract to target, and clear source."""
    cdef Py_ssize_t i
    cdef double second = -M_SQRT1_2 if code & 1 else M_SQRT1_2
    if code < 2:
        for i in range(size):
            target[code * size + i] += source[i]
    else:
        for i in range(size):
            target[i] += M_SQRT1_2 * source[i]
        if code < 4:
            for i in range(size):
                target[size + i] += second * source[i]
        else:
            for i in range(size // 2):
                target[size + 2 * i] += second * source[2 * i + 1]
                target[size + 2 * i + 1] -= second * source[2 * i]
    memset(source, 0, size * sizeof(double))


def prepare(const unsigned char[:, ::1] states, const complex128[:, ::1] columns, complex128[:, ::1] out,
            int threads):
    """out[row] = sum_l ket_row[l] columns[l]."""
    cdef Py_ssize_t dim = columns.shape[0], width = columns.shape[1], qubits = states.shape[1]
    require_codes(states, 6, out.shape[0], dim)
    require(out.shape[1] == width, "columns and out must have one width")
    cdef Py_ssize_t strips = (width + STRIP - 1) // STRIP, strip, size, row, qubit, i
    threads = team_size(threads, strips)
    cdef complex128[:, ::1] work = np.zeros((threads, 2 * dim * STRIP), complex)
    cdef complex128* tree
    for strip in prange(strips, nogil=True, num_threads=threads):
        tree = &work[threadid(), 0]
        size = min(STRIP, width - strip * STRIP) * sizeof(complex128)
        for i in range(dim):
            memcpy(tree + i * STRIP, &columns[i, strip * STRIP], size)
        for row in range(out.shape[0]):
            for qubit in range(shared_qubits(states, row), qubits):
                contract(<double*>level(tree, dim, qubit), <double*>level(tree, dim, qubit + 1),
                         (dim >> qubit) * STRIP, states[row, qubit])
            memcpy(&out[row, strip * STRIP], level(tree, dim, qubits), size)


def unprepare(const unsigned char[:, ::1] states, const complex128[:, ::1] rows, complex128[:, ::1] out,
              int threads):
    """The adjoint of prepare: out[l] = sum_row conj(ket_row[l]) rows[row]."""
    cdef Py_ssize_t dim = out.shape[0], width = out.shape[1], qubits = states.shape[1]
    require_codes(states, 6, rows.shape[0], dim)
    require(rows.shape[1] == width, "rows and out must have one width")
    cdef Py_ssize_t strips = (width + STRIP - 1) // STRIP, strip, size, row, qubit, i
    threads = team_size(threads, strips)
    cdef complex128[:, ::1] work = np.empty((threads, 2 * dim * STRIP), complex)
    cdef complex128* tree
    cdef complex128* leaf
    for strip in prange(strips, nogil=True, num_threads=threads):
        tree = &work[threadid(), 0]
        leaf = level(tree, dim, qubits)
        size = min(STRIP, width - strip * STRIP)
        memset(tree, 0, 2 * dim * STRIP * sizeof(complex128))
        for row in range(rows.shape[0]):
            for i in range(size):
                leaf[i] += rows[row, strip * STRIP + i]
            for qubit in range(qubits - 1, shared_qubits(states, row + 1) - 1, -1):
                expand(<double*>level(tree, dim, qubit + 1), <double*>level(tree, dim, qubit),
                       (dim >> qubit) * STRIP, states[row, qubit])
        for i in range(dim):
            memcpy(&out[i, strip * STRIP], tree + i * STRIP, size * sizeof(complex128))


cdef inline void rotate_qubit(complex128* kets, Py_ssize_t size, Py_ssize_t half, int basis,
                              bint adjoint) noexcept nogil:
    cdef Py_ssize_t pair, i
    cdef complex128 a, b
    for pair in range(size // 2):
        i = pair + (pair & -half)
        a, b = kets[i], kets[i + half]
        if basis == 2 and not adjoint:
            b = b.imag - 1j * b.real
        a, b = a + b, a - b
        if basis == 2 and adjoint:
            b = 1j * b.real - b.imag
        kets[i], kets[i + half] = a, b


cdef inline double rotate_row(const unsigned char* bases, Py_ssize_t qubits, complex128* kets, Py_ssize_t size,
                              bint adjoint) noexcept nogil:
    """Rotate without the factors 1/sqrt(2), and return the square of their product."""
    cdef Py_ssize_t qubit
    cdef double scale = 1
    for qubit in range(qubits):
        if bases[qubit]:
            rotate_qubit(kets, size, 1 << (qubits - 1 - qubit), bases[qubit], adjoint)
            scale *= 0.5
    return scale


def rotate(const unsigned char[:, ::1] bases, complex128[:, :, ::1] kets, int threads):
    """In place, kets[row, a, o] = <outcome o in the basis of the row | kets[row, a]>."""
    cdef Py_ssize_t size = kets.shape[1] * kets.shape[2], row, i
    require_codes(bases, 3, kets.shape[0], kets.shape[2])
    require(size > 0, "kets must not be empty")
    threads = team_size(threads, kets.shape[0])
    cdef double scale
    for row in prange(kets.shape[0], nogil=True, num_threads=threads):
        scale = rotate_row(&bases[row, 0], bases.shape[1], &kets[row, 0, 0], size, False) ** 0.5
        for i in range(2 * size):
            (<double*>&kets[row, 0, 0])[i] *= scale


def overlap(const complex128[:, :, ::1] left, const complex128[:, :, ::1] right, double[:, ::1] out, int threads):
    """out[row, o] = Re sum_a conj(left[row, a, o]) right[row, a, o]."""
    cdef Py_ssize_t rows = left.shape[0], rank = left.shape[1], dim = left.shape[2], row, a, i
    require(right.shape[0] == out.shape[0] == rows and right.shape[1] == rank
            and right.shape[2] == out.shape[1] == dim, "left, right and out must agree in shape")
    threads = team_size(threads, rows)
    for row in prange(rows, nogil=True, num_threads=threads):
        for i in range(dim):
            out[row, i] = 0
        for a in range(rank):
            for i in range(dim):
                out[row, i] += (left[row, a, i].real * right[row, a, i].real
                                + left[row, a, i].imag * right[row, a, i].imag)


def unrotate(const unsigned char[:, ::1] bases, const double[:, ::1] weights, const complex128[:, :, ::1] amplitudes,
             complex128[:, :, ::1] out, int threads):
    """out[row, a] = sum_o weights[row, o] amplitudes[row, a, o] |outcome o in the basis of the row>."""
    cdef Py_ssize_t rows = out.shape[0], rank = out.shape[1], dim = out.shape[2], row, a, i
    require_codes(bases, 3, rows, dim)
    require(weights.shape[0] == amplitudes.shape[0] == rows and 0 < amplitudes.shape[1] == rank
            and weights.shape[1] == amplitudes.shape[2] == dim, "weights, amplitudes and out must agree in shape")
    threads = team_size(threads, rows)
    cdef double scale
    for row in prange(rows, nogil=True, num_threads=threads):
        for a in range(rank):
            for i in range(dim):
                out[row, a, i] = weights[row, i] * amplitudes[row, a, i]
        scale = rotate_row(&bases[row, 0], bases.shape[1], &out[row, 0, 0], rank * dim, True) ** 0.5
        for i in range(2 * rank * dim):
            (<double*>&out[row, 0, 0])[i] *= scale
