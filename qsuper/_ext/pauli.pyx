"""Real expectations of Pauli strings and their adjoint, from bit masks.

The string with masks (x, z) acts as (P v)[i] = (-i)^|x & z| (-1)^|z & i| v[i ^ x]. Strings that
share x come from one Walsh-Hadamard transform, of half length because P is Hermitian. Sorting
the strings by x makes the most of that; any order is correct. `rough` works in single precision.
"""

from cython.parallel cimport prange, threadid

from .guards cimport require, require_strings, team_size
from .panels cimport MOST_LANES, clear, load, panel_count, share_of, unit_of, unload, workspace
from .simd cimport Turn, choose_path, correlate_pairs, exchange_pairs, lanes_in, real, transform, turn_of

AVX2 = choose_path()


cdef inline Py_ssize_t frequency(long long x, long long z) noexcept nogil:
    """z without the lowest set bit of x."""
    cdef long long below = (x & -x) - 1
    return (z & below) | ((z >> 1) & ~below)


cdef void expect_panel(real* bras, Py_ssize_t panel, const long long[::1] x, const long long[::1] z,
                       const long long[::1] column, const double complex[:, :, ::1] left,
                       const double complex[:, :, ::1] right, double[:, ::1] out) noexcept nogil:
    cdef Py_ssize_t rank = left.shape[1], dim = left.shape[2], lanes = lanes_in(bras), m, lane, pairs
    cdef Py_ssize_t first = panel * lanes, used = min(lanes, left.shape[0] - first)
    cdef real* kets = bras + 2 * lanes * rank * dim
    cdef real* cells = kets + 2 * lanes * rank * dim
    cdef real* cell
    cdef double units[MOST_LANES]
    cdef double scale
    cdef Turn turn
    if used < lanes:
        clear(bras, 2 * rank * dim)
    for lane in range(used):
        units[lane] = load(&left[first + lane, 0, 0], rank, dim, bras + lane)
        units[lane] *= load(&right[first + lane, 0, 0], rank, dim, kets + lane)
    for m in range(x.shape[0]):
        if m == 0 or x[m] != x[m - 1]:
            pairs = dim // 2 if x[m] else dim
            correlate_pairs(bras, kets, cells, pairs, rank, x[m])
            transform(cells, pairs)
        turn = turn_of(x[m], z[m])
        scale = turn.re_sign * (1.0 if x[m] else 0.5)
        cell = cells + lanes * (2 * frequency(x[m], z[m]) + turn.swap)
        for lane in range(used):
            out[first + lane, column[m]] = scale * units[lane] * cell[lane]


cdef void weigh_panel(real* total, Py_ssize_t panel, const long long[::1] x, const long long[::1] z,
                      const long long[::1] column, const double[:, ::1] weights,
                      const double complex[:, :, ::1] states, double complex[:, :, ::1] out) noexcept nogil:
    cdef Py_ssize_t rank = out.shape[1], dim = out.shape[2], lanes = lanes_in(total), m, lane, pairs
    cdef Py_ssize_t first = panel * lanes, used = min(lanes, out.shape[0] - first)
    cdef real* kets = total + 2 * lanes * rank * dim
    cdef real* cells = kets + 2 * lanes * rank * dim
    cdef real* cell
    cdef double units[MOST_LANES]
    cdef double shrink[MOST_LANES]
    cdef double scale
    cdef Turn turn
    clear(total, (2 if used < lanes else 1) * rank * dim)
    for lane in range(used):
        shrink[lane] = 1 / unit_of(total, &weights[first + lane, 0], x.shape[0])
        units[lane] = load(&states[first + lane, 0, 0], rank, dim, kets + lane) / shrink[lane]
    for m in range(x.shape[0]):
        pairs = dim // 2 if x[m] else dim
        if m == 0 or x[m] != x[m - 1]:
            clear(cells, pairs)
        turn = turn_of(x[m], z[m])
        scale = turn.im_sign * (1.0 if x[m] else 0.5)
        cell = cells + lanes * (2 * frequency(x[m], z[m]) + turn.swap)
        for lane in range(used):
            cell[lane] += <real>(scale * shrink[lane] * weights[first + lane, column[m]])
        if m + 1 == x.shape[0] or x[m + 1] != x[m]:
            transform(cells, pairs)
            exchange_pairs(cells, kets, total, pairs, rank, x[m])
    for lane in range(used):
        unload(total + lane, units[lane], rank, dim, &out[first + lane, 0, 0])


cdef void reweigh_panel(real* total, Py_ssize_t panel, const long long[::1] x, const long long[::1] z,
                        const long long[::1] column, const double* weights, const double complex[:, :, ::1] left,
                        const double complex[:, :, ::1] right, double complex[:, :, ::1] out) noexcept nogil:
    cdef Py_ssize_t rank = out.shape[1], dim = out.shape[2], lanes = lanes_in(total), m, lane, pairs, place
    cdef Py_ssize_t first = panel * lanes, used = min(lanes, out.shape[0] - first), count = x.shape[0]
    cdef real* bras = total + 2 * lanes * rank * dim
    cdef real* kets = bras + 2 * lanes * rank * dim
    cdef real* values = kets + 2 * lanes * rank * dim
    cdef real* kept = values + 2 * lanes * dim
    cdef double units[MOST_LANES]
    cdef double shrink[MOST_LANES]
    cdef real factors[MOST_LANES]
    cdef real scale
    cdef Turn turn
    clear(total, (3 if used < lanes else 1) * rank * dim)
    for lane in range(lanes):
        factors[lane] = 1
    for lane in range(used):
        shrink[lane] = 1 / unit_of(total, weights + (first + lane) * count, count) if weights else 1
        units[lane] = load(&left[first + lane, 0, 0], rank, dim, bras + lane)
        units[lane] *= units[lane] * load(&right[first + lane, 0, 0], rank, dim, kets + lane) / shrink[lane]
    for m in range(count):
        if m == 0 or x[m] != x[m - 1]:
            pairs = dim // 2 if x[m] else dim
            correlate_pairs(bras, kets, values, pairs, rank, x[m])
            transform(values, pairs)
            clear(kept, pairs)
        turn = turn_of(x[m], z[m])
        scale = turn.re_sign * turn.im_sign * (1.0 if x[m] else 0.25)
        place = lanes * (2 * frequency(x[m], z[m]) + turn.swap)
        if weights:
            for lane in range(used):
                factors[lane] = <real>(shrink[lane] * weights[(first + lane) * count + column[m]])
        for lane in range(lanes):
            kept[place + lane] += scale * factors[lane] * values[place + lane]
        if m + 1 == count or x[m + 1] != x[m]:
            transform(kept, pairs)
            exchange_pairs(kept, bras, total, pairs, rank, x[m])
    for lane in range(used):
        unload(total + lane, units[lane], rank, dim, &out[first + lane, 0, 0])


def expect(const long long[::1] x, const long long[::1] z, const long long[::1] column,
           const double complex[:, :, ::1] left, const double complex[:, :, ::1] right,
           double[:, ::1] out, bint rough, int threads):
    """out[s, column[m]] = Re sum_a <left[s, a]| P_m |right[s, a]>."""
    cdef Py_ssize_t states = left.shape[0], rank = left.shape[1], dim = left.shape[2], panel
    require_strings(x, z, column, dim, out.shape[1])
    require(right.shape[0] == states == out.shape[0] and right.shape[1] == rank > 0 and right.shape[2] == dim,
            "left, right and out must agree in shape")
    threads = team_size(threads, panel_count(states, rough))
    cdef Py_ssize_t cells = (2 * rank + 1) * dim
    cdef bytes owner = workspace(threads, cells)
    cdef char* work = owner
    for panel in prange(panel_count(states, rough), nogil=True, num_threads=threads, schedule="dynamic"):
        if rough:
            expect_panel(<float*>share_of(work, threadid(), cells), panel, x, z, column, left, right, out)
        else:
            expect_panel(<double*>share_of(work, threadid(), cells), panel, x, z, column, left, right, out)


def weigh(const long long[::1] x, const long long[::1] z, const long long[::1] column,
          const double[:, ::1] weights, const double complex[:, :, ::1] kets,
          double complex[:, :, ::1] out, bint rough, int threads):
    """out[s, a] = sum_m weights[s, column[m]] P_m kets[s, a]."""
    cdef Py_ssize_t states = kets.shape[0], rank = kets.shape[1], dim = kets.shape[2], panel
    require_strings(x, z, column, dim, weights.shape[1])
    require(weights.shape[0] == states == out.shape[0] and out.shape[1] == rank > 0 and out.shape[2] == dim,
            "weights, kets and out must agree in shape")
    threads = team_size(threads, panel_count(states, rough))
    cdef Py_ssize_t cells = (2 * rank + 1) * dim
    cdef bytes owner = workspace(threads, cells)
    cdef char* work = owner
    for panel in prange(panel_count(states, rough), nogil=True, num_threads=threads, schedule="dynamic"):
        if rough:
            weigh_panel(<float*>share_of(work, threadid(), cells), panel, x, z, column, weights, kets, out)
        else:
            weigh_panel(<double*>share_of(work, threadid(), cells), panel, x, z, column, weights, kets, out)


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
    cdef Py_ssize_t cells = (3 * rank + 2) * dim
    cdef bytes owner = workspace(threads, cells)
    cdef char* work = owner
    for panel in prange(panel_count(states, rough), nogil=True, num_threads=threads, schedule="dynamic"):
        if rough:
            reweigh_panel(<float*>share_of(work, threadid(), cells), panel, x, z, column, given, left, right, out)
        else:
            reweigh_panel(<double*>share_of(work, threadid(), cells), panel, x, z, column, given, left, right, out)
