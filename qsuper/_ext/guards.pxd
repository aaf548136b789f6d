# What every kernel settles before it lets go of the GIL: its checks, and how it shares out the work.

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


cdef inline int require_strings(const long long[::1] x, const long long[::1] z, const long long[::1] column,
                                Py_ssize_t dim, Py_ssize_t width) except -1:
    """Masks, each with its column in an array of this width."""
    cdef Py_ssize_t m
    require_masks(x, z, dim)
    require(0 < column.shape[0] == x.shape[0] == width, "there must be strings, and one column for each")
    for m in range(width):
        if not 0 <= column[m] < width:
            require(False, "columns must lie below the number of strings")
    return 0


cdef inline int require_codes(const unsigned char[:, ::1] codes, Py_ssize_t qubits, Py_ssize_t kinds,
                              Py_ssize_t dim) except -1:
    """A row of codes for each circuit, which pick one of `kinds` entries for each qubit."""
    cdef Py_ssize_t place
    cdef unsigned char most = 0
    require(codes.shape[0] > 0 and 1 <= qubits <= 30 and codes.shape[1] == qubits and dim == 1 << qubits,
            "codes must have a row for each circuit and a column for each qubit")
    cdef const unsigned char* flat = &codes[0, 0]
    for place in range(codes.shape[0] * qubits):
        most = max(most, flat[place])
    return require(most < kinds, "codes are out of range")


cdef inline int part_count(Py_ssize_t size) noexcept nogil:
    """Into how many parts to cut a side of a matrix for BLAS. Cuts move the rounding, so threads have no say."""
    cdef int parts = 1
    while (2 * parts - 1) * 192 <= size and parts < 256:
        parts *= 2
    return parts
