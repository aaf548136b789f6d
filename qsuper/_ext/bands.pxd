# Pauli strings, sorted into the bands of simd.h. The plan is made once for all the panels of a call.

from cpython.bytes cimport PyBytes_FromStringAndSize

from .guards cimport require
from .simd cimport Band, Turn, turn_of

cdef enum:
    BAND_WIDTH = 8


cdef struct String:
    # Its value is `reading` times a row of its mask's slot, and its weight goes there times `writing`.
    Py_ssize_t band, member, row, column
    float reading, writing


cdef struct Plan:
    Band* bands
    String* strings
    Py_ssize_t band_count, string_count


cdef inline Py_ssize_t slot_cells(Py_ssize_t dim) noexcept nogil:
    """Enough for the slots of any band, and one more."""
    return (BAND_WIDTH + 1) * (dim // 2 + 1)


cdef inline Py_ssize_t highest_bit(long long x) noexcept nogil:
    while x & (x - 1):
        x &= x - 1
    return x


cdef inline bint fits_in(const Band* band, long long x) noexcept nogil:
    return band.count < BAND_WIDTH and x ^ band.x[0] < min(BAND_WIDTH, band.pivot)


cdef inline bytes plan_for(const long long[::1] x, const long long[::1] z, const long long[::1] column,
                           const double[::1] signs, Py_ssize_t dim, Plan* plan):
    """Fill in the plan, and return the owner of its memory. A string of no band ends the list."""
    cdef Py_ssize_t count = x.shape[0], runs = 1, m, frequency
    cdef Band* band = NULL
    cdef Turn turn
    cdef float share
    require(signs is None or signs.shape[0] == count, "there must be a sign for each column")
    for m in range(1, count):
        runs += x[m] != x[m - 1]
    cdef bytes owner = PyBytes_FromStringAndSize(NULL, runs * sizeof(Band) + (count + 1) * sizeof(String))
    plan.bands = <Band*><char*>owner
    plan.strings = <String*>(plan.bands + runs)
    plan.band_count, plan.string_count = 0, count
    for m in range(count):
        if m == 0 or x[m] != x[m - 1]:
            if m == 0 or not fits_in(band, x[m]):
                band = plan.bands + plan.band_count
                band.pairs, band.pivot, band.count = dim // 2 if x[m] else dim, highest_bit(x[m]), 0
                plan.band_count += 1
            band.x[band.count] = x[m]
            band.count += 1
        frequency = (z[m] & (band.pivot - 1)) | ((z[m] >> 1) & -band.pivot)  # z without the bit of the pivot
        turn, share = turn_of(x[m], z[m]), 1.0 if x[m] else 0.5
        if signs is not None:
            share *= signs[column[m]]
        plan.strings[m] = String(plan.band_count - 1, band.count - 1, 2 * frequency + turn.swap, column[m],
                                 <float>turn.re_sign * share, <float>turn.im_sign * share)
    plan.strings[count].band = -1
    return owner
