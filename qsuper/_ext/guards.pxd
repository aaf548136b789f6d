# Checks that every kernel makes before it lets go of the GIL.

cdef inline int require(bint holds, str what) except -1:
    if not holds:
        raise ValueError(f"kernel arguments are inconsistent: {what}")
    return 0


cdef inline int team_size(int threads, Py_ssize_t jobs) except -1:
    require(threads >= 1, "threads must be at least 1")
    return <int>max(1, min(threads, jobs, 1024))


cdef inline int require_power_of_two(Py_ssize_t size) except -1:
    return require(size >= 2 and size & (size - 1) == 0, "the dimension must be a power of two")


cdef inline int require_masks(const long long[::1] x, const long long[::1] z, Py_ssize_t dim) except -1:
    cdef Py_ssize_t m
    require_power_of_two(dim)
    require(x.shape[0] == z.shape[0], "x and z must have one length")
    for m in range(x.shape[0]):
        if not (0 <= x[m] < dim and 0 <= z[m] < dim):
            require(False, "masks must lie below the dimension")
    return 0
