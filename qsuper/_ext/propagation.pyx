"""exp(t M) of a real sparse generator on many states, with their derivatives, by Chebyshev series.

The kernel takes A = 2 M / radius, and times in radians of that radius. _dynamics/chebyshev.py gives the series.

A panel, (coordinates, width), holds a few states in its first `group` lanes, and their derivatives in the others.
Those obey the same equation, with a source: d/dt x_k = M x_k + M_k x. Each thread takes whole panels through all steps.
"""

from cython.parallel cimport prange, threadid
from libc.math cimport ceil
from libc.string cimport memcpy, memset

from .guards cimport require, team_size
from .panels cimport MOST_LANES, share_of, workspace
from .simd cimport CELL_BYTES, Sparse, add_terms, chebyshev_term, choose_path, lanes_in, real

AVX2 = choose_path()

cdef enum:
    MOST_RADIANS = 64  # in a step
    MOST_TERMS = 192
    MOST_TIMES = 12  # in a step; each adds a twelfth or so to the cost of a term


cdef struct Sources:
    # Entry e adds entries[e] * panel[origins[e] + lane] to panel[targets[e] + lane], for each lane of the group.
    const int* targets
    const int* origins
    const void* entries
    Py_ssize_t count, group


cdef inline void add_sources(const Sources* sources, const real* term, real* out) noexcept nogil:
    cdef const real* entries = <const real*>sources.entries
    cdef Py_ssize_t e, lane, part, place, count = sources.count
    cdef real sums[MOST_LANES]
    if sources.group == 1:
        # Neighbouring entries often share a target, and would wait for each other. So four parts take turns.
        for e in range(count // 4):
            for part in range(4):
                place = e + part * (count // 4)
                out[sources.targets[place]] += entries[place] * term[sources.origins[place]]
        for place in range(count - count % 4, count):
            out[sources.targets[place]] += entries[place] * term[sources.origins[place]]
    elif sources.group == lanes_in(out):  # a constant count makes whole vectors
        for e in range(count):
            for lane in range(lanes_in(out)):
                sums[lane] = out[sources.targets[e] + lane] + entries[e] * term[sources.origins[e] + lane]
            memcpy(out + sources.targets[e], sums, lanes_in(out) * sizeof(real))
    else:
        for e in range(count):
            for lane in range(sources.group):
                out[sources.targets[e] + lane] += entries[e] * term[sources.origins[e] + lane]


cdef void bessel_weights(double radians, double* weights) noexcept nogil:
    """J_0, 2 J_1, 2 J_2 and so on, from their ratios by Miller's method. The even ones sum to 1."""
    cdef Py_ssize_t order, count = min(<Py_ssize_t>(2 * radians) + 48, MOST_TERMS)
    cdef double ratio = 0, value = 2, total = 1
    memset(weights, 0, MOST_TERMS * sizeof(double))
    for order in range(count - 1, 0, -1):
        ratio = radians / (2 * order - radians * ratio + 1e-100)
        weights[order] = ratio
    weights[0] = 1
    for order in range(1, count):
        value *= weights[order]
        weights[order] = value
        total += 0 if order % 2 else value
    for order in range(count):
        weights[order] /= total


cdef void series(real* work, const Sparse* matrix, const Sources* sources, Py_ssize_t width, const double* radians,
                 Py_ssize_t count, double negligible, real* panel, real* out, Py_ssize_t stride) noexcept nogil:
    """Put the panel's states after each of some rising radians into out, `stride` apart, and move it to the last."""
    cdef Py_ssize_t size = matrix.size * width, order = 0, first = 0, time
    cdef real* even = work
    cdef real* odd = work + size
    cdef double weights[MOST_TIMES][MOST_TERMS]
    cdef double of_even = 0, of_odd = 0, weight
    memcpy(even, panel, size * sizeof(real))
    memset(odd, 0, size * sizeof(real))
    for time in range(count):
        bessel_weights(radians[time], weights[time])
        memset(out + time * stride, 0, size * sizeof(real))

    while first < count and order < MOST_TERMS:
        if order:
            add_sources(sources, odd, even)
            chebyshev_term(even, odd, matrix, width, 1.0, &of_even)
        add_sources(sources, even, odd)
        chebyshev_term(odd, even, matrix, width, 1.0 if order else 0.5, &of_odd)
        for time in range(first, count):
            add_terms(out + time * stride, even, odd, &weights[time][order], size)
        order += 2
        # The earliest times need the fewest terms. Every second term may be zero, so both count.
        while first < count and 2 < order > radians[first] + 2:
            weight = weights[first][order - 1]
            if weight * weight * max(of_even, of_odd) > negligible:
                break
            first += 1
    memcpy(panel, out + (count - 1) * stride, size * sizeof(real))


cdef void advance_panel(real* work, const Sparse* matrix, const Sources* sources, const double[::1] gaps,
                        double longest, double negligible, real* panel, real[:, :, :, ::1] out,
                        Py_ssize_t index) noexcept nogil:
    """A long gap takes several series, and several short gaps share one."""
    cdef Py_ssize_t time = 0, count, steps, _step, width = out.shape[3], stride = out.shape[1] * matrix.size * width
    cdef double radians[MOST_TIMES]
    while time < gaps.shape[0]:
        steps = max(<Py_ssize_t>ceil(gaps[time] / longest), 1)
        radians[0] = gaps[time] / steps
        for _step in range(steps - 1):
            series(work, matrix, sources, width, radians, 1, negligible, panel, &out[time, index, 0, 0], stride)
        count = 1
        while count < min(MOST_TIMES, gaps.shape[0] - time) and radians[count - 1] + gaps[time + count] <= longest:
            radians[count] = radians[count - 1] + gaps[time + count]
            count += 1
        series(work, matrix, sources, width, radians, count, negligible, panel, &out[time, index, 0, 0], stride)
        time += count


cdef int require_below(const int[::1] indices, Py_ssize_t limit, str what) except -1:
    cdef Py_ssize_t place
    cdef bint is_within = True
    for place in range(indices.shape[0]):
        is_within &= 0 <= indices[place] < limit
    return require(is_within, what)


def advance(const int[::1] starts, const int[::1] columns, const real[::1] entries,
            const int[::1] targets, const int[::1] origins, const real[::1] sources, Py_ssize_t group,
            const double[::1] gaps, double longest, double negligible,
            real[:, :, ::1] panels, real[:, :, :, ::1] out, int threads):
    """Move the panels through the gaps in steps of up to `longest`, in place, and copy them to out[gap].

    A series ends with the first term whose sum of squares is `negligible`.
    """
    cdef Py_ssize_t size = panels.shape[1], width = panels.shape[2], index
    require(panels.shape[0] > 0 and size > 0 and width > 0 and width % lanes_in(<real*>NULL) == 0
            and starts.shape[0] == size + 1 and columns.shape[0] == entries.shape[0],
            "the matrix and the panels must agree in shape")
    require(out.shape[0] == gaps.shape[0] > 0 and out.shape[1] == panels.shape[0]
            and out.shape[2] == size and out.shape[3] == width, "gaps and out must agree in shape")
    require(targets.shape[0] == origins.shape[0] == sources.shape[0] and 1 <= group <= width,
            "the sources must agree in shape")
    require(0 < longest <= MOST_RADIANS, "steps must lie within the longest series")
    for index in range(gaps.shape[0]):
        require(0 <= gaps[index] <= 1e9 * longest, "gaps must take a finite number of steps")
    require_below(starts, entries.shape[0] + 1, "rows must start within the entries")
    require_below(columns, size, "columns must lie within the matrix")
    require_below(targets, size * width - group + 1, "sources must lie within a panel")
    require_below(origins, size * width - group + 1, "sources must lie within a panel")

    cdef Sparse matrix = Sparse(&starts[0], NULL, NULL, size)
    cdef Sources extra = Sources(NULL, NULL, NULL, sources.shape[0], group)
    if entries.shape[0]:
        matrix.columns, matrix.entries = &columns[0], &entries[0]
    if sources.shape[0]:
        extra.targets, extra.origins, extra.entries = &targets[0], &origins[0], &sources[0]
    cdef Py_ssize_t cells = 2 * size * width * sizeof(real) // CELL_BYTES + 1
    threads = team_size(threads, panels.shape[0])
    cdef bytes owner = workspace(threads, cells)
    cdef char* work = owner
    for index in prange(panels.shape[0], nogil=True, num_threads=threads, schedule="dynamic"):
        advance_panel(<real*>share_of(work, threadid(), cells), &matrix, &extra, gaps, longest, negligible,
                      &panels[index, 0, 0], out, index)
