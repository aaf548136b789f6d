"""How far frequencies lie from probabilities, for counts."""

from cython.parallel cimport prange

from .guards cimport require, team_size
from .simd cimport choose_path, deviance_of_row, real

AVX2 = choose_path()


def by_row(const real[:, ::1] observed, const real[:, ::1] predicted, const real[::1] shots, double lift,
           double[::1] losses, real[:, ::1] pull, int threads):
    """losses[m] = 2 shots[m] sum (f log(f / p) + p - f) and pull[m] = shots[m] (f / p - 1).

    Here f = observed[m] + lift and p = max(predicted[m], 0) + lift.
    """
    cdef Py_ssize_t rows = observed.shape[0], count = observed.shape[1], row
    require(rows == predicted.shape[0] == shots.shape[0] == losses.shape[0] == pull.shape[0]
            and 0 < count == predicted.shape[1] == pull.shape[1], "all tables must agree in shape")
    threads = team_size(threads, rows)
    for row in prange(rows, nogil=True, num_threads=threads, schedule="static"):
        deviance_of_row(&observed[row, 0], &predicted[row, 0], &pull[row, 0], count, shots[row], lift, &losses[row])
