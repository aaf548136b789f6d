"""Pauli strings in whole families, which have all N values of z for each of a few masks x.

Together they measure the entries rho[j ^ x, j], so their normal operator needs no transform. Kets come with their real
and imaginary parts interleaved, and set the precision.
"""

from cython.parallel cimport prange, threadid

from .bands cimport highest_bit
from .guards cimport require, require_masks, require_power_of_two, team_size
from .panels cimport clear, load_panel, panel_count, share_of, unload_panel, workspace
from .simd cimport (
    Band,
    choose_path,
    correlate_pairs,
    exchange_pairs,
    lanes_in,
    phase_cells,
    real,
    reflect_cells,
    transform,
)

AVX2 = choose_path()


cdef void turn_panel(real* cells, Py_ssize_t panel, const real* phases, bint back, real* kets, Py_ssize_t count,
                     Py_ssize_t dim) noexcept nogil:
    cdef Py_ssize_t lanes = lanes_in(cells), used = min(lanes, count - panel * lanes)
    cdef real* own = kets + 2 * dim * panel * lanes
    cdef real* spare = cells + 2 * lanes * dim
    load_panel(own, used, 1, dim, cells, spare)
    if not back:
        phase_cells(cells, phases, dim)
    transform(cells, dim)
    if back:
        phase_cells(cells, phases, dim)
    unload_panel(cells, used, 1, dim, own, spare)


def turn(const real[::1] phases, bint back, real[:, ::1] kets, int threads):
    """In place, each ket becomes W (phases * ket), or if `back` phases * (W ket). W is the Walsh-Hadamard matrix."""
    cdef Py_ssize_t dim = kets.shape[1] // 2, panels = panel_count(kets.shape[0], real is float), panel
    require_power_of_two(dim)
    require(phases.shape[0] == kets.shape[1] == 2 * dim, "phases and kets must agree in shape")
    threads = team_size(threads, panels)
    cdef Py_ssize_t cells = 2 * dim + 4
    cdef bytes owner = workspace(threads, cells)
    cdef char* work = owner
    for panel in prange(panels, nogil=True, num_threads=threads):
        turn_panel(<real*>share_of(work, threadid(), cells), panel, &phases[0], back, &kets[0, 0], kets.shape[0], dim)


cdef void project_panel(real* total, Py_ssize_t panel, const long long[::1] masks, const real[:, :, ::1] left,
                        const real[:, :, ::1] right, real[:, :, ::1] out) noexcept nogil:
    cdef Py_ssize_t rank = out.shape[1], dim = out.shape[2] // 2, lanes = lanes_in(total), family
    cdef Py_ssize_t first = panel * lanes, used = min(lanes, out.shape[0] - first)
    cdef real* bras = total + 2 * lanes * rank * dim
    cdef real* kets = bras + 2 * lanes * rank * dim
    cdef real* entries = kets + 2 * lanes * rank * dim
    cdef Band band
    clear(total, rank * dim)
    load_panel(&left[first, 0, 0], used, rank, dim, bras, entries)
    load_panel(&right[first, 0, 0], used, rank, dim, kets, entries)
    band.count = 1
    for family in range(masks.shape[0]):
        band.x[0] = masks[family]
        band.pivot = highest_bit(masks[family])
        band.pairs = dim // 2 if masks[family] else dim
        correlate_pairs(bras, kets, entries, &band, rank)
        # An entry of the diagonal is its own partner, and so would be counted twice.
        reflect_cells(entries, 0.5 * dim if masks[family] else 0.25 * dim, band.pairs)
        exchange_pairs(entries, bras, total, &band, rank)
    unload_panel(total, used, rank, dim, &out[first, 0, 0], entries)


def project(const long long[::1] masks, const real[:, :, ::1] left, const real[:, :, ::1] right, real[:, :, ::1] out,
            int threads):
    """out[s, a] = sum_P Re(sum_b <left[s, b]| P |right[s, b]>) P left[s, a], over all the strings of the families."""
    cdef Py_ssize_t dim = left.shape[2] // 2, panels = panel_count(left.shape[0], real is float), panel, axis
    require_masks(masks, masks, dim)
    for axis in range(3):
        require(left.shape[axis] == right.shape[axis] == out.shape[axis], "all kets must agree in shape")
    require(left.shape[1] > 0 and left.shape[2] == 2 * dim, "kets must hold pairs of parts")
    threads = team_size(threads, panels)
    cdef Py_ssize_t cells = (3 * left.shape[1] + 1) * dim + 4
    cdef bytes owner = workspace(threads, cells)
    cdef char* work = owner
    for panel in prange(panels, nogil=True, num_threads=threads, schedule="dynamic"):
        project_panel(<real*>share_of(work, threadid(), cells), panel, masks, left, right, out)
