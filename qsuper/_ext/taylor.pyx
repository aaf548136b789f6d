"""exp(t M) of a real sparse generator on many states, with their derivatives, by Taylor steps.

A panel, (coordinates, width), holds a few states in its first `group` lanes, and their derivatives in the others.
Those obey the same equation, with a source: d/dt x_k = M x_k + M_k x. Each thread takes whole panels through all steps.
"""

from cython.parallel cimport prange, threadid
from libc.string cimport memcpy, memset

from .guards cimport require, team_size
from .panels cimport share_of, workspace
from .simd cimport CELL_BYTES, Sparse, choose_path, lanes_in, real, taylor_term

AVX2 = choose_path()

cdef enum:
    MOST_TERMS = 80


cdef struct Sources:
    # Entry e adds entries[e] * panel[origins[e] + lane] to panel[targets[e] + lane], for each lane of the group.
    const int* targets
    const int* origins
    const void* entries
    Py_ssize_t count, group


cdef inline void add_sources(const Sources* sources, const real* term, real* out) noexcept nogil:
    cdef const real* entries = <const real*>sources.entries
    cdef Py_ssize_t e, lane
    if sources.group == 1:
        for e in range(sources.count):
            out[sources.targets[e]] += entries[e] * term[sources.origins[e]]
        return
    for e in range(sources.count):
        for lane in range(sources.group):
            out[sources.targets[e] + lane] += entries[e] * term[sources.origins[e] + lane]


cdef void step(real* work, const Sparse* matrix, const Sources* sources, Py_ssize_t width, double length,
               double negligible, real* panel) noexcept nogil:
    cdef Py_ssize_t size = matrix.size * width, order
    cdef real* term = work
    cdef real* following = work + size
    cdef double energy
    memcpy(term, panel, size * sizeof(real))
    for order in range(1, MOST_TERMS):
        memset(following, 0, size * sizeof(real))
        add_sources(sources, term, following)
        taylor_term(following, term, panel, matrix, width, length / order, &energy)
        if not energy > negligible:
            return
        term, following = following, term


cdef void advance_panel(real* work, const Sparse* matrix, const Sources* sources, const double[::1] gaps,
                        const long long[::1] steps, double negligible, real* panel, real[:, :, :, ::1] out,
                        Py_ssize_t index) noexcept nogil:
    cdef Py_ssize_t time, done, width = out.shape[3]
    for time in range(gaps.shape[0]):
        done = 0
        while done < steps[time]:
            step(work, matrix, sources, width, gaps[time] / steps[time], negligible, panel)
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
