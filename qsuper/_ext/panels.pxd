# Panels: several kets side by side, one in each lane of the cells. A whole panel comes from kets of its own
# precision. A single lane comes from double precision, and is scaled to lie within the range of the cells.

from cpython.bytes cimport PyBytes_FromStringAndSize
from libc.math cimport fabs
from libc.string cimport memcpy, memset

from .simd cimport CELL_BYTES, lanes_in, real, transpose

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
    cdef double sums[8]
    cdef double total = 0
    cdef Py_ssize_t i, k
    if real is float:
        memset(&sums[0], 0, sizeof(sums))
        for i in range(count // 8):
            for k in range(8):
                sums[k] += fabs(numbers[8 * i + k])
        for i in range(count - count % 8, count):
            total += fabs(numbers[i])
        for k in range(8):
            total += sums[k]
    return total / count if total > 1e-290 else 1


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


cdef inline void load_panel(const real* kets, Py_ssize_t used, Py_ssize_t rank, Py_ssize_t dim, real* cells,
                            real* spare) noexcept nogil:
    """Put kets (used, rank, dim) into the lanes; idle lanes become zero. `spare` has room for max(dim, 4) cells."""
    cdef Py_ssize_t lanes = lanes_in(cells), width = max(2 * dim, lanes), lane, a, i, block
    cdef bint is_full = used == lanes and width == 2 * dim
    cdef real square[MOST_LANES * MOST_LANES]
    if not is_full:
        memset(spare, 0, lanes * width * sizeof(real))
    for a in range(rank):
        for lane in range(0 if is_full else used):
            memcpy(spare + lane * width, kets + 2 * (lane * rank + a) * dim, 2 * dim * sizeof(real))
        for block in range(width // lanes):
            if is_full:
                transpose(kets + a * width + block * lanes, rank * width, &square[0], lanes)
            else:
                transpose(spare + block * lanes, width, &square[0], lanes)
            for i in range(min(lanes // 2, dim)):
                memcpy(cells + 2 * lanes * ((block * lanes // 2 + i) * rank + a), &square[2 * lanes * i], CELL_BYTES)


cdef inline void unload_panel(const real* cells, Py_ssize_t used, Py_ssize_t rank, Py_ssize_t dim, real* kets,
                              real* spare) noexcept nogil:
    cdef Py_ssize_t lanes = lanes_in(cells), width = max(2 * dim, lanes), lane, a, i, block
    cdef real square[MOST_LANES * MOST_LANES]
    memset(&square[0], 0, sizeof(square))
    for a in range(rank):
        for block in range(width // lanes):
            for i in range(min(lanes // 2, dim)):
                memcpy(&square[2 * lanes * i], cells + 2 * lanes * ((block * lanes // 2 + i) * rank + a), CELL_BYTES)
            transpose(&square[0], lanes, spare + block * lanes, width)
        for lane in range(used):
            memcpy(kets + 2 * (lane * rank + a) * dim, spare + lane * width, 2 * dim * sizeof(real))
