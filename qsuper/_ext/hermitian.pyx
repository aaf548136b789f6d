"""Hermitian packing: Re X + Im X holds all of a Hermitian X, and turns tr(X Y) into a real dot product."""

from cython.parallel cimport prange

from .guards cimport require, team_size


def pack(const double complex[:, :, ::1] matrices, double[:, :, ::1] out, double[::1] squared_norms,
         double[::1] squared_defects, int threads):
    """Pack the Hermitian part of each matrix X, and give |X|^2 and |X - X^H|^2 in the Frobenius norm."""
    cdef Py_ssize_t count = matrices.shape[0], dim = matrices.shape[1], m, i, j
    require(matrices.shape[2] == out.shape[1] == out.shape[2] == dim
            and out.shape[0] == squared_norms.shape[0] == squared_defects.shape[0] == count,
            "matrices must be square, and the outputs must agree with them in shape")
    threads = team_size(threads, count)
    cdef double norm, defect, re, im, re_t, im_t, share
    for m in prange(count, nogil=True, num_threads=threads):
        norm = 0
        defect = 0
        for i in range(dim):
            for j in range(i + 1):
                re, im = matrices[m, i, j].real, matrices[m, i, j].imag
                re_t, im_t = matrices[m, j, i].real, matrices[m, j, i].imag
                share = 0.5 if i == j else 1.0
                out[m, i, j] = 0.5 * (re + re_t + im - im_t)
                out[m, j, i] = 0.5 * (re + re_t - im + im_t)
                norm = norm + share * (re * re + im * im + re_t * re_t + im_t * im_t)
                defect = defect + 2 * share * ((re - re_t) * (re - re_t) + (im + im_t) * (im + im_t))
        squared_norms[m] = norm
        squared_defects[m] = defect
