"""A sparse matrix times a dense one. Unlike SciPy's product it takes threads, and skips parts that are zero."""

from cython.parallel cimport prange
from libc.string cimport memset

from .guards cimport require, team_size
from .simd cimport real


cdef void multiply_narrow_row(const long long* columns, const double complex* entries, Py_ssize_t count,
                              const real* dense, real* out, Py_ssize_t width) noexcept nogil:
    """A few columns fill no vector, so each is summed in registers."""
    cdef Py_ssize_t place, c
    cdef const real* source
    cdef double re, im
    for c in range(width):
        re = 0
        im = 0
        for place in range(count):
            source = dense + 2 * (width * columns[place] + c)
            re += entries[place].real * source[0] - entries[place].imag * source[1]
            im += entries[place].real * source[1] + entries[place].imag * source[0]
        out[2 * c] = <real>re
        out[2 * c + 1] = <real>im


cdef void multiply_row(const long long* columns, const double complex* entries, Py_ssize_t count, const real* dense,
                       real* out, Py_ssize_t width) noexcept nogil:
    cdef Py_ssize_t place, c
    cdef const real* source
    cdef real re, im
    if width < 8:
        multiply_narrow_row(columns, entries, count, dense, out, width)
        return
    if count == 0:
        memset(out, 0, 2 * width * sizeof(real))
    for place in range(count):
        source, re, im = dense + 2 * width * columns[place], <real>entries[place].real, <real>entries[place].imag
        if place == 0:
            for c in range(2 * width):
                out[c] = re * source[c]
        elif re != 0:
            for c in range(2 * width):
                out[c] += re * source[c]
        if im != 0:
            for c in range(width):
                out[2 * c] -= im * source[2 * c + 1]
                out[2 * c + 1] += im * source[2 * c]


def multiply(const long long[::1] starts, const long long[::1] columns, const double complex[::1] entries,
             const real[:, ::1] dense, real[:, ::1] out, int threads):
    """out = A @ dense, for A in compressed sparse rows. The others have their real and imaginary parts interleaved."""
    cdef Py_ssize_t width = out.shape[1] // 2, index
    require(starts.shape[0] == out.shape[0] + 1 and columns.shape[0] == entries.shape[0] > 0
            and dense.shape[1] == out.shape[1] == 2 * width > 0,
            "the sparse matrix, dense and out must agree in shape")
    for index in range(starts.shape[0]):
        if not 0 <= starts[index] <= columns.shape[0]:
            require(False, "rows must start within the entries")
    for index in range(columns.shape[0]):
        if not 0 <= columns[index] < dense.shape[0]:
            require(False, "columns must lie below the height of dense")
    threads = team_size(threads, out.shape[0])
    for index in prange(out.shape[0], nogil=True, num_threads=threads, schedule="dynamic", chunksize=16):
        multiply_row(&columns[0] + starts[index], &entries[0] + starts[index], starts[index + 1] - starts[index],
                     &dense[0, 0], &out[index, 0], width)
