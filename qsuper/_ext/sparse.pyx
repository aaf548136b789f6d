"""A sparse matrix times a dense one. Unlike SciPy's product it takes threads, and transposed views without a copy."""

from cython.parallel cimport prange

from .guards cimport require, team_size

cdef enum:
    STRIP = 8  # columns at a time: two cache lines of a row, or as many rows of a transposed view as stay in cache


cdef void multiply_strip(const long long[::1] starts, const long long[::1] columns, const double complex[::1] entries,
                         const double complex[:, :] dense, double complex[:, :] out, Py_ssize_t first,
                         Py_ssize_t width) noexcept nogil:
    cdef double complex total[STRIP]
    cdef Py_ssize_t row, place, c
    for row in range(out.shape[0]):
        for c in range(STRIP):
            total[c] = 0
        for place in range(starts[row], starts[row + 1]):
            for c in range(width):
                total[c] = total[c] + entries[place] * dense[columns[place], first + c]
        for c in range(width):
            out[row, first + c] = total[c]


def multiply(const long long[::1] starts, const long long[::1] columns, const double complex[::1] entries,
             const double complex[:, :] dense, double complex[:, :] out, int threads):
    """out = A @ dense, for A in compressed sparse rows."""
    cdef Py_ssize_t width = out.shape[1], strips = (width + STRIP - 1) // STRIP, index
    require(starts.shape[0] == out.shape[0] + 1 and columns.shape[0] == entries.shape[0] and dense.shape[1] == width,
            "the sparse matrix, dense and out must agree in shape")
    for index in range(starts.shape[0]):
        if not 0 <= starts[index] <= columns.shape[0]:
            require(False, "rows must start within the entries")
    for index in range(columns.shape[0]):
        if not 0 <= columns[index] < dense.shape[0]:
            require(False, "columns must lie below the height of dense")
    threads = team_size(threads, strips)
    for index in prange(strips, nogil=True, num_threads=threads, schedule="static"):
        if (index + 1) * STRIP <= width:
            multiply_strip(starts, columns, entries, dense, out, index * STRIP, STRIP)
        else:
            multiply_strip(starts, columns, entries, dense, out, index * STRIP, width % STRIP)
