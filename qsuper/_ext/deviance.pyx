"""How far the data lie from a prediction: the deviance of counts, and the squares of expectation values."""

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


cdef double squares_of_row(const double* observed, const double* predicted, const double* weights, double* pull,
                           Py_ssize_t count) noexcept nogil:
    cdef double sums[8]
    cdef double residual
    cdef Py_ssize_t place, lane
    for place in range(count):
        pull[place] = (observed[place] - predicted[place]) * (1 if weights == NULL else weights[place])
    for lane in range(8):
        sums[lane] = 0
    for place in range(count // 8):  # one sum would wait for each term in turn
        for lane in range(8):
            residual = observed[8 * place + lane] - predicted[8 * place + lane]
            sums[lane] += residual * pull[8 * place + lane]
    for place in range(count - count % 8, count):
        sums[0] += (observed[place] - predicted[place]) * pull[place]
    for lane in range(1, 8):
        sums[0] += sums[lane]
    return sums[0]


def squares_by_row(const double[:, ::1] observed, const double[:, ::1] predicted, const double[:, ::1] weights,
                   double[::1] losses, double[:, ::1] pull, int threads):
    """losses[m] = sum w r^2 and pull[m] = w r, for r = observed[m] - predicted[m]. No weights means ones."""
    cdef Py_ssize_t rows = observed.shape[0], count = observed.shape[1], row
    cdef bint is_even = weights is None
    require(rows == predicted.shape[0] == losses.shape[0] == pull.shape[0]
            and 0 < count == predicted.shape[1] == pull.shape[1]
            and (is_even or (weights.shape[0] == rows and weights.shape[1] == count)), "all tables must agree in shape")
    threads = team_size(threads, rows)
    for row in prange(rows, nogil=True, num_threads=threads, schedule="static"):
        if is_even:
            losses[row] = squares_of_row(&observed[row, 0], &predicted[row, 0], NULL, &pull[row, 0], count)
        else:
            losses[row] = squares_of_row(&observed[row, 0], &predicted[row, 0], &weights[row, 0], &pull[row, 0], count)
