"""From panels of kets to the probabilities of outcomes in product bases, and back.

Row m measures qubit q along the axis codes[m, q]. `turns` holds a unitary for each qubit and axis, as eight reals,
and `mixers` a real 2 x 2 matrix, as four.
"""

from cython.parallel cimport prange, threadid

from .guards cimport require, require_codes, team_size
from .panels cimport MOST_LANES, share_of, workspace
from .simd cimport choose_path, flows, lanes_in, mix, overlap, real, rotate, scale_cells, transpose

AVX2 = choose_path()


cdef struct Panel:
    const unsigned char* codes
    Py_ssize_t first, used, qubits, dim


cdef inline Panel panel_of(const unsigned char[:, ::1] codes, Py_ssize_t index, Py_ssize_t lanes) noexcept nogil:
    cdef Py_ssize_t first = index * lanes
    return Panel(&codes[first, 0], first, min(lanes, codes.shape[0] - first), codes.shape[1],
                 <Py_ssize_t>1 << codes.shape[1])


cdef inline void gather(const Panel* panel, const real* matrices, Py_ssize_t kinds, Py_ssize_t size, Py_ssize_t qubit,
                        real* out) noexcept nogil:
    """Each lane's matrix for one qubit, of up to eight reals. Idle lanes repeat the first."""
    cdef Py_ssize_t lanes = lanes_in(out), lane, entry, block
    cdef real rows[8 * MOST_LANES]
    cdef const real* matrix
    for lane in range(lanes):
        matrix = matrices + size * (qubit * kinds + panel.codes[(lane < panel.used) * lane * panel.qubits + qubit])
        for entry in range(8):
            rows[8 * lane + entry] = matrix[entry] if entry < size else 0
    for block in range(8 // lanes):
        transpose(&rows[block * lanes], 8, out + block * lanes * lanes, lanes)


cdef inline void load_table(const Panel* panel, const real* table, real* out) noexcept nogil:
    cdef Py_ssize_t lanes = lanes_in(out), lane, i
    if panel.used == lanes <= panel.dim:
        for i in range(panel.dim // lanes):
            transpose(table + panel.first * panel.dim + i * lanes, panel.dim, out + i * lanes * lanes, lanes)
        return
    for lane in range(lanes):
        for i in range(panel.dim):
            out[i * lanes + lane] = table[(panel.first + lane) * panel.dim + i] if lane < panel.used else 0


cdef inline void store_table(const Panel* panel, const real* table, real* out) noexcept nogil:
    cdef Py_ssize_t lanes = lanes_in(out), lane, i
    if panel.used == lanes <= panel.dim:
        for i in range(panel.dim // lanes):
            transpose(table + i * lanes * lanes, lanes, out + panel.first * panel.dim + i * lanes, panel.dim)
        return
    for lane in range(panel.used):
        for i in range(panel.dim):
            out[(panel.first + lane) * panel.dim + i] = table[i * lanes + lane]


cdef inline void rotate_all(const Panel* panel, const real* turns, Py_ssize_t kinds, real* kets,
                            Py_ssize_t count) noexcept nogil:
    cdef real matrix[8 * MOST_LANES]
    cdef Py_ssize_t qubit
    for qubit in range(panel.qubits):
        gather(panel, turns, kinds, 8, qubit, &matrix[0])
        rotate(kets, &matrix[0], count, panel.dim >> (qubit + 1))


cdef inline void mix_all(const Panel* panel, const real* mixers, Py_ssize_t kinds, real* table) noexcept nogil:
    cdef real matrix[8 * MOST_LANES]
    cdef Py_ssize_t qubit
    for qubit in range(panel.qubits):
        gather(panel, mixers, kinds, 4, qubit, &matrix[0])
        mix(table, &matrix[0], panel.dim, panel.dim >> (qubit + 1))


cdef Py_ssize_t checked_rank(const unsigned char[:, ::1] codes, const real[:, :, ::1] matrices, Py_ssize_t size,
                             const real[:, :, :, ::1] panels) except -1:
    cdef Py_ssize_t lanes = lanes_in(<real*>NULL), dim = <Py_ssize_t>1 << min(codes.shape[1], 30)
    require_codes(codes, matrices.shape[0], matrices.shape[1], dim)
    require(matrices.shape[2] == size, "each matrix must be 2 x 2")
    require(panels.shape[0] == (codes.shape[0] + lanes - 1) // lanes and panels.shape[1] % dim == 0 < panels.shape[1]
            and panels.shape[2] == 2 and panels.shape[3] == lanes, "panels must agree with codes")
    return panels.shape[1] // dim


cdef void turn_panel(Panel panel, const real* turns, Py_ssize_t kinds, real* kets, Py_ssize_t rank) noexcept nogil:
    cdef Py_ssize_t a, together = max(1, 256 // panel.dim)  # as many kets as stay in the first cache
    for a in range(0, (rank + together - 1) // together):
        rotate_all(&panel, turns, kinds, kets + a * together * panel.dim * 2 * lanes_in(kets),
                   min(together, rank - a * together) * panel.dim)


def turn(const unsigned char[:, ::1] codes, const real[:, :, ::1] turns, real[:, :, :, ::1] panels, int threads):
    """In place, each ket times the product of its row's unitaries."""
    cdef Py_ssize_t rank = checked_rank(codes, turns, 8, panels), index
    threads = team_size(threads, panels.shape[0])
    for index in prange(panels.shape[0], nogil=True, num_threads=threads, schedule="static"):
        turn_panel(panel_of(codes, index, panels.shape[3]), &turns[0, 0, 0], turns.shape[1], &panels[index, 0, 0, 0],
                   rank)


cdef void read_panel(real* table, Panel panel, const real* mixers, Py_ssize_t kinds, const real* left,
                     const real* right, Py_ssize_t rank, real* out) noexcept nogil:
    overlap(left, right, table, rank, panel.dim)
    mix_all(&panel, mixers, kinds, table)
    store_table(&panel, table, out)


def read(const unsigned char[:, ::1] codes, const real[:, :, ::1] mixers, const real[:, :, :, ::1] left,
         const real[:, :, :, ::1] right, real[:, ::1] out, int threads):
    """out[m] = the mixers of row m, applied to Re sum_a conj(left[m, a]) right[m, a]."""
    cdef Py_ssize_t rank = checked_rank(codes, mixers, 4, left), dim = left.shape[1] // rank, index
    require(checked_rank(codes, mixers, 4, right) == rank and out.shape[0] == codes.shape[0] and out.shape[1] == dim,
            "left, right and out must agree in shape")
    threads = team_size(threads, left.shape[0])
    cdef bytes owner = workspace(threads, dim)
    cdef char* work = owner
    for index in prange(left.shape[0], nogil=True, num_threads=threads, schedule="static"):
        read_panel(<real*>share_of(work, threadid(), dim), panel_of(codes, index, left.shape[3]), &mixers[0, 0, 0],
                   mixers.shape[1], &left[index, 0, 0, 0], &right[index, 0, 0, 0], rank, &out[0, 0])


cdef void unread_panel(real* table, Panel panel, const real* mixers, const real* turns, Py_ssize_t kinds,
                       const real* weights, const real* kets, Py_ssize_t rank, real* out) noexcept nogil:
    cdef Py_ssize_t size = panel.dim * 2 * lanes_in(table), a
    load_table(&panel, weights, table)
    mix_all(&panel, mixers, kinds, table)
    for a in range(rank):
        scale_cells(table, kets + a * size, out + a * size, panel.dim)
    turn_panel(panel, turns, kinds, out, rank)


def unread(const unsigned char[:, ::1] codes, const real[:, :, ::1] mixers, const real[:, :, ::1] turns,
           const real[:, ::1] weights, const real[:, :, :, ::1] left, real[:, :, :, ::1] out, int threads):
    """The adjoint of turn and then read, given the adjoints of their matrices. out may be left."""
    cdef Py_ssize_t rank = checked_rank(codes, mixers, 4, left), dim = left.shape[1] // rank, index
    require(checked_rank(codes, turns, 8, out) == rank and turns.shape[1] == mixers.shape[1]
            and weights.shape[0] == codes.shape[0] and weights.shape[1] == dim,
            "weights, left and out must agree in shape")
    threads = team_size(threads, left.shape[0])
    cdef bytes owner = workspace(threads, dim)
    cdef char* work = owner
    for index in prange(left.shape[0], nogil=True, num_threads=threads, schedule="static"):
        unread_panel(<real*>share_of(work, threadid(), dim), panel_of(codes, index, left.shape[3]), &mixers[0, 0, 0],
                     &turns[0, 0, 0], mixers.shape[1], &weights[0, 0], &left[index, 0, 0, 0], rank,
                     &out[index, 0, 0, 0])


cdef void mix_panel(real* table, Panel panel, const real* mixers, Py_ssize_t kinds, const real* given,
                    real* out) noexcept nogil:
    load_table(&panel, given, table)
    mix_all(&panel, mixers, kinds, table)
    store_table(&panel, table, out)


def apply_mixers(const unsigned char[:, ::1] codes, const real[:, :, ::1] mixers, const real[:, ::1] table,
                 real[:, ::1] out, int threads):
    """out[m] = the mixers of row m, applied to table[m]."""
    cdef Py_ssize_t rows = table.shape[0], dim = table.shape[1], lanes = lanes_in(<real*>NULL), index
    require_codes(codes, mixers.shape[0], mixers.shape[1], dim)
    require(mixers.shape[2] == 4 and codes.shape[0] == rows == out.shape[0] and out.shape[1] == dim,
            "codes, table and out must agree in shape")
    threads = team_size(threads, (rows + lanes - 1) // lanes)
    cdef bytes owner = workspace(threads, dim)
    cdef char* work = owner
    for index in prange((rows + lanes - 1) // lanes, nogil=True, num_threads=threads, schedule="static"):
        mix_panel(<real*>share_of(work, threadid(), dim), panel_of(codes, index, lanes), &mixers[0, 0, 0],
                  mixers.shape[1], &table[0, 0], &out[0, 0])


cdef void flip_panel(real* work, Panel panel, const real* weights, const real* table, real* out) noexcept nogil:
    cdef Py_ssize_t lanes = lanes_in(work), qubit, lane
    cdef real* entries = work + panel.dim * lanes
    cdef real sums[2 * MOST_LANES]
    load_table(&panel, weights, work)
    load_table(&panel, table, entries)
    for qubit in range(panel.qubits):
        flows(work, entries, &sums[0], panel.dim, panel.dim >> (qubit + 1))
        for lane in range(panel.used):
            out[2 * ((panel.first + lane) * panel.qubits + qubit)] = sums[lane]
            out[2 * ((panel.first + lane) * panel.qubits + qubit) + 1] = sums[lanes + lane]


def flip_slopes(const real[:, ::1] weights, const real[:, ::1] table, real[:, :, ::1] out, int threads):
    """out[m, q, b] = the slope of weights[m] . table[m] in the rate at which qubit q flips away from the bit b."""
    cdef Py_ssize_t rows = table.shape[0], dim = table.shape[1], lanes = lanes_in(<real*>NULL), index
    require(1 <= out.shape[1] <= 30 and dim == 1 << out.shape[1] == weights.shape[1] and out.shape[2] == 2
            and weights.shape[0] == rows == out.shape[0] > 0, "weights, table and out must agree in shape")
    threads = team_size(threads, (rows + lanes - 1) // lanes)
    cdef bytes owner = workspace(threads, dim)
    cdef char* work = owner
    for index in prange((rows + lanes - 1) // lanes, nogil=True, num_threads=threads, schedule="static"):
        flip_panel(<real*>share_of(work, threadid(), dim),
                   Panel(NULL, index * lanes, min(lanes, rows - index * lanes), out.shape[1], dim),
                   &weights[0, 0], &table[0, 0], &out[0, 0, 0])
