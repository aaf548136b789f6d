"""Tables of parities, each entry of which is the expectation of one Pauli string.

Row m measures qubit q along letters[m, q], where 1, 2 and 3 are X, Y and Z. Its entry S belongs to the string with
those letters on the qubits whose bits are set in S, and the identity elsewhere. Strings are numbered in IXYZ order.
"""

from cython.parallel cimport prange, threadid

from .guards cimport require, require_codes, team_size
from .panels cimport share_of, workspace
from .simd cimport real


cdef inline void number_strings(const unsigned char* letters, Py_ssize_t qubits, int* strings) noexcept nogil:
    cdef Py_ssize_t place, i, size = 1
    cdef int digit
    strings[0] = 0
    for place in range(qubits):
        digit = letters[qubits - 1 - place] << 2 * place
        for i in range(size):
            strings[size + i] = strings[i] + digit
        size *= 2


cdef int require_shapes(const unsigned char[:, ::1] letters, const real[:, ::1] table, const real[:, ::1] other,
                        Py_ssize_t strings) except -1:
    require(letters.shape[1] <= 15, "there must be at most 15 qubits")
    require_codes(letters, letters.shape[1], 4, table.shape[1])
    return require(letters.shape[0] == table.shape[0] == other.shape[0] and table.shape[1] == other.shape[1]
                   and strings == table.shape[1] * table.shape[1], "letters, tables and strings must agree in shape")


cdef void scale_row(int* strings, const unsigned char* letters, Py_ssize_t qubits, const real* factors,
                    const real* row, real* out) noexcept nogil:
    cdef Py_ssize_t i
    number_strings(letters, qubits, strings)
    for i in range(<Py_ssize_t>1 << qubits):
        out[i] = factors[strings[i]] * row[i]


def scale(const unsigned char[:, ::1] letters, const real[::1] factors, const real[:, ::1] table, real[:, ::1] out,
          int threads):
    """Each entry times the factor of its string."""
    cdef Py_ssize_t row, dim = table.shape[1]
    require_shapes[real](letters, table, out, factors.shape[0])
    threads = team_size(threads, table.shape[0])
    cdef bytes owner = workspace(threads, dim)
    cdef char* work = owner
    for row in prange(table.shape[0], nogil=True, num_threads=threads, schedule="static"):
        scale_row(<int*>share_of(work, threadid(), dim), &letters[row, 0], letters.shape[1], &factors[0],
                  &table[row, 0], &out[row, 0])


def collect(const unsigned char[:, ::1] letters, const real[:, ::1] weights, const real[:, ::1] table, double[::1] out):
    """The adjoint of scale in its factors: adds weights * table to the sum of each string."""
    cdef Py_ssize_t row, i
    require_shapes(letters, table, weights, out.shape[0])
    cdef bytes owner = workspace(1, table.shape[1])
    cdef int* strings = <int*>share_of(owner, 0, 0)
    with nogil:
        for row in range(table.shape[0]):
            number_strings(&letters[row, 0], letters.shape[1], strings)
            for i in range(table.shape[1]):
                out[strings[i]] += weights[row, i] * table[row, i]
