"""Normal equations with few right-hand sides, which fill the SIMD lanes."""

from cython.parallel cimport prange, threadid

from .blas cimport complex64, complex128, complex_number
from .guards cimport require, team_size
from .panels cimport MOST_LANES, clear, load, panel_count, share_of, unload, workspace
from .simd cimport choose_path, lanes_in, real, substitute

AVX2 = choose_path()


cdef void solve_panel(real* cells, Py_ssize_t panel, const real* factor, const complex128[:, ::1] sides,
                      complex128[:, ::1] out) noexcept nogil:
    cdef Py_ssize_t order = sides.shape[1], lanes = lanes_in(cells), lane
    cdef Py_ssize_t first = panel * lanes, used = min(lanes, sides.shape[0] - first)
    cdef double units[MOST_LANES]
    if used < lanes:
        clear(cells, order)
    for lane in range(used):
        units[lane] = load(&sides[first + lane, 0], 1, order, cells + lane)
    substitute(factor, cells, order)
    for lane in range(used):
        unload(cells + lane, units[lane], 1, order, &out[first + lane, 0])


def solve(const complex_number[:, ::1] factor, const complex128[:, ::1] sides, complex128[:, ::1] out, int threads):
    """out = sides @ inverse(matrix), in the precision of what normal.factorise left of the matrix."""
    cdef Py_ssize_t order = factor.shape[0], panels = panel_count(sides.shape[0], complex_number is complex64), panel
    require(0 < order == factor.shape[1] == sides.shape[1] == out.shape[1] and sides.shape[0] == out.shape[0],
            "factor must be square and not empty, and as wide as sides and out")
    threads = team_size(threads, panels)
    cdef Py_ssize_t cells = order
    cdef bytes owner = workspace(threads, cells)
    cdef char* work = owner
    for panel in prange(panels, nogil=True, num_threads=threads):
        if complex_number is complex64:
            solve_panel(<float*>share_of(work, threadid(), cells), panel, <const float*>&factor[0, 0], sides, out)
        else:
            solve_panel(<double*>share_of(work, threadid(), cells), panel, <const double*>&factor[0, 0], sides, out)
