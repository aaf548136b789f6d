"""The values of blocks of the Choi matrix, from those of the four states that single each one out."""

from cython.parallel cimport prange

from .guards cimport require, team_size


def conjugates(const double[:, ::1] values, const long long[:, ::1] states, const double[::1] signs,
               double[:, ::1] out, int threads):
    """out[l] = (a - mean) + i signs[l] (b - mean), with its parts interleaved, for states[l] = (k, l, a, b).

    The mean is that of values[k] and values[l]. On the diagonal, where k = l, it is taken as zero.
    """
    cdef Py_ssize_t count = values.shape[1], block, m
    require(states.shape[1] == 4 and states.shape[0] == signs.shape[0] == out.shape[0] and out.shape[1] == 2 * count
            and count > 0, "values, states, signs and out must agree in shape")
    for block in range(states.shape[0]):
        for m in range(4):
            require(0 <= states[block, m] < values.shape[0], "states must be rows of the values")
    threads = team_size(threads, out.shape[0])
    for block in prange(out.shape[0], nogil=True, num_threads=threads):
        one_block(&values[states[block, 0], 0], &values[states[block, 1], 0], &values[states[block, 2], 0],
                  &values[states[block, 3], 0], signs[block], count, &out[block, 0])


cdef inline void one_block(const double* head, const double* tail, const double* real, const double* imaginary,
                           double sign, Py_ssize_t count, double* out) noexcept nogil:
    cdef Py_ssize_t m
    cdef double mean, share = 0.0 if head == tail else 0.5
    for m in range(count):
        mean = share * (head[m] + tail[m])
        out[2 * m] = real[m] - mean
        out[2 * m + 1] = sign * (imaginary[m] - mean)
