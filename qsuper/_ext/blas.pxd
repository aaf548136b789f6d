# The only door to BLAS and LAPACK: column-major, arguments by value. The build picks provider.pxi.
include "provider.pxi"

ctypedef float complex complex64
ctypedef double complex complex128

ctypedef fused scalar:
    float
    double
    complex64
    complex128

ctypedef fused complex_number:
    complex64
    complex128


cdef inline void gemm(char op_a, char op_b, int m, int n, int k, scalar alpha, scalar* a, int lda,
                      scalar* b, int ldb, scalar beta, scalar* c, int ldc) noexcept nogil:
    if scalar is float:
        sgemm(&op_a, &op_b, &m, &n, &k, &alpha, a, &lda, b, &ldb, &beta, c, &ldc)
    elif scalar is double:
        dgemm(&op_a, &op_b, &m, &n, &k, &alpha, a, &lda, b, &ldb, &beta, c, &ldc)
    elif scalar is complex64:
        cgemm(&op_a, &op_b, &m, &n, &k, &alpha, a, &lda, b, &ldb, &beta, c, &ldc)
    else:
        zgemm(&op_a, &op_b, &m, &n, &k, &alpha, a, &lda, b, &ldb, &beta, c, &ldc)


cdef inline void gemv(char op, int m, int n, scalar* a, int lda, scalar* x, int step, scalar* y) noexcept nogil:
    cdef scalar one = 1, zero = 0
    cdef int unit = 1
    if scalar is float:
        sgemv(&op, &m, &n, &one, a, &lda, x, &step, &zero, y, &unit)
    elif scalar is double:
        dgemv(&op, &m, &n, &one, a, &lda, x, &step, &zero, y, &unit)
    elif scalar is complex64:
        cgemv(&op, &m, &n, &one, a, &lda, x, &step, &zero, y, &unit)
    else:
        zgemv(&op, &m, &n, &one, a, &lda, x, &step, &zero, y, &unit)


cdef inline void herk_lower(int n, int k, double alpha, complex_number* a, int lda,
                            double beta, complex_number* c, int ldc) noexcept nogil:
    cdef char lower = b"L", plain = b"N"
    cdef float single_alpha = alpha, single_beta = beta
    if complex_number is complex64:
        cherk(&lower, &plain, &n, &k, &single_alpha, a, &lda, &single_beta, c, &ldc)
    else:
        zherk(&lower, &plain, &n, &k, &alpha, a, &lda, &beta, c, &ldc)


cdef inline void solve_lower(char side, char op, int m, int n, complex_number* a, int lda,
                             complex_number* b, int ldb) noexcept nogil:
    cdef char lower = b"L", general = b"N"
    cdef complex_number one = 1
    if complex_number is complex64:
        ctrsm(&side, &lower, &op, &general, &m, &n, &one, a, &lda, b, &ldb)
    else:
        ztrsm(&side, &lower, &op, &general, &m, &n, &one, a, &lda, b, &ldb)


cdef inline int cholesky_lower(int n, complex_number* a, int lda) noexcept nogil:
    cdef char lower = b"L"
    cdef int info = 0
    if complex_number is complex64:
        cpotrf(&lower, &n, a, &lda, &info)
    else:
        zpotrf(&lower, &n, a, &lda, &info)
    return info
