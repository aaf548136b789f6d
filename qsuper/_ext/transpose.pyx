"""The transpose of a complex matrix, in tiles that stay in the cache."""

from cython.parallel cimport prange
from libc.string cimport memcpy

from .guards cimport require, team_size
from .simd cimport real

cdef enum:
    TILE = 8  # more rows that lie a power of two apart would compete for one set of the cache
    BAND = 32


cdef void transpose_band(const real* source, real* out, Py_ssize_t rows, Py_ssize_t columns,
                         Py_ssize_t first) noexcept nogil:
    cdef Py_ssize_t tile, i, j
    for tile in range((rows + TILE - 1) // TILE):
        for j in range(first, min(first + BAND, columns)):
            for i in range(tile * TILE, min((tile + 1) * TILE, rows)):
                memcpy(out + 2 * (j * rows + i), source + 2 * (i * columns + j), 2 * sizeof(real))


def transpose(const real[:, ::1] source, real[:, ::1] out, int threads):
    """out[j, i] = source[i, j], for complex entries whose real and imaginary parts lie in turn."""
    cdef Py_ssize_t rows = source.shape[0], columns = out.shape[0], bands = (columns + BAND - 1) // BAND, band
    require(source.shape[1] == 2 * columns > 0 and out.shape[1] == 2 * rows > 0, "source and out must agree in shape")
    threads = team_size(threads, bands)
    for band in prange(bands, nogil=True, num_threads=threads):
        transpose_band(&source[0, 0], &out[0, 0], rows, columns, band * BAND)
