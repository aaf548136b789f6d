"""Many Pauli strings between one long pair of kets, and the adjoint.

Masks are as in pauli.pyx. A single ket would leave the lanes idle, so here they run along its lowest index bits: kets
are cells (dim / lanes, rank, 2, lanes). The transform then covers the high bits, and each string sums over the lanes.
Sorting the strings by the lowest three bits of x, and then by x, shares the most work; any order is correct.
"""

from cython.parallel cimport prange, threadid

from .guards cimport require, require_masks, team_size
from .panels cimport MOST_LANES, clear, share_of, workspace
from .simd cimport Turn, choose_path, correlate, exchange, lanes_in, quarter_turns, real, transform, turn_of

AVX2 = choose_path()


cdef inline void fill_signs(real* signs) noexcept nogil:
    """signs[z, lane] = (-1)^|z & lane|."""
    cdef Py_ssize_t lanes = lanes_in(signs), place
    for place in range(lanes * lanes):
        signs[place] = 1 - 2 * (quarter_turns(place // lanes & place % lanes) & 1)


cdef inline void flip_lanes(const real[:, :, :, ::1] kets, Py_ssize_t bits, real* out) noexcept nogil:
    cdef const real* flat = &kets[0, 0, 0, 0]
    cdef Py_ssize_t place
    for place in range(kets.shape[0] * kets.shape[1] * 2 * lanes_in(out)):
        out[place] = flat[place ^ bits]


cdef void expect_part(real* flipped, const long long[::1] x, const long long[::1] z, Py_ssize_t first, Py_ssize_t last,
                      const real[:, :, :, ::1] left, const real[:, :, :, ::1] right, double[::1] out) noexcept nogil:
    cdef Py_ssize_t count = left.shape[0], rank = left.shape[1], lanes = lanes_in(flipped), m, lane
    cdef real* cells = flipped + 2 * lanes * rank * count
    cdef real* row
    cdef real signs[MOST_LANES * MOST_LANES]
    cdef real total
    cdef Turn turn
    fill_signs(&signs[0])
    for m in range(first, last):
        if m == first or x[m] % lanes != x[m - 1] % lanes:
            flip_lanes(right, x[m] % lanes, flipped)
        if m == first or x[m] != x[m - 1]:
            correlate(&left[0, 0, 0, 0], flipped, cells, count, rank, x[m] // lanes)
            transform(cells, count)
        turn, total = turn_of(x[m], z[m]), 0
        row = cells + lanes * (2 * (z[m] // lanes) + turn.swap)
        for lane in range(lanes):
            total += signs[z[m] % lanes * lanes + lane] * row[lane]
        out[m] = turn.re_sign * total


cdef void weigh_part(real* flipped, const long long[::1] x, const long long[::1] z, Py_ssize_t first, Py_ssize_t last,
                     const double[::1] weights, const real[:, :, :, ::1] kets, real* out) noexcept nogil:
    cdef Py_ssize_t count = kets.shape[0], rank = kets.shape[1], lanes = lanes_in(flipped), m, lane
    cdef real* cells = flipped + 2 * lanes * rank * count
    cdef real* row
    cdef real signs[MOST_LANES * MOST_LANES]
    cdef real weight
    cdef Turn turn
    fill_signs(&signs[0])
    clear(out, rank * count)
    for m in range(first, last):
        if m == first or x[m] % lanes != x[m - 1] % lanes:
            flip_lanes(kets, x[m] % lanes, flipped)
        if m == first or x[m] != x[m - 1]:
            clear(cells, count)
        turn = turn_of(x[m], z[m])
        row = cells + lanes * (2 * (z[m] // lanes) + turn.swap)
        weight = <real>(weights[m] * (turn.im_sign if turn.swap else turn.re_sign))
        for lane in range(lanes):
            row[lane] += weight * signs[z[m] % lanes * lanes + lane]
        if m + 1 == last or x[m + 1] != x[m]:
            transform(cells, count)
            exchange(cells, flipped, out, count, rank, x[m] // lanes)


cdef int require_cells(const long long[::1] x, const long long[::1] z, Py_ssize_t values,
                       const real[:, :, :, ::1] kets, const real[:, :, :, ::1] others) except -1:
    cdef Py_ssize_t lanes = lanes_in(<real*>NULL)
    require(kets.shape[0] == others.shape[0] and 0 < kets.shape[1] == others.shape[1]
            and kets.shape[2] == 2 == others.shape[2] and kets.shape[3] == lanes == others.shape[3],
            "all kets must be cells of one shape")
    require(values == x.shape[0], "there must be a value for each string")
    return require_masks(x, z, kets.shape[0] * lanes)


def expect(const long long[::1] x, const long long[::1] z, const real[:, :, :, ::1] left,
           const real[:, :, :, ::1] right, double[::1] out, int threads):
    """out[m] = Re sum_a <left[a]| P_m |right[a]>."""
    require_cells(x, z, out.shape[0], left, right)
    threads = team_size(threads, x.shape[0])
    cdef Py_ssize_t cells = (left.shape[1] + 1) * left.shape[0], parts = 4 * threads, part
    cdef bytes owner = workspace(threads, cells)
    cdef char* work = owner
    for part in prange(parts, nogil=True, num_threads=threads, schedule="dynamic"):
        expect_part(<real*>share_of(work, threadid(), cells), x, z, x.shape[0] * part // parts,
                    x.shape[0] * (part + 1) // parts, left, right, out)


def weigh(const long long[::1] x, const long long[::1] z, const double[::1] weights, const real[:, :, :, ::1] kets,
          real[:, :, :, :, ::1] out, int threads):
    """The sum of the out[part] is sum_m weights[m] P_m kets. Each part takes a share of the strings."""
    cdef Py_ssize_t cells = (kets.shape[1] + 1) * kets.shape[0], parts = out.shape[0], part
    require(parts > 0, "out must have a part")
    require_cells[real](x, z, weights.shape[0], kets, out[0])
    threads = team_size(threads, parts)
    cdef bytes owner = workspace(threads, cells)
    cdef char* work = owner
    for part in prange(parts, nogil=True, num_threads=threads, schedule="dynamic"):
        weigh_part(<real*>share_of(work, threadid(), cells), x, z, x.shape[0] * part // parts,
                   x.shape[0] * (part + 1) // parts, weights, kets, &out[part, 0, 0, 0, 0])
