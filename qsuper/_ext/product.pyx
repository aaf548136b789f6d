"""Operators applied to product states, one qubit at a time.

Row m prepares the product of kets[q, codes[m, q]]. Rows that begin alike share the work on those qubits, so sorting
them pays; any order is correct. Images are kept in panels, (panels, entries, 2, lanes), with one row in each lane.
The kets and the matrix hold each complex number as two reals.
"""

from cython.parallel cimport prange, threadid
from libc.string cimport memcpy

from .guards cimport require, require_codes, team_size
from .panels cimport MOST_LANES, clear, share_of, workspace
from .simd cimport CELL_BYTES, ascend, choose_path, descend, lanes_in, real, transpose

cdef enum:
    STRIP = 4  # cells of columns in flight, few enough for a thread's partial sums to stay in cache

AVX2 = choose_path()


cdef inline Py_ssize_t shared_qubits(const unsigned char* codes, Py_ssize_t qubits) noexcept nogil:
    """How many leading qubits this row and the one before it prepare alike. The last is always done again."""
    cdef Py_ssize_t qubit = 0
    while qubit < qubits - 1 and codes[qubit] == codes[qubit - qubits]:
        qubit += 1
    return qubit


cdef inline Py_ssize_t place_of(Py_ssize_t column, Py_ssize_t lanes) noexcept nogil:
    """Where in a strip the real part of a column lies."""
    return column + column // lanes * lanes


cdef int require_shapes(const unsigned char[:, ::1] codes, const real[:, :, ::1] kets, const real[:, ::1] matrix,
                        const real[:, :, :, ::1] panels) except -1:
    cdef Py_ssize_t lanes = lanes_in(<real*>NULL), width = matrix.shape[0]
    require_codes(codes, kets.shape[0], kets.shape[1], matrix.shape[1] // 2)
    require(kets.shape[2] == 4 and matrix.shape[1] % 2 == 0, "kets and the matrix must hold whole complex numbers")
    require(panels.shape[0] == (codes.shape[0] + lanes - 1) // lanes and panels.shape[1] == width > 0
            and panels.shape[2] == 2 and panels.shape[3] == lanes, "panels must agree with codes and the matrix")
    return 0


cdef inline Py_ssize_t room_for(Py_ssize_t dim) noexcept nogil:
    """The cells of a tree, of a leaf for each row of a panel, and of a spare strip of a panel."""
    return (2 * dim + 2 * MOST_LANES) * STRIP


cdef void prepare_strip(real* tree, const unsigned char* codes, Py_ssize_t rows, Py_ssize_t qubits, const real* kets,
                        Py_ssize_t kinds, const real* matrix, Py_ssize_t used, real* out,
                        Py_ssize_t width) noexcept nogil:
    cdef Py_ssize_t lanes = lanes_in(tree), dim = <Py_ssize_t>1 << qubits, size = 2 * STRIP * lanes
    cdef Py_ssize_t panel, lane, row, column, i
    cdef real* leaves = tree + 2 * dim * size
    cdef real* spare = leaves + lanes * size
    cdef real* target
    if used < STRIP * lanes:
        clear(tree, dim * STRIP)
    for column in range(used):
        target = tree + place_of(column, lanes)
        for i in range(dim):
            target[i * size] = matrix[2 * (column * dim + i)]
            target[i * size + lanes] = matrix[2 * (column * dim + i) + 1]
    for panel in range((rows + lanes - 1) // lanes):
        for lane in range(lanes):
            row = panel * lanes + lane
            if row < rows:
                descend(tree, leaves + lane * size, kets, codes + row * qubits,
                        shared_qubits(codes + row * qubits, qubits) if row else 0, qubits, kinds)
            else:
                clear(leaves + lane * size, STRIP)
        target = out + panel * width * 2 * lanes if used % lanes == 0 else spare
        for i in range((used + lanes - 1) // lanes):
            transpose(leaves + 2 * i * lanes, size, target + 2 * i * lanes * lanes, 2 * lanes)
            transpose(leaves + (2 * i + 1) * lanes, size, target + (2 * i * lanes + 1) * lanes, 2 * lanes)
        if target == spare:
            memcpy(out + panel * width * 2 * lanes, spare, used * CELL_BYTES)


cdef void unprepare_strip(real* tree, const unsigned char* codes, Py_ssize_t rows, Py_ssize_t qubits, const real* kets,
                          Py_ssize_t kinds, real* matrix, Py_ssize_t used, const real* panels,
                          Py_ssize_t width) noexcept nogil:
    cdef Py_ssize_t lanes = lanes_in(tree), dim = <Py_ssize_t>1 << qubits, size = 2 * STRIP * lanes
    cdef Py_ssize_t panel, row, column, i, last
    cdef unsigned long filled = 0
    cdef real* leaves = tree + 2 * dim * size
    cdef real* spare = leaves + lanes * size
    cdef const real* source
    clear(leaves, 2 * lanes * STRIP)
    for panel in range((rows + lanes - 1) // lanes):
        source = panels + panel * width * 2 * lanes
        if used % lanes:
            source = <real*>memcpy(spare, source, used * CELL_BYTES)
        for i in range((used + lanes - 1) // lanes):
            transpose(source + 2 * i * lanes * lanes, 2 * lanes, leaves + 2 * i * lanes, size)
            transpose(source + (2 * i * lanes + 1) * lanes, 2 * lanes, leaves + (2 * i + 1) * lanes, size)
        for row in range(panel * lanes, min(rows, (panel + 1) * lanes)):
            last = shared_qubits(codes + (row + 1) * qubits, qubits) if row + 1 < rows else 0
            ascend(tree, leaves + (row - panel * lanes) * size, kets, codes + row * qubits, last, qubits, kinds, filled)
            filled = (filled & ((1UL << last) - 1)) | (1UL << last)
    for column in range(used):
        source = tree + place_of(column, lanes)
        for i in range(dim):
            matrix[2 * (column * dim + i)] += source[i * size]
            matrix[2 * (column * dim + i) + 1] += source[i * size + lanes]


def prepare(const unsigned char[:, ::1] codes, const real[:, :, ::1] kets, const real[:, ::1] matrix,
            real[:, :, :, ::1] out, int threads):
    """Lane m of out = matrix @ (the ket of row m). Lanes beyond the last row are zero."""
    cdef Py_ssize_t width = matrix.shape[0], dim = matrix.shape[1] // 2, columns = STRIP * lanes_in(<real*>NULL), strip
    require_shapes(codes, kets, matrix, out)
    threads = team_size(threads, (width + columns - 1) // columns)
    cdef bytes owner = workspace(threads, room_for(dim))
    cdef char* work = owner
    for strip in prange((width + columns - 1) // columns, nogil=True, num_threads=threads, schedule="dynamic"):
        prepare_strip(<real*>share_of(work, threadid(), room_for(dim)), &codes[0, 0], codes.shape[0], codes.shape[1],
                      &kets[0, 0, 0], kets.shape[1], &matrix[strip * columns, 0],
                      min(columns, width - strip * columns), &out[0, strip * columns, 0, 0], width)


def unprepare(const unsigned char[:, ::1] codes, const real[:, :, ::1] kets, const real[:, :, :, ::1] panels,
              real[:, ::1] out, int threads):
    """The adjoint of prepare, added to out: out += sum_m (lane m of panels) (the ket of row m)^H."""
    cdef Py_ssize_t width = out.shape[0], dim = out.shape[1] // 2, columns = STRIP * lanes_in(<real*>NULL), strip
    require_shapes(codes, kets, out, panels)
    threads = team_size(threads, (width + columns - 1) // columns)
    cdef bytes owner = workspace(threads, room_for(dim))
    cdef char* work = owner
    for strip in prange((width + columns - 1) // columns, nogil=True, num_threads=threads, schedule="dynamic"):
        unprepare_strip(<real*>share_of(work, threadid(), room_for(dim)), &codes[0, 0], codes.shape[0],
                        codes.shape[1], &kets[0, 0, 0], kets.shape[1], &out[strip * columns, 0],
                        min(columns, width - strip * columns), &panels[0, strip * columns, 0, 0], width)
