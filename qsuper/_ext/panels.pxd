# Panels: several kets side by side, one in each lane of the cells. The arrays outside are always in double
# precision; a lane in single precision is scaled to lie within its range.

from cpython.bytes cimport PyBytes_FromStringAndSize
from libc.math cimport fabs
from libc.string cimport memset

from .simd cimport CELL_BYTES, lanes_in, real

cdef enum:
    MOST_LANES = 8


cdef inline Py_ssize_t panel_count(Py_ssize_t kets, bint rough) noexcept nogil:
    return (kets + 7) // 8 if rough else (kets + 3) // 4


cdef inline bytes workspace(int threads, Py_ssize_t cells):
    """Room for this many cells on each thread. An array would take longer to set up than a small kernel to run.

    Take a plain pointer to it into prange: an object there would make every thread wait for the GIL.
    """
    return PyBytes_FromStringAndSize(NULL, (threads * cells + 1) * CELL_BYTES)


cdef inline void* share_of(char* work, int thread, Py_ssize_t cells) noexcept nogil:
    """One thread's cells, aligned to cache lines."""
    return work + -<size_t>work % CELL_BYTES + thread * cells * CELL_BYTES


cdef inline void clear(real* cells, Py_ssize_t count) noexcept nogil:
    memset(cells, 0, count * CELL_BYTES)


cdef inline double unit_of(const real* cells, const double* numbers, Py_ssize_t count) noexcept nogil:
    """What to divide the numbers by before they go into cells of this precision."""
    cdef double even = 0, odd = 0
    cdef Py_ssize_t i
    if real is float:
        for i in range(count // 2):
            even += fabs(numbers[2 * i])
            odd += fabs(numbers[2 * i + 1])
        if count % 2:
            even += fabs(numbers[count - 1])
    return (even + odd) / count if even + odd > 1e-290 else 1


cdef inline double load(const double complex* kets, Py_ssize_t rank, Py_ssize_t dim, real* lane) noexcept nogil:
    """Put kets (rank, dim) into a lane, and return the unit that they are now in."""
    cdef Py_ssize_t lanes = lanes_in(lane), a, i
    cdef double unit = unit_of(lane, <const double*>kets, 2 * rank * dim), scale = 1 / unit
    for a in range(rank):
        for i in range(dim):
            lane[2 * lanes * (i * rank + a)] = <real>(scale * kets[a * dim + i].real)
            lane[2 * lanes * (i * rank + a) + lanes] = <real>(scale * kets[a * dim + i].imag)
    return unit


cdef inline void unload(const real* lane, double unit, Py_ssize_t rank, Py_ssize_t dim,
                        double complex* kets) noexcept nogil:
    cdef Py_ssize_t lanes = lanes_in(lane), a, i
    cdef double* parts = <double*>kets
    for a in range(rank):
        for i in range(dim):
            parts[2 * (a * dim + i)] = unit * lane[2 * lanes * (i * rank + a)]
            parts[2 * (a * dim + i) + 1] = unit * lane[2 * lanes * (i * rank + a) + lanes]
