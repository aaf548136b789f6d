# The loops of simd.h, each under one name for both precisions.

ctypedef fused real:
    float
    double

cdef extern from "simd.h" nogil:
    """
    #define QS_EITHER(name, first, ...) \
        _Generic(*(first), float: qs_##name##_single, double: qs_##name##_double)(first, __VA_ARGS__)
    #define qs_transform(...) QS_EITHER(transform, __VA_ARGS__)
    #define qs_correlate(...) QS_EITHER(correlate, __VA_ARGS__)
    #define qs_exchange(...) QS_EITHER(exchange, __VA_ARGS__)
    #define qs_correlate_pairs(...) QS_EITHER(correlate_pairs, __VA_ARGS__)
    #define qs_exchange_pairs(...) QS_EITHER(exchange_pairs, __VA_ARGS__)
    #define qs_apply(...) QS_EITHER(apply, __VA_ARGS__)
    #define qs_substitute(...) QS_EITHER(substitute, __VA_ARGS__)
    """
    bint choose_path "qs_choose_path"()
    int quarter_turns "qs_turns"(unsigned long long bits)
    void transform "qs_transform"(void* cells, Py_ssize_t count)
    void correlate "qs_correlate"(const void* left, const void* right, void* out,
                                  Py_ssize_t dim, Py_ssize_t rank, Py_ssize_t x)
    void exchange "qs_exchange"(const void* h, const void* kets, void* out,
                                Py_ssize_t dim, Py_ssize_t rank, Py_ssize_t x)
    void correlate_pairs "qs_correlate_pairs"(const void* left, const void* right, void* out,
                                              Py_ssize_t pairs, Py_ssize_t rank, Py_ssize_t x)
    void exchange_pairs "qs_exchange_pairs"(const void* h, const void* kets, void* out,
                                            Py_ssize_t pairs, Py_ssize_t rank, Py_ssize_t x)
    void apply_hermitian "qs_apply"(const void* matrix, const void* kets, void* out, Py_ssize_t dim, Py_ssize_t count)
    void substitute "qs_substitute"(const void* factor, void* sides, Py_ssize_t order)

cdef enum:
    CELL_BYTES = 64


cdef inline Py_ssize_t lanes_in(const real* cells) noexcept nogil:
    """How many complex numbers a cell holds."""
    return CELL_BYTES // (2 * sizeof(real))


cdef struct Turn:
    # Times (-i)^turns, the real part becomes re_sign * parts[swap] and the imaginary one im_sign * parts[1 - swap].
    int swap
    double re_sign, im_sign


cdef inline Turn turn_of(long long x, long long z) noexcept nogil:
    cdef int turns = quarter_turns(x & z)
    return Turn(turns & 1, 1 - (turns & 2), 1 - ((turns + 1) & 2))
