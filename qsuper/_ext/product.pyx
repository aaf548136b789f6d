"""Operators applied to product states, one qubit at a time.

Row m prepares the product of kets[q, codes[m, q]]. Rows that begin alike share the work on those qubits, so sorting
them pays; any order is correct. Images are kept in panels, (panels, entries, 2, lanes), with one row in each lane.
"""

from cython.parallel cimport prange, threadid

from .guards cimport require, require_codes, team_size
from .panels cimport clear, share_of, workspace
from .simd cimport ascend, choose_path, descend, lanes_in, real

cdef enum:
    STRIP = 4  # cells of columns in flight, few enough for a thread's partial sums to stay in cache

AVX2 = choose_path()


cdef inline Py_ssize_t shared_qubits(const unsigned char* codes, Py_ssize_t qubits) noexcept nogil:
    """How many leading qubits this row and the one before it prepare alike."""
    cdef Py_ssize_t qubit = 0
    while qubit < qubits and codes[qubit] == codes[qubit - qubits]:
        qubit += 1
    return qubit


cdef inline Py_ssize_t place_of(Py_ssize_t column, Py_ssize_t lanes) noexcept nogil:
    """Where in a strip the real part of a column lies."""
    return column + column // lanes * lanes


cdef int require_shapes(const unsigned char[:, ::1] codes, const real[:, :, ::1] kets, Py_ssize_t width,
                        Py_ssize_t dim, const real[:, :, :, ::1] panels) except -1:
    cdef Py_ssize_t lanes = lanes_in(<real*>NULL)
    require_codes(codes, kets.shape[0], kets.shape[1], dim)
    require(kets.shape[2] == 4, "kets must hold two complex numbers each")
    require(panels.shape[0] == (codes.shape[0] + lanes - 1) // lanes and panels.shape[1] == width > 0
            and panels.shape[2] == 2 and panels.shape[3] == lanes, "panels must agree with codes and the matrix")
    return 0


cdef void prepare_strip(real* tree, const unsigned char* codes, Py_ssize_t rows, Py_ssize_t qubits, const real* kets,
                        Py_ssize_t kinds, const double* matrix, Py_ssize_t used, real* out,
                        Py_ssize_t width) noexcept nogil:
    cdef Py_ssize_t lanes = lanes_in(tree), dim = <Py_ssize_t>1 << qubits, size = 2 * STRIP * lanes, row, column, i
    cdef real* leaf = tree + (2 * dim - 2) * size
    cdef real* target
    if used < STRIP * lanes:
        clear(tree, dim * STRIP)
    for column in range(used):
        target = tree + place_of(column, lanes)
        for i in range(dim):
            target[i * size] = <real>matrix[2 * (column * dim + i)]
            target[i * size + lanes] = <real>matrix[2 * (column * dim + i) + 1]
    if rows % lanes:
        clear(out + rows // lanes * width * 2 * lanes, used)
    for row in range(rows):
        descend(tree, kets, codes + row * qubits, shared_qubits(codes + row * qubits, qubits) if row else 0,
                qubits, kinds)
        target = out + row // lanes * width * 2 * lanes + row % lanes
        for column in range(used):
            target[2 * column * lanes] = leaf[place_of(column, lanes)]
            target[2 * column * lanes + lanes] = leaf[place_of(column, lanes) + lanes]


cdef void unprepare_strip(real* tree, const unsigned char* codes, Py_ssize_t rows, Py_ssize_t qubits, const real* kets,
                          Py_ssize_t kinds, double* matrix, Py_ssize_t used, const real* panels,
                          Py_ssize_t width) noexcept nogil:
    cdef Py_ssize_t lanes = lanes_in(tree), dim = <Py_ssize_t>1 << qubits, size = 2 * STRIP * lanes, row, column, i
    cdef Py_ssize_t last
    cdef unsigned long filled = 0
    cdef real* leaf = tree + (2 * dim - 2) * size
    cdef const real* source
    clear(leaf, STRIP)
    for row in range(rows):
        source = panels + row // lanes * width * 2 * lanes + row % lanes
        for column in range(used):
            leaf[place_of(column, lanes)] = source[2 * column * lanes]
            leaf[place_of(column, lanes) + lanes] = source[2 * column * lanes + lanes]
        last = min(shared_qubits(codes + (row + 1) * qubits, qubits), qubits - 1) if row + 1 < rows else 0
        ascend(tree, kets, codes + row * qubits, last, qubits, kinds, filled)
        filled = (filled & ((1UL << last) - 1)) | (1UL << last)
    for column in range(used):
        source = tree + place_of(column, lanes)
        for i in range(dim):
            matrix[2 * (column * dim + i)] += source[i * size]
            matrix[2 * (column * dim + i) + 1] += source[i * size + lanes]


def prepare(const unsigned char[:, ::1] codes, const real[:, :, ::1] kets, const double complex[:, ::1] matrix,
            real[:, :, :, ::1] out, int threads):
    """Lane m of out = matrix @ (the ket of row m). Lanes beyond the last row are zero."""
    cdef Py_ssize_t width = matrix.shape[0], dim = matrix.shape[1], columns = STRIP * lanes_in(<real*>NULL), strip
    require_shapes(codes, kets, width, dim, out)
    threads = team_size(threads, (width + columns - 1) // columns)
    cdef bytes owner = workspace(threads, 2 * dim * STRIP)
    cdef char* work = owner
    for strip in prange((width + columns - 1) // columns, nogil=True, num_threads=threads, schedule="dynamic"):
        prepare_strip(<real*>share_of(work, threadid(), 2 * dim * STRIP), &codes[0, 0], codes.shape[0], codes.shape[1],
                      &kets[0, 0, 0], kets.shape[1], <const double*>&matrix[strip * columns, 0],
                      min(columns, width - strip * columns), &out[0, strip * columns, 0, 0], width)


def unprepare(const unsigned char[:, ::1] codes, const real[:, :, ::1] kets, const real[:, :, :, ::1] panels,
              double complex[:, ::1] out, int threads):
    """The adjoint of prepare, added to out: out += sum_m (lane m of panels) (the ket of row m)^H."""
    cdef Py_ssize_t width = out.shape[0], dim = out.shape[1], columns = STRIP * lanes_in(<real*>NULL), strip
    require_shapes(codes, kets, width, dim, panels)
    threads = team_size(threads, (width + columns - 1) // columns)
    cdef bytes owner = workspace(threads, 2 * dim * STRIP)
    cdef char* work = owner
    for strip in prange((width + columns - 1) // columns, nogil=True, num_threads=threads, schedule="dynamic"):
        unprepare_strip(<real*>share_of(work, threadid(), 2 * dim * STRIP), &codes[0, 0], codes.shape[0],
                        codes.shape[1], &kets[0, 0, 0], kets.shape[1], <double*>&out[strip * columns, 0],
                        min(columns, width - strip * columns), &panels[0, strip * columns, 0, 0], width)
