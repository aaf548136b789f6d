"""Maps of single qubits, on a stack of matrices whose entries are states[i, j, :].

A qubit's map is a 4 x 4 matrix on the pair of its bit in i and its bit in j. Complex numbers are pairs of reals.
"""

from cython.parallel cimport prange

from .guards cimport require, require_power_of_two, team_size
from .simd cimport real


cdef struct Corner:
    # The four entries that differ in one qubit's two bits, as offsets.
    Py_ssize_t at[4]


cdef inline Corner corner_of(Py_ssize_t row, Py_ssize_t column, Py_ssize_t half, Py_ssize_t dim,
                             Py_ssize_t width) noexcept nogil:
    cdef Corner corner
    cdef Py_ssize_t first = ((row + (row & -half)) * dim + column + (column & -half)) * width
    corner.at[0], corner.at[1] = first, first + half * width
    corner.at[2], corner.at[3] = first + half * dim * width, first + half * (dim + 1) * width
    return corner


cdef int require_stack(const real[:, :, ::1] states, int qubit) except -1:
    require_power_of_two(states.shape[0])
    return require(states.shape[1] == states.shape[0] and states.shape[2] % 2 == 0 < states.shape[2]
                   and 0 <= qubit < 30 and 2 << qubit <= states.shape[0], "states must be square, and have that qubit")


cdef void add_row(const real* matrix, const real* states, real* out, Py_ssize_t row, Py_ssize_t half, Py_ssize_t dim,
                  Py_ssize_t width) noexcept nogil:
    cdef Py_ssize_t column, a, k
    cdef Corner corner
    cdef real r0, i0, r1, i1, r2, i2, r3, i3
    cdef const real* s0
    cdef const real* s1
    cdef const real* s2
    cdef const real* s3
    cdef real* target
    for column in range(dim // 2):
        corner = corner_of(row, column, half, dim, width)
        s0, s1, s2, s3 = states + corner.at[0], states + corner.at[1], states + corner.at[2], states + corner.at[3]
        for a in range(4):
            r0, i0, r1, i1 = matrix[8 * a], matrix[8 * a + 1], matrix[8 * a + 2], matrix[8 * a + 3]
            r2, i2, r3, i3 = matrix[8 * a + 4], matrix[8 * a + 5], matrix[8 * a + 6], matrix[8 * a + 7]
            target = out + corner.at[a]
            for k in range(width // 2):
                target[2 * k] += (r0 * s0[2 * k] + r1 * s1[2 * k] + r2 * s2[2 * k] + r3 * s3[2 * k]
                                  - i0 * s0[2 * k + 1] - i1 * s1[2 * k + 1] - i2 * s2[2 * k + 1] - i3 * s3[2 * k + 1])
                target[2 * k + 1] += (r0 * s0[2 * k + 1] + r1 * s1[2 * k + 1] + r2 * s2[2 * k + 1] + r3 * s3[2 * k + 1]
                                      + i0 * s0[2 * k] + i1 * s1[2 * k] + i2 * s2[2 * k] + i3 * s3[2 * k])


def add_image(const real[:, ::1] matrix, int qubit, const real[:, :, ::1] states, real[:, :, ::1] out, int threads):
    """out += the qubit's map of states. Qubit 0 is the first Kronecker factor."""
    cdef Py_ssize_t dim = states.shape[0], row
    require_stack(states, qubit)
    require(matrix.shape[0] == 4 and matrix.shape[1] == 8 and out.shape[0] == out.shape[1] == dim
            and out.shape[2] == states.shape[2], "matrix, states and out must agree in shape")
    threads = team_size(threads, dim // 2)
    for row in prange(dim // 2, nogil=True, num_threads=threads, schedule="static"):
        add_row(&matrix[0, 0], &states[0, 0, 0], &out[0, 0, 0], row, dim >> (qubit + 1), dim, states.shape[2])


cdef void gather_row(const real* states, real* out, Py_ssize_t row, Py_ssize_t half, Py_ssize_t dim,
                     Py_ssize_t width) noexcept nogil:
    cdef Py_ssize_t column, a, k
    cdef Corner corner
    cdef real* target
    for column in range(dim // 2):
        corner = corner_of(row, column, half, dim, width)
        for a in range(4):
            target = out + ((row * 4 + a) * (dim // 2) + column) * width
            for k in range(width):
                target[k] = states[corner.at[a] + k]


def gather(int qubit, const real[:, :, ::1] states, real[:, :, ::1] out, int threads):
    """out[row, a] lists the entries in which the qubit's two bits are a, so that BLAS can sum over the others."""
    cdef Py_ssize_t dim = states.shape[0], row
    require_stack(states, qubit)
    require(out.shape[0] == dim // 2 and out.shape[1] == 4 and out.shape[2] == dim // 2 * states.shape[2],
            "states and out must agree in shape")
    threads = team_size(threads, dim // 2)
    for row in prange(dim // 2, nogil=True, num_threads=threads, schedule="static"):
        gather_row(&states[0, 0, 0], &out[0, 0, 0], row, dim >> (qubit + 1), dim, states.shape[2])
