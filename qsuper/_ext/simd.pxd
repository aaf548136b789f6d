cdef extern from "simd.h" nogil:
    bint choose_path "qs_choose_path"()
    void transform "qs_transform"(double* cells, Py_ssize_t count)
    void correlate "qs_correlate"(const double* left, const double* right, double* out,
                                  Py_ssize_t pairs, Py_ssize_t rank, Py_ssize_t x)
    void exchange "qs_exchange"(const double* h, const double* kets, double* out,
                                Py_ssize_t pairs, Py_ssize_t rank, Py_ssize_t x)
    void apply_hermitian "qs_apply"(const double* matrix, const double* kets, double* out,
                                    Py_ssize_t dim, Py_ssize_t count)
    int quarter_turns "qs_turns"(unsigned long long bits)

cdef enum:
    LANES = 4
    CELL = 8
