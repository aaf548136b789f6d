"""Operators applied to product states.

Row m prepares the product of kets[q, codes[m, q]] on the leading qubits, and tails[m] on the rest. Rows that begin
alike share the work on those qubits, so sorting them pays; any order is correct. On qubits that few rows share, one sum
over the tail takes half the arithmetic of going qubit by qubit.

Images are kept in panels, (panels, entries, 2, lanes), with one row in each lane. Kets, tails and the matrix hold each
complex number as two reals.
"""

from cython.parallel cimport prange, threadid
from libc.string cimport memcpy

from .guards cimport require, require_codes, require_power_of_two, team_size
from .panels cimport MOST_LANES, clear, load_panel, share_of, unload_panel, workspace
from .simd cimport CELL_BYTES, Product, ascend, choose_path, descend, lanes_in, prefetch, real, transpose

cdef enum:
    STRIP = 4  # cells of columns in flight, few enough for a thread's partial sums to stay in cache

AVX2 = choose_path()


cdef inline Py_ssize_t shared_qubits(const unsigned char* codes, Py_ssize_t heads) noexcept nogil:
    """How many leading qubits this row and the one before it prepare alike."""
    cdef Py_ssize_t qubit = 0
    while qubit < heads and codes[qubit] == codes[qubit - heads]:
        qubit += 1
    return qubit


cdef inline void advance(Product* row, const real* precision) noexcept nogil:
    row.codes += row.heads
    row.tail = <const real*>row.tail + 2 * (row.dim >> row.heads)


cdef inline void prefetch_share(const real* strip, Py_ssize_t lane) noexcept nogil:
    """The strips of two panels lie too far apart for the processor to foresee. Each row fetches its share."""
    cdef Py_ssize_t cell
    for cell in range(STRIP):
        prefetch(<const void*>(<size_t>strip + (lane * STRIP + cell) * CELL_BYTES))


cdef Product first_row(const unsigned char[:, ::1] codes, const real[:, :, ::1] kets, const real[:, ::1] tails,
                       const real[:, ::1] matrix, const real[:, :, :, ::1] panels) except *:
    cdef Py_ssize_t lanes = lanes_in(<real*>NULL), width = matrix.shape[0], dim = matrix.shape[1] // 2
    require_power_of_two(tails.shape[1])
    require_power_of_two(matrix.shape[1])
    require_codes(codes, kets.shape[0], kets.shape[1], matrix.shape[1] // tails.shape[1])
    require(kets.shape[2] == 4 and tails.shape[0] == codes.shape[0], "each row needs whole kets and a tail")
    require(panels.shape[0] == (codes.shape[0] + lanes - 1) // lanes and panels.shape[1] == width > 0
            and panels.shape[2] == 2 and panels.shape[3] == lanes, "panels must agree with codes and the matrix")
    return Product(&kets[0, 0, 0], &tails[0, 0], &codes[0, 0], dim, codes.shape[1], kets.shape[1])


cdef inline Py_ssize_t room_for(Py_ssize_t dim) noexcept nogil:
    """The cells of a tree, of a leaf for each row of a panel, of a spare strip of a panel, and of a spare root."""
    return (3 * dim + 2 * MOST_LANES) * STRIP


# Column c of a strip lies in cell c % STRIP and lane c // STRIP, so that the root of a tree is a panel of kets.

cdef void prepare_strip(real* tree, Product row, Py_ssize_t rows, const real* matrix, Py_ssize_t used, real* out,
                        Py_ssize_t width) noexcept nogil:
    cdef Py_ssize_t lanes = lanes_in(tree), size = 2 * STRIP * lanes, panel, lane, i
    cdef real* leaves = tree + 2 * row.dim * size
    cdef real* spare = leaves + lanes * size
    cdef real* root = spare + lanes * size
    cdef real* target
    if used < STRIP * lanes:
        clear(root, row.dim * STRIP)
        matrix = <real*>memcpy(root, matrix, 2 * used * row.dim * sizeof(real))
    load_panel(matrix, lanes, STRIP, row.dim, tree, tree + row.dim * size)
    for panel in range((rows + lanes - 1) // lanes):
        for lane in range(lanes):
            if panel * lanes + lane < rows:
                prefetch_share(out + (panel + 1) * width * 2 * lanes, lane)
                descend(tree, leaves + lane * size, &row, shared_qubits(row.codes, row.heads) if panel or lane else 0)
                advance(&row, tree)
            else:
                clear(leaves + lane * size, STRIP)
        target = out + panel * width * 2 * lanes if used == STRIP * lanes else spare
        for i in range(2 * STRIP):
            transpose(leaves + i * lanes, size, target + i * lanes, size)
        if target == spare:
            memcpy(out + panel * width * 2 * lanes, spare, used * CELL_BYTES)


cdef void unprepare_strip(real* tree, Product row, Py_ssize_t rows, real* matrix, Py_ssize_t used, const real* panels,
                          Py_ssize_t width) noexcept nogil:
    cdef Py_ssize_t lanes = lanes_in(tree), size = 2 * STRIP * lanes, panel, lane, i, last
    cdef unsigned long filled = 0
    cdef real* leaves = tree + 2 * row.dim * size
    cdef real* spare = leaves + lanes * size
    cdef real* root = spare + lanes * size
    cdef const real* source
    clear(spare, lanes * STRIP)
    for panel in range((rows + lanes - 1) // lanes):
        source = panels + panel * width * 2 * lanes
        if used < STRIP * lanes:
            source = <real*>memcpy(spare, source, used * CELL_BYTES)
        for i in range(2 * STRIP):
            transpose(source + i * lanes, size, leaves + i * lanes, size)
        for lane in range(min(lanes, rows - panel * lanes)):
            prefetch_share(panels + (panel + 1) * width * 2 * lanes, lane)
            last = shared_qubits(row.codes + row.heads, row.heads) if panel * lanes + lane + 1 < rows else 0
            ascend(tree, leaves + lane * size, &row, last, filled)
            filled = (filled & ((1UL << last) - 1)) | (1UL << last)
            advance(&row, tree)
    unload_panel(tree, lanes, STRIP, row.dim, root, tree + row.dim * size)
    for i in range(2 * used * row.dim):
        matrix[i] += root[i]


def prepare(const unsigned char[:, ::1] codes, const real[:, :, ::1] kets, const real[:, ::1] tails,
            const real[:, ::1] matrix, real[:, :, :, ::1] out, int threads):
    """Lane m of out = matrix @ (the ket of row m). Lanes beyond the last row are zero."""
    cdef Py_ssize_t width = matrix.shape[0], columns = STRIP * lanes_in(<real*>NULL), strip
    cdef Product row = first_row(codes, kets, tails, matrix, out)
    threads = team_size(threads, (width + columns - 1) // columns)
    cdef bytes owner = workspace(threads, room_for(row.dim))
    cdef char* work = owner
    for strip in prange((width + columns - 1) // columns, nogil=True, num_threads=threads, schedule="dynamic"):
        prepare_strip(<real*>share_of(work, threadid(), room_for(row.dim)), row, codes.shape[0],
                      &matrix[strip * columns, 0], min(columns, width - strip * columns),
                      &out[0, strip * columns, 0, 0], width)


def unprepare(const unsigned char[:, ::1] codes, const real[:, :, ::1] kets, const real[:, ::1] tails,
              const real[:, :, :, ::1] panels, real[:, ::1] out, int threads):
    """The adjoint of prepare, added to out: out += sum_m (lane m of panels) (the ket of row m)^H."""
    cdef Py_ssize_t width = out.shape[0], columns = STRIP * lanes_in(<real*>NULL), strip
    cdef Product row = first_row(codes, kets, tails, out, panels)
    threads = team_size(threads, (width + columns - 1) // columns)
    cdef bytes owner = workspace(threads, room_for(row.dim))
    cdef char* work = owner
    for strip in prange((width + columns - 1) // columns, nogil=True, num_threads=threads, schedule="dynamic"):
        unprepare_strip(<real*>share_of(work, threadid(), room_for(row.dim)), row, codes.shape[0],
                        &out[strip * columns, 0], min(columns, width - strip * columns),
                        &panels[0, strip * columns, 0, 0], width)
