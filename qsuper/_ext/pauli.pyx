"""Real expectations of Pauli strings and their adjoint, from bit masks.

The string with masks (x, z) acts as (P v)[i] = (-i)^|x & z| (-1)^|z & i| v[i ^ x]. Strings that
share x come from one Walsh-Hadamard transform, of half length because P is Hermitian. Sorting
the strings by x makes the most of that; any order is correct. With `signs`, each column has its string times its sign.

Kets come with their real and imaginary parts interleaved, and set the precision. Values and weights are doubles.
"""

from cython.parallel cimport prange, threadid

from .bands cimport Plan, String, plan_for, slot_cells
from .guards cimport require, require_strings, team_size
from .panels cimport MOST_LANES, clear, load_panel, panel_count, share_of, unload_panel, workspace
from .simd cimport Band, choose_path, correlate_pairs, exchange_pairs, lanes_in, real, slot_of, transform

AVX2 = choose_path()


cdef void expect_panel(real* bras, Py_ssize_t panel, const Plan* plan, const real[:, :, ::1] left,
                       const real[:, :, ::1] right, double scale, double[:, ::1] out) noexcept nogil:
    cdef Py_ssize_t rank = left.shape[1], dim = left.shape[2] // 2, lanes = lanes_in(bras), index, member, lane
    cdef Py_ssize_t first = panel * lanes, used = min(lanes, left.shape[0] - first)
    cdef real* kets = bras + 2 * lanes * rank * dim
    cdef real* slots = kets + 2 * lanes * rank * dim
    cdef real* cells
    cdef const Band* band
    cdef const String* string = plan.strings
    load_panel(&left[first, 0, 0], used, rank, dim, bras, slots)
    load_panel(&right[first, 0, 0], used, rank, dim, kets, slots)
    for index in range(plan.band_count):
        band = plan.bands + index
        correlate_pairs(bras, kets, slots, band, rank)
        for member in range(band.count):
            cells = slots + 2 * lanes * member * slot_of(band[0])
            transform(cells, band.pairs)
            while string.band == index and string.member == member:
                for lane in range(used):
                    out[first + lane, string.column] = string.reading * scale * cells[lanes * string.row + lane]
                string += 1


cdef void weigh_panel(real* total, Py_ssize_t panel, const Plan* plan, const double[:, ::1] weights, double scale,
                      const real[:, :, ::1] states, real[:, :, ::1] out) noexcept nogil:
    cdef Py_ssize_t rank = out.shape[1], dim = out.shape[2] // 2, lanes = lanes_in(total), index, member, lane
    cdef Py_ssize_t first = panel * lanes, used = min(lanes, out.shape[0] - first)
    cdef real* kets = total + 2 * lanes * rank * dim
    cdef real* slots = kets + 2 * lanes * rank * dim
    cdef real* cells
    cdef const Band* band
    cdef const String* string = plan.strings
    clear(total, rank * dim)
    load_panel(&states[first, 0, 0], used, rank, dim, kets, slots)
    for index in range(plan.band_count):
        band = plan.bands + index
        for member in range(band.count):
            cells = slots + 2 * lanes * member * slot_of(band[0])
            clear(cells, band.pairs)
            while string.band == index and string.member == member:
                for lane in range(used):
                    cells[lanes * string.row + lane] += <real>(
                        string.writing * scale * weights[first + lane, string.column])
                string += 1
            transform(cells, band.pairs)
        exchange_pairs(slots, kets, total, band, rank)
    unload_panel(total, used, rank, dim, &out[first, 0, 0], slots)


cdef void reweigh_panel(real* total, Py_ssize_t panel, const Plan* plan, const double* weights, double scale,
                        const real[:, :, ::1] left, const real[:, :, ::1] right, real[:, :, ::1] out) noexcept nogil:
    cdef Py_ssize_t rank = out.shape[1], dim = out.shape[2] // 2, lanes = lanes_in(total), index, member, lane, slot
    cdef Py_ssize_t first = panel * lanes, used = min(lanes, out.shape[0] - first), count = plan.string_count
    cdef real* bras = total + 2 * lanes * rank * dim
    cdef real* kets = bras + 2 * lanes * rank * dim
    cdef real* slots = kets + 2 * lanes * rank * dim
    cdef real* kept
    cdef real factors[MOST_LANES]
    cdef real picked[MOST_LANES]
    cdef const Band* band
    cdef const String* string = plan.strings
    clear(total, rank * dim)
    load_panel(&left[first, 0, 0], used, rank, dim, bras, slots)
    load_panel(&right[first, 0, 0], used, rank, dim, kets, slots)
    for lane in range(lanes):
        factors[lane] = <real>scale
    for index in range(plan.band_count):
        band = plan.bands + index
        slot = 2 * lanes * slot_of(band[0])
        # The values of each mask lie one slot further on than what is kept of them.
        correlate_pairs(bras, kets, slots + slot, band, rank)
        for member in range(band.count):
            kept = slots + member * slot
            transform(kept + slot, band.pairs)
            clear(kept, band.pairs)
            while string.band == index and string.member == member:
                if weights:
                    for lane in range(used):
                        factors[lane] = <real>(scale * weights[(first + lane) * count + string.column])
                for lane in range(lanes):
                    picked[lane] = factors[lane] * kept[slot + lanes * string.row + lane]
                for lane in range(lanes):
                    kept[lanes * string.row + lane] += <real>(string.reading * string.writing) * picked[lane]
                string += 1
            transform(kept, band.pairs)
        exchange_pairs(slots, bras, total, band, rank)
    unload_panel(total, used, rank, dim, &out[first, 0, 0], slots)


cdef int require_alike(const real[:, :, ::1] kets, const real[:, :, ::1] others) except -1:
    return require(kets.shape[0] == others.shape[0] and 0 < kets.shape[1] == others.shape[1]
                   and kets.shape[2] == others.shape[2] and kets.shape[2] % 2 == 0,
                   "all kets must agree in shape, and hold pairs of parts")


def expect(const long long[::1] x, const long long[::1] z, const long long[::1] column,
           const real[:, :, ::1] left, const real[:, :, ::1] right, double scale, double[:, ::1] out, int threads,
           const double[::1] signs=None):
    """out[s, column[m]] = scale Re sum_a <left[s, a]| P_m |right[s, a]>."""
    cdef Py_ssize_t dim = left.shape[2] // 2, panels = panel_count(left.shape[0], real is float), panel
    require_strings(x, z, column, dim, out.shape[1])
    require_alike(left, right)
    require(out.shape[0] == left.shape[0], "out must have a row for each state")
    threads = team_size(threads, panels)
    cdef Py_ssize_t cells = 2 * left.shape[1] * dim + slot_cells(dim)
    cdef Plan plan
    cdef bytes _plan_owner = plan_for(x, z, column, signs, dim, &plan)
    cdef bytes owner = workspace(threads, cells)
    cdef char* work = owner
    for panel in prange(panels, nogil=True, num_threads=threads, schedule="dynamic"):
        expect_panel(<real*>share_of(work, threadid(), cells), panel, &plan, left, right, scale, out)


def weigh(const long long[::1] x, const long long[::1] z, const long long[::1] column,
          const double[:, ::1] weights, double scale, const real[:, :, ::1] kets, real[:, :, ::1] out, int threads,
          const double[::1] signs=None):
    """out[s, a] = scale sum_m weights[s, column[m]] P_m kets[s, a]."""
    cdef Py_ssize_t dim = kets.shape[2] // 2, panels = panel_count(kets.shape[0], real is float), panel
    require_strings(x, z, column, dim, weights.shape[1])
    require_alike[real](kets, out)
    require(weights.shape[0] == kets.shape[0], "weights must have a row for each state")
    threads = team_size(threads, panels)
    cdef Py_ssize_t cells = 2 * kets.shape[1] * dim + slot_cells(dim)
    cdef Plan plan
    cdef bytes _plan_owner = plan_for(x, z, column, signs, dim, &plan)
    cdef bytes owner = workspace(threads, cells)
    cdef char* work = owner
    for panel in prange(panels, nogil=True, num_threads=threads, schedule="dynamic"):
        weigh_panel(<real*>share_of(work, threadid(), cells), panel, &plan, weights, scale, kets, out)


def reweigh(const long long[::1] x, const long long[::1] z, const long long[::1] column,
            const double[:, ::1] weights, double scale, const real[:, :, ::1] left, const real[:, :, ::1] right,
            real[:, :, ::1] out, int threads, const double[::1] signs=None):
    """weigh(weights * expect(left, right), scale, left), without the values in between. No weights means ones."""
    cdef Py_ssize_t dim = left.shape[2] // 2, panels = panel_count(left.shape[0], real is float), panel
    require_strings(x, z, column, dim, x.shape[0] if weights is None else weights.shape[1])
    require_alike(left, right)
    require_alike[real](left, out)
    require(weights is None or 0 < weights.shape[0] == left.shape[0], "weights must have a row for each state")
    cdef const double* given = NULL
    if weights is not None:
        given = &weights[0, 0]
    threads = team_size(threads, panels)
    cdef Py_ssize_t cells = 3 * left.shape[1] * dim + slot_cells(dim)
    cdef Plan plan
    cdef bytes _plan_owner = plan_for(x, z, column, signs, dim, &plan)
    cdef bytes owner = workspace(threads, cells)
    cdef char* work = owner
    for panel in prange(panels, nogil=True, num_threads=threads, schedule="dynamic"):
        reweigh_panel(<real*>share_of(work, threadid(), cells), panel, &plan, given, scale, left, right, out)
