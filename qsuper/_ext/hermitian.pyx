"""Hermitian packing: Re X + Im X holds all of a Hermitian X, and turns tr(X Y) into a real dot product."""

from cython.parallel cimport prange
from libc.string cimport memmove

from .guards cimport require, team_size


def copy(const double complex[:, :, ::1] matrices, double complex[:, :, ::1] out, double[::1] squared_norms,
         double[::1] squared_defects, int threads):
    """Copy each matrix X and, while it is in cache, give |X|^2 and |X - X^H|^2 in the Frobenius norm."""
    cdef Py_ssize_t count = matrices.shape[0], dim = matrices.shape[1], m, i, j
    require(0 < matrices.shape[2] == out.shape[1] == out.shape[2] == dim
            and out.shape[0] == squared_norms.shape[0] == squared_defects.shape[0] == count,
            "matrices must be square, and the outputs must agree with them in shape")
    threads = team_size(threads, count)
    cdef double norm, defect, re, im, re_t, im_t
    for m in prange(count, nogil=True, num_threads=threads):
        memmove(&out[m, 0, 0], &matrices[m, 0, 0], dim * dim * sizeof(double complex))
        norm = 0
        defect = 0
        for i in range(dim):
            for j in range(i):
                re, im = matrices[m, i, j].real, matrices[m, i, j].imag
                re_t, im_t = matrices[m, j, i].real, matrices[m, j, i].imag
                norm = norm + (re * re + im * im + re_t * re_t + im_t * im_t)
                defect = defect + ((re - re_t) * (re - re_t) + (im + im_t) * (im + im_t))
            re, im = matrices[m, i, i].real, matrices[m, i, i].imag
            norm = norm + (re * re + im * im)
            defect = defect + 2 * im * im
        squared_norms[m] = norm
        squared_defects[m] = 2 * defect


def pack(const double complex[:, :, ::1] matrices, double[:, :, ::1] out, int threads):
    """Pack the Hermitian part of each matrix."""
    cdef Py_ssize_t count = matrices.shape[0], dim = matrices.shape[1], m, i, j
    require(matrices.shape[2] == out.shape[1] == out.shape[2] == dim and out.shape[0] == count,
            "matrices must be square, and out must agree with them in shape")
    threads = team_size(threads, count)
    cdef double re, im
    for m in prange(count, nogil=True, num_threads=threads):
        for i in range(dim):
            for j in range(i + 1):
                re = 0.5 * (matrices[m, i, j].real + matrices[m, j, i].real)
                im = 0.5 * (matrices[m, i, j].imag - matrices[m, j, i].imag)
                out[m, i, j] = re + im
                out[m, j, i] = re - im


def narrow(const double complex[:, ::1] rows, double scale, float complex[:, ::1] out, float[:, ::1] packed,
           int threads):
    """Flattened Hermitian matrices times scale, in single precision: as they are, and packed into padded rows."""
    cdef Py_ssize_t count = rows.shape[0], width = rows.shape[1], m, i
    require(out.shape[0] == packed.shape[0] == count and 0 < out.shape[1] == width <= packed.shape[1],
            "rows, out and packed must agree in shape")
    threads = team_size(threads, count)
    cdef const double* source
    cdef float* parts
    for m in prange(count, nogil=True, num_threads=threads):
        source, parts = <const double*>&rows[m, 0], <float*>&out[m, 0]
        for i in range(2 * width):
            parts[i] = <float>(scale * source[i])
        for i in range(width):
            packed[m, i] = parts[2 * i] + parts[2 * i + 1]
