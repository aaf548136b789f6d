"""Real expectations of Pauli strings and their adjoint, from bit masks.

The string with masks (x, z) acts as (P v)[i] = (-i)^|x & z| (-1)^|z & i| v[i ^ x]. Strings that
share x come from one Walsh-Hadamard transform, of half length because P is Hermitian. Sorting
the strings by x makes the most of that; any order is correct. `rough` works in single precision.
"""

from cython.parallel cimport prange, threadid

from .bands cimport Plan, String, plan_for, slot_cells
from .guards cimport require, require_strings, team_size
from .panels cimport MOST_LANES, clear, load_panel, panel_count, share_of, unit_of, unload_panel, workspace
from .simd cimport Band, choose_path, correlate_pairs, exchange_pairs, lanes_in, real, slot_of, transform

AVX2 = choose_path()


cdef void expect_panel(real* bras, Py_ssize_t panel, const Plan* plan, const double complex[:, :, ::1] left,
                       const double complex[:, :, ::1] right, double[:, ::1] out) noexcept nogil:
    cdef Py_ssize_t rank = left.shape[1], dim = left.shape[2], lanes = lanes_in(bras), index, member, lane
    cdef Py_ssize_t first = panel * lanes, used = min(lanes, left.shape[0] - first)
    cdef real* kets = bras + 2 * lanes * rank * dim
    cdef real* slots = kets + 2 * lanes * rank * dim
    cdef real* cells
    cdef double units[MOST_LANES]
    cdef const Band* band
    cdef const String* string = plan.strings
    cdef double ket_units[MOST_LANES]
    load_panel(&left[first, 0, 0], used, rank, dim, bras, &units[0], slots)
    load_panel(&right[first, 0, 0], used, rank, dim, kets, &ket_units[0], slots)
    for lane in range(used):
        units[lane] *= ket_units[lane]
    for index in range(plan.band_count):
        band = plan.bands + index
        correlate_pairs(bras, kets, slots, band, rank)
        for member in range(band.count):
            cells = slots + 2 * lanes * member * slot_of(band[0])
            transform(cells, band.pairs)
            while string.band == index and string.member == member:
                for lane in range(used):
                    out[first + lane, string.column] = string.reading * units[lane] * cells[lanes * string.row + lane]
                string += 1


cdef void weigh_panel(real* total, Py_ssize_t panel, const Plan* plan, const double[:, ::1] weights,
                      const double complex[:, :, ::1] states, double complex[:, :, ::1] out) noexcept nogil:
    cdef Py_ssize_t rank = out.shape[1], dim = out.shape[2], lanes = lanes_in(total), index, member, lane
    cdef Py_ssize_t first = panel * lanes, used = min(lanes, out.shape[0] - first)
    cdef real* kets = total + 2 * lanes * rank * dim
    cdef real* slots = kets + 2 * lanes * rank * dim
    cdef real* cells
    cdef double units[MOST_LANES]
    cdef double shrink[MOST_LANES]
    cdef const Band* band
    cdef const String* string = plan.strings
    clear(total, rank * dim)
    load_panel(&states[first, 0, 0], used, rank, dim, kets, &units[0], slots)
    for lane in range(used):
        shrink[lane] = 1 / unit_of(total, &weights[first + lane, 0], weights.shape[1])
        units[lane] /= shrink[lane]
    for index in range(plan.band_count):
        band = plan.bands + index
        for member in range(band.count):
            cells = slots + 2 * lanes * member * slot_of(band[0])
            clear(cells, band.pairs)
            while string.band == index and string.member == member:
                for lane in range(used):
                    cells[lanes * string.row + lane] += <real>(
                        string.writing * shrink[lane] * weights[first + lane, string.column])
                string += 1
            transform(cells, band.pairs)
        exchange_pairs(slots, kets, total, band, rank)
    unload_panel(total, &units[0], used, rank, dim, &out[first, 0, 0], slots)


cdef void reweigh_panel(real* total, Py_ssize_t panel, const Plan* plan, const double* weights,
                        const double complex[:, :, ::1] left, const double complex[:, :, ::1] right,
                        double complex[:, :, ::1] out) noexcept nogil:
    cdef Py_ssize_t rank = out.shape[1], dim = out.shape[2], lanes = lanes_in(total), index, member, lane, slot
    cdef Py_ssize_t first = panel * lanes, used = min(lanes, out.shape[0] - first), count = plan.string_count
    cdef real* bras = total + 2 * lanes * rank * dim
    cdef real* kets = bras + 2 * lanes * rank * dim
    cdef real* slots = kets + 2 * lanes * rank * dim
    cdef real* kept
    cdef double units[MOST_LANES]
    cdef double shrink[MOST_LANES]
    cdef real factors[MOST_LANES]
    cdef real picked[MOST_LANES]
    cdef const Band* band
    cdef const String* string = plan.strings
    cdef double ket_units[MOST_LANES]
    clear(total, rank * dim)
    load_panel(&left[first, 0, 0], used, rank, dim, bras, &units[0], slots)
    load_panel(&right[first, 0, 0], used, rank, dim, kets, &ket_units[0], slots)
    for lane in range(lanes):
        factors[lane] = 1
    for lane in range(used):
        shrink[lane] = 1 / unit_of(total, weights + (first + lane) * count, count) if weights else 1
        units[lane] *= units[lane] * ket_units[lane] / shrink[lane]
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
                        factors[lane] = <real>(shrink[lane] * weights[(first + lane) * count + string.column])
                for lane in range(lanes):
                    picked[lane] = factors[lane] * kept[slot + lanes * string.row + lane]
                for lane in range(lanes):
                    kept[lanes * string.row + lane] += <real>(string.reading * string.writing) * picked[lane]
                string += 1
            transform(kept, band.pairs)
        exchange_pairs(slots, bras, total, band, rank)
    unload_panel(total, &units[0], used, rank, dim, &out[first, 0, 0], slots)


def expect(const long long[::1] x, const long long[::1] z, const long long[::1] column,
           const double complex[:, :, ::1] left, const double complex[:, :, ::1] right,
           double[:, ::1] out, bint rough, int threads):
    """out[s, column[m]] = Re sum_a <left[s, a]| P_m |right[s, a]>."""
    cdef Py_ssize_t states = left.shape[0], rank = left.shape[1], dim = left.shape[2], panel
    require_strings(x, z, column, dim, out.shape[1])
    require(right.shape[0] == states == out.shape[0] and right.shape[1] == rank > 0 and right.shape[2] == dim,
            "left, right and out must agree in shape")
    threads = team_size(threads, panel_count(states, rough))
    cdef Py_ssize_t cells = 2 * rank * dim + slot_cells(dim)
    cdef Plan plan
    cdef bytes _plan_owner = plan_for(x, z, column, dim, &plan)
    cdef bytes owner = workspace(threads, cells)
    cdef char* work = owner
    for panel in prange(panel_count(states, rough), nogil=True, num_threads=threads, schedule="dynamic"):
        if rough:
            expect_panel(<float*>share_of(work, threadid(), cells), panel, &plan, left, right, out)
        else:
            expect_panel(<double*>share_of(work, threadid(), cells), panel, &plan, left, right, out)


def weigh(const long long[::1] x, const long long[::1] z, const long long[::1] column,
          const double[:, ::1] weights, const double complex[:, :, ::1] kets,
          double complex[:, :, ::1] out, bint rough, int threads):
    """out[s, a] = sum_m weights[s, column[m]] P_m kets[s, a]."""
    cdef Py_ssize_t states = kets.shape[0], rank = kets.shape[1], dim = kets.shape[2], panel
    require_strings(x, z, column, dim, weights.shape[1])
    require(weights.shape[0] == states == out.shape[0] and out.shape[1] == rank > 0 and out.shape[2] == dim,
            "weights, kets and out must agree in shape")
    threads = team_size(threads, panel_count(states, rough))
    cdef Py_ssize_t cells = 2 * rank * dim + slot_cells(dim)
    cdef Plan plan
    cdef bytes _plan_owner = plan_for(x, z, column, dim, &plan)
    cdef bytes owner = workspace(threads, cells)
    cdef char* work = owner
    for panel in prange(panel_count(states, rough), nogil=True, num_threads=threads, schedule="dynamic"):
        if rough:
            weigh_panel(<float*>share_of(work, threadid(), cells), panel, &plan, weights, kets, out)
        else:
            weigh_panel(<double*>share_of(work, threadid(), cells), panel, &plan, weights, kets, out)


def reweigh(const long long[::1] x, const long long[::1] z, const long long[::1] column,
            const double[:, ::1] weights, const double complex[:, :, ::1] left, const double complex[:, :, ::1] right,
            double complex[:, :, ::1] out, bint rough, int threads):
    """weigh(weights * expect(left, right), left), without the values in between. No weights means ones."""
    cdef Py_ssize_t states = left.shape[0], rank = left.shape[1], dim = left.shape[2], panel
    require_strings(x, z, column, dim, x.shape[0] if weights is None else weights.shape[1])
    require(0 < states == right.shape[0] == out.shape[0] and 0 < rank == right.shape[1] == out.shape[1]
            and dim == right.shape[2] == out.shape[2] and (weights is None or weights.shape[0] == states),
            "weights, left, right and out must agree in shape")
    cdef const double* given = NULL
    if weights is not None:
        given = &weights[0, 0]
    threads = team_size(threads, panel_count(states, rough))
    cdef Py_ssize_t cells = 3 * rank * dim + slot_cells(dim)
    cdef Plan plan
    cdef bytes _plan_owner = plan_for(x, z, column, dim, &plan)
    cdef bytes owner = workspace(threads, cells)
    cdef char* work = owner
    for panel in prange(panel_count(states, rough), nogil=True, num_threads=threads, schedule="dynamic"):
        if rough:
            reweigh_panel(<float*>share_of(work, threadid(), cells), panel, &plan, given, left, right, out)
        else:
            reweigh_panel(<double*>share_of(work, threadid(), cells), panel, &plan, given, left, right, out)
