"""Complex matrix elements of Pauli strings between two lists of kets, and their adjoint.

Masks, order and `rough` are as in pauli.pyx. Each lane holds one pair (k, l) of kets.
"""

from cython.parallel cimport prange, threadid

from .guards cimport require, require_strings, team_size
from .panels cimport MOST_LANES, clear, load, panel_count, share_of, unit_of, unload, workspace
from .simd cimport Turn, choose_path, correlate, exchange, lanes_in, real, transform, turn_of

AVX2 = choose_path()


cdef void elements_panel(real* bras, Py_ssize_t panel, const long long[::1] x, const long long[::1] z,
                         const long long[::1] column, const double complex[:, :, ::1] left,
                         const double complex[:, :, ::1] right, double complex[:, :, ::1] out) noexcept nogil:
    cdef Py_ssize_t count = left.shape[0], rank = left.shape[1], dim = left.shape[2], lanes = lanes_in(bras)
    cdef Py_ssize_t first = panel * lanes, used = min(lanes, count * right.shape[0] - first), m, lane
    cdef real* kets = bras + 2 * lanes * rank * dim
    cdef real* cells = kets + 2 * lanes * rank * dim
    cdef real* cell
    cdef double* value
    cdef double units[MOST_LANES]
    cdef Turn turn
    if used < lanes:
        clear(bras, 2 * rank * dim)
    for lane in range(used):
        units[lane] = load(&left[(first + lane) % count, 0, 0], rank, dim, bras + lane)
        units[lane] *= load(&right[(first + lane) // count, 0, 0], rank, dim, kets + lane)
    for m in range(x.shape[0]):
        if m == 0 or x[m] != x[m - 1]:
            correlate(bras, kets, cells, dim, rank, x[m])
            transform(cells, dim)
        turn, cell = turn_of(x[m], z[m]), cells + 2 * lanes * z[m]
        value = <double*>&out[first // count, first % count, column[m]]
        for lane in range(used):
            value[2 * lane * x.shape[0]] = turn.re_sign * units[lane] * cell[turn.swap * lanes + lane]
            value[2 * lane * x.shape[0] + 1] = turn.im_sign * units[lane] * cell[(1 - turn.swap) * lanes + lane]


cdef void images_panel(real* total, Py_ssize_t panel, const long long[::1] x, const long long[::1] z,
                       const long long[::1] column, const double complex[:, :, ::1] weights,
                       const double complex[:, :, ::1] states, double complex[:, :, :, ::1] out) noexcept nogil:
    cdef Py_ssize_t count = out.shape[1], rank = out.shape[2], dim = out.shape[3], lanes = lanes_in(total)
    cdef Py_ssize_t first = panel * lanes, used = min(lanes, count * out.shape[0] - first), m, lane
    cdef real* kets = total + 2 * lanes * rank * dim
    cdef real* cells = kets + 2 * lanes * rank * dim
    cdef real* cell
    cdef const double* rows = <const double*>&weights[first // count, first % count, 0]
    cdef const double* weight
    cdef double units[MOST_LANES]
    cdef double shrink[MOST_LANES]
    cdef Turn turn
    clear(total, (2 if used < lanes else 1) * rank * dim)
    for lane in range(used):
        shrink[lane] = 1 / unit_of(total, rows + 2 * lane * x.shape[0], 2 * x.shape[0])
        units[lane] = load(&states[(first + lane) // count, 0, 0], rank, dim, kets + lane) / shrink[lane]
    for m in range(x.shape[0]):
        if m == 0 or x[m] != x[m - 1]:
            clear(cells, dim)
        turn, cell = turn_of(x[m], z[m]), cells + 2 * lanes * z[m]
        for lane in range(used):
            weight = rows + 2 * (lane * x.shape[0] + column[m])
            cell[lane] += <real>(turn.re_sign * shrink[lane] * weight[turn.swap])
            cell[lanes + lane] += <real>(turn.im_sign * shrink[lane] * weight[1 - turn.swap])
        if m + 1 == x.shape[0] or x[m + 1] != x[m]:
            transform(cells, dim)
            exchange(cells, kets, total, dim, rank, x[m])
    for lane in range(used):
        unload(total + lane, units[lane], rank, dim, &out[(first + lane) // count, (first + lane) % count, 0, 0])


def elements(const long long[::1] x, const long long[::1] z, const long long[::1] column,
             const double complex[:, :, ::1] left, const double complex[:, :, ::1] right,
             double complex[:, :, ::1] out, bint rough, int threads):
    """out[k, l, column[m]] = sum_a <left[l, a]| P_m |right[k, a]>."""
    cdef Py_ssize_t rank = left.shape[1], dim = left.shape[2], panel
    require_strings(x, z, column, dim, out.shape[2])
    require(right.shape[0] == out.shape[0] and left.shape[0] == out.shape[1]
            and right.shape[1] == rank > 0 and right.shape[2] == dim, "left, right and out must agree in shape")
    cdef Py_ssize_t panels = panel_count(out.shape[0] * out.shape[1], rough)
    threads = team_size(threads, panels)
    cdef Py_ssize_t cells = (2 * rank + 1) * dim
    cdef bytes owner = workspace(threads, cells)
    cdef char* work = owner
    for panel in prange(panels, nogil=True, num_threads=threads, schedule="dynamic"):
        if rough:
            elements_panel(<float*>share_of(work, threadid(), cells), panel, x, z, column, left, right, out)
        else:
            elements_panel(<double*>share_of(work, threadid(), cells), panel, x, z, column, left, right, out)


def images(const long long[::1] x, const long long[::1] z, const long long[::1] column,
           const double complex[:, :, ::1] weights, const double complex[:, :, ::1] kets,
           double complex[:, :, :, ::1] out, bint rough, int threads):
    """out[k, l, a] = sum_m weights[k, l, column[m]] P_m kets[k, a]."""
    cdef Py_ssize_t rank = kets.shape[1], dim = kets.shape[2], panel
    require_strings(x, z, column, dim, weights.shape[2])
    require(weights.shape[0] == kets.shape[0] == out.shape[0] and weights.shape[1] == out.shape[1]
            and out.shape[2] == rank > 0 and out.shape[3] == dim, "weights, kets and out must agree in shape")
    cdef Py_ssize_t panels = panel_count(out.shape[0] * out.shape[1], rough)
    threads = team_size(threads, panels)
    cdef Py_ssize_t cells = (2 * rank + 1) * dim
    cdef bytes owner = workspace(threads, cells)
    cdef char* work = owner
    for panel in prange(panels, nogil=True, num_threads=threads, schedule="dynamic"):
        if rough:
            images_panel(<float*>share_of(work, threadid(), cells), panel, x, z, column, weights, kets, out)
        else:
            images_panel(<double*>share_of(work, threadid(), cells), panel, x, z, column, weights, kets, out)
