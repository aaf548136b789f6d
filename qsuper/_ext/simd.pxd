# The loops of simd.h, each under one name for both precisions.

ctypedef fused real:
    float
    double

cdef extern from "simd.h" nogil:
    """
    #define QS_EITHER(name, first, ...) \
        _Generic(*(first), float: qs_##name##_single, double: qs_##name##_double)(first, __VA_ARGS__)
    #define QS_EITHER_WIDEST(name, first, ...) \
        _Generic(*(first), float: QS_WIDEST(name), double: qs_##name##_double)(first, __VA_ARGS__)
    #define qs_transpose(first, ...) \
        _Generic(*(first), float: QS_TRANSPOSE_SINGLE, double: qs_transpose_double)(first, __VA_ARGS__)
    #define qs_transform(...) QS_EITHER_WIDEST(transform, __VA_ARGS__)
    #define qs_correlate(...) QS_EITHER_WIDEST(correlate, __VA_ARGS__)
    #define qs_exchange(...) QS_EITHER_WIDEST(exchange, __VA_ARGS__)
    #define qs_correlate_pairs(...) QS_EITHER_WIDEST(correlate_pairs, __VA_ARGS__)
    #define qs_exchange_pairs(...) QS_EITHER_WIDEST(exchange_pairs, __VA_ARGS__)
    #define qs_apply(...) QS_EITHER_WIDEST(apply, __VA_ARGS__)
    #define qs_substitute(...) QS_EITHER(substitute, __VA_ARGS__)
    #define qs_descend(...) QS_EITHER_WIDEST(descend, __VA_ARGS__)
    #define qs_ascend(...) QS_EITHER_WIDEST(ascend, __VA_ARGS__)
    #define qs_rotate(...) QS_EITHER_WIDEST(rotate, __VA_ARGS__)
    #define qs_outer(...) QS_EITHER(outer, __VA_ARGS__)
    #define qs_multiply(...) QS_EITHER(multiply, __VA_ARGS__)
    #define qs_phase(...) QS_EITHER(phase, __VA_ARGS__)
    #define qs_reflect(...) QS_EITHER(reflect, __VA_ARGS__)
    #define qs_mix(...) QS_EITHER(mix, __VA_ARGS__)
    #define qs_overlap(...) QS_EITHER(overlap, __VA_ARGS__)
    #define qs_scale(...) QS_EITHER(scale, __VA_ARGS__)
    #define qs_deviance(...) QS_EITHER(deviance, __VA_ARGS__)
    #define qs_flows(...) QS_EITHER(flows, __VA_ARGS__)
    #define qs_chebyshev_term(...) QS_EITHER(chebyshev_term, __VA_ARGS__)
    #define qs_add_terms(...) QS_EITHER(add_terms, __VA_ARGS__)
    """
    ctypedef struct Band "qs_band":
        Py_ssize_t pairs, pivot, count
        Py_ssize_t x[8]
    ctypedef struct Product "qs_product":
        const void* kets
        const void* tail
        const unsigned char* codes
        Py_ssize_t dim, heads, kinds
    ctypedef struct Sparse "qs_sparse":
        const int* starts
        const int* columns
        const void* entries
        Py_ssize_t size
    void prefetch "QS_PREFETCH"(const void* address)
    Py_ssize_t slot_of "QS_SLOT"(Band band)
    bint choose_path "qs_choose_path"()
    int quarter_turns "qs_turns"(unsigned long long bits)
    void transpose "qs_transpose"(const void* source, Py_ssize_t source_stride, void* target, Py_ssize_t target_stride)
    void transform "qs_transform"(void* cells, Py_ssize_t count)
    void outer_strip "qs_outer"(void* cells, const void* bras, const void* table, Py_ssize_t dim, Py_ssize_t count,
                                Py_ssize_t stride, Py_ssize_t x)
    void multiply_cells "qs_multiply"(void* cells, const void* weights, Py_ssize_t count)
    void phase_cells "qs_phase"(void* cells, const void* phases, Py_ssize_t count)
    void reflect_cells "qs_reflect"(void* cells, double factor, Py_ssize_t count)
    void correlate "qs_correlate"(const void* left, const void* right, void* out,
                                  Py_ssize_t dim, Py_ssize_t rank, Py_ssize_t x)
    void exchange "qs_exchange"(const void* h, const void* kets, void* out,
                                Py_ssize_t dim, Py_ssize_t rank, Py_ssize_t x)
    void correlate_pairs "qs_correlate_pairs"(const void* left, const void* right, void* out, const Band* band,
                                              Py_ssize_t rank)
    void exchange_pairs "qs_exchange_pairs"(const void* h, const void* kets, void* out, const Band* band,
                                            Py_ssize_t rank)
    void apply_hermitian "qs_apply"(const void* matrix, const void* kets, void* out, Py_ssize_t dim, Py_ssize_t count)
    void substitute "qs_substitute"(const void* factor, void* sides, Py_ssize_t order)
    void descend "qs_descend"(void* tree, void* leaf, const Product* row, Py_ssize_t first)
    void ascend "qs_ascend"(void* tree, const void* leaf, const Product* row, Py_ssize_t last, unsigned long filled)
    void rotate "qs_rotate"(void* kets, const void* matrix, Py_ssize_t count, Py_ssize_t half)
    void mix "qs_mix"(void* entries, const void* matrix, Py_ssize_t count, Py_ssize_t half)
    void overlap "qs_overlap"(const void* left, const void* right, void* out, Py_ssize_t rank, Py_ssize_t dim)
    void scale_cells "qs_scale"(const void* weights, const void* kets, void* out, Py_ssize_t dim)
    void deviance_of_row "qs_deviance"(const void* observed, const void* predicted, void* pull, Py_ssize_t count,
                                       double shots, double lift, double* loss)
    void flows "qs_flows"(const void* weights, const void* entries, void* out, Py_ssize_t count, Py_ssize_t half)
    void chebyshev_term "qs_chebyshev_term"(void* next, const void* term, const Sparse* matrix, Py_ssize_t width,
                                            double scale, double* energy)
    void add_terms "qs_add_terms"(void* total, const void* even, const void* odd, const double* weights,
                                  Py_ssize_t size)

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
