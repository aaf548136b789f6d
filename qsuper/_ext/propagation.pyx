"""exp(t M) of a real sparse generator on many states, with their derivatives, by Chebyshev series.

The kernel takes A = 2 M / radius, and times in radians of that radius. _dynamics/chebyshev.py gives the series.

A panel, (coordinates, width), holds a few states in its first `group` lanes, and their derivatives in the others.
Those obey the same equation, with a source: d/dt x_k = M x_k + M_k x. Each thread takes whole panels through all steps.
"""

from cython.parallel cimport prange, threadid
from libc.string cimport memcpy, memset

from .guards cimport require, team_size
from .panels cimport MOST_LANES, share_of, workspace
from .simd cimport CELL_BYTES, Sparse, choose_path, lanes_in, real, chebyshev_term

AVX2 = choose_path()

cdef enum:
    MOST_RADIANS = 64  # in a step
    MOST_TERMS = 192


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


cdef void step(real* work, const Sparse* matrix, const Sources* sources, Py_ssize_t width, double radians,
               const double* weights, double negligible, real* panel) noexcept nogil:
    cdef Py_ssize_t size = matrix.size * width, order, place
    cdef real* term = work
    cdef real* other = work + size  # the term before, and then the one after
    cdef double energy, before = 0
    memcpy(term, panel, size * sizeof(real))
    memset(other, 0, size * sizeof(real))
    for place in range(size):
        panel[place] *= <real>weights[0]
    for order in range(1, MOST_TERMS):
        add_sources(sources, term, other)
        chebyshev_term(other, term, panel, matrix, width, 0.5 if order == 1 else 1.0, weights[order], &energy)
        # Every second term may be zero, so that the one before counts too.
        if order > radians + 1 and not weights[order] * weights[order] * max(energy, before) > negligible:
            return
        before = energy
        term, other = other, term


cdef void advance_panel(real* work, const Sparse* matrix, const Sources* sources, const double[::1] gaps,
                        const long long[::1] steps, double negligible, real* panel, real[:, :, :, ::1] out,
                        Py_ssize_t index) noexcept nogil:
    cdef Py_ssize_t time, done, width = out.shape[3]
    cdef double weights[MOST_TERMS]
    cdef double radians
    for time in range(gaps.shape[0]):
        radians = gaps[time] / steps[time] if steps[time] > 0 else 0
        bessel_weights(radians, weights)
        done = 0
        while done < steps[time]:
            step(work, matrix, sources, width, radians, weights, negligible, panel)
            done += 1
        memcpy(&out[time, index, 0, 0], panel, matrix.size * width * sizeof(real))


cdef int require_below(const int[::1] indices, Py_ssize_t limit, str what) except -1:
    cdef Py_ssize_t place
    cdef bint is_within = True
    for place in range(indices.shape[0]):
        is_within &= 0 <= indices[place] < limit
    return require(is_within, what)


def advance(const int[::1] starts, const int[::1] columns, const real[::1] entries,
            const int[::1] targets, const int[::1] origins, const real[::1] sources, Py_ssize_t group,
            const double[::1] gaps, const long long[::1] steps, double negligible,
            real[:, :, ::1] panels, real[:, :, :, ::1] out, int threads):
    """Move the panels through each gap in so many steps, in place, and copy them to out[gap].

    A series ends with the first term whose sum of squares is `negligible`.
    """
    cdef Py_ssize_t size = panels.shape[1], width = panels.shape[2], index
    require(panels.shape[0] > 0 and size > 0 and width > 0 and width % lanes_in(<real*>NULL) == 0
            and starts.shape[0] == size + 1 and columns.shape[0] == entries.shape[0],
            "the matrix and the panels must agree in shape")
    require(out.shape[0] == gaps.shape[0] == steps.shape[0] > 0 and out.shape[1] == panels.shape[0]
            and out.shape[2] == size and out.shape[3] == width, "gaps, steps and out must agree in shape")
    require(targets.shape[0] == origins.shape[0] == sources.shape[0] and 1 <= group <= width,
            "the sources must agree in shape")
    for index in range(gaps.shape[0]):
        require(0 <= gaps[index] <= <double>MOST_RADIANS * steps[index], "steps must lie within the longest series")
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
        advance_panel(<real*>share_of(work, threadid(), cells), &matrix, &extra, gaps, steps, negligible,
                      &panels[index, 0, 0], out, index)
