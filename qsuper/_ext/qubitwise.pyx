"""The stages that act on each qubit apart: a small matrix for each qubit, and events that each have a chance."""

from cython.parallel cimport prange, threadid

from .guards cimport require, team_size
from .panels cimport share_of, workspace
from .simd cimport CELL_BYTES, real


cdef void on_one_qubit(const double* matrix, Py_ssize_t height, Py_ssize_t width, const double* x, double* out,
                       Py_ssize_t before, Py_ssize_t after) noexcept nogil:
    """out[i, a, k] = sum_b matrix[a, b] x[i, b, k]."""
    cdef Py_ssize_t i, a, b, k
    cdef double total
    for i in range(before):
        for a in range(height):
            for k in range(after):
                total = 0
                for b in range(width):
                    total = total + matrix[a * width + b] * x[(i * width + b) * after + k]
                out[(i * height + a) * after + k] = total


cdef void on_each_qubit(double* work, Py_ssize_t room, const double[:, :, :, ::1] table, const long long* codes,
                        const double* x, Py_ssize_t size, double* out) noexcept nogil:
    cdef Py_ssize_t qubits = table.shape[0], height = table.shape[2], width = table.shape[3], before = 1, qubit
    cdef double* target
    for qubit in range(qubits):
        size //= width
        target = out if qubit == qubits - 1 else work + (qubit % 2) * room
        on_one_qubit(&table[qubit, codes[qubit], 0, 0], height, width, x, target, before, size)
        before *= height
        x = target


def apply(const long long[:, ::1] codes, const double[:, :, :, ::1] table, const double[:, ::1] x, double[:, ::1] out,
          int threads):
    """out[m] = (table[0, codes[m, 0]] x table[1, codes[m, 1]] x ...) x[m]. One row of codes may serve all rows."""
    cdef Py_ssize_t rows = x.shape[0], qubits = table.shape[0], row, qubit
    require(qubits == codes.shape[1] > 0 and codes.shape[0] in (1, rows) and out.shape[0] == rows > 0
            and x.shape[1] == int(table.shape[3]) ** int(qubits) > 0
            and out.shape[1] == int(table.shape[2]) ** int(qubits) > 0, "codes, table, x and out must agree in shape")
    for row in range(codes.shape[0]):
        for qubit in range(qubits):
            if not 0 <= codes[row, qubit] < table.shape[1]:
                require(False, "codes are out of range")
    cdef Py_ssize_t room = max(x.shape[1], out.shape[1]), cells = 2 * room * sizeof(double) // CELL_BYTES + 1
    threads = team_size(threads, rows)
    cdef bytes owner = workspace(threads, cells)
    cdef char* work = owner
    for row in prange(rows, nogil=True, num_threads=threads, schedule="static"):
        on_each_qubit(<double*>share_of(work, threadid(), cells), room, table, &codes[row % codes.shape[0], 0],
                      &x[row, 0], x.shape[1], &out[row, 0])


cdef int require_events(const real[:, :, ::1] events, const real[:, ::1] by_event, const real[:, ::1] x,
                        const real[:, ::1] other) except -1:
    return require(events.shape[0] == by_event.shape[0] == x.shape[0] == other.shape[0] > 0
                   and events.shape[1] == by_event.shape[1] > 0 and events.shape[2] == x.shape[1] == other.shape[1] > 0,
                   "events, chances and tables must agree in shape")


cdef void mix_row(const real* chances, const real* events, Py_ssize_t count, const real* x, real keep, real* out,
                  Py_ssize_t width) noexcept nogil:
    cdef Py_ssize_t k, c
    cdef real chance
    for k in range(count):
        keep -= chances[k]
    for c in range(width):
        out[c] = keep * x[c]
    for k in range(count):
        chance = chances[k]
        if chance != 0:
            for c in range(width):
                out[c] += chance * events[k * width + c]


def mix_events(const real[:, :, ::1] events, const real[:, ::1] chances, const real[:, ::1] x, double keep,
               real[:, ::1] out, int threads):
    """out[m] = keep x[m] + sum_k chances[m, k] (events[m, k] - x[m])."""
    cdef Py_ssize_t row
    require_events[real](events, chances, x, out)
    threads = team_size(threads, x.shape[0])
    for row in prange(x.shape[0], nogil=True, num_threads=threads, schedule="static"):
        mix_row(&chances[row, 0], &events[row, 0, 0], events.shape[1], &x[row, 0], <real>keep, &out[row, 0], x.shape[1])


cdef inline real dot(const real* first, const real* second, Py_ssize_t count) noexcept nogil:
    """Eight separate sums let the compiler use vectors without reordering any of them."""
    cdef real sums[8]
    cdef real total = 0
    cdef Py_ssize_t i, lane
    for lane in range(8):
        sums[lane] = 0
    for i in range(count // 8):
        for lane in range(8):
            sums[lane] += first[8 * i + lane] * second[8 * i + lane]
    for i in range(count - count % 8, count):
        total += first[i] * second[i]
    for lane in range(8):
        total += sums[lane]
    return total


cdef void slopes_of_row(const real* weights, const real* events, Py_ssize_t count, const real* x, real* out,
                        Py_ssize_t width) noexcept nogil:
    cdef real without = dot(weights, x, width)
    cdef Py_ssize_t k
    for k in range(count):
        out[k] = dot(weights, events + k * width, width) - without


def event_slopes(const real[:, :, ::1] events, const real[:, ::1] weights, const real[:, ::1] x, real[:, ::1] out,
                 int threads):
    """The adjoint of mix_events in its chances: out[m, k] = weights[m] . (events[m, k] - x[m])."""
    cdef Py_ssize_t row
    require_events[real](events, out, x, weights)
    threads = team_size(threads, x.shape[0])
    for row in prange(x.shape[0], nogil=True, num_threads=threads, schedule="static"):
        slopes_of_row(&weights[row, 0], &events[row, 0, 0], events.shape[1], &x[row, 0], &out[row, 0], x.shape[1])
