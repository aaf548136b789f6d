cdef extern from * nogil:
    """
    #define QS_GEMM(name) void name(char*, char*, int*, int*, int*, void*, void*, int*, void*, int*, void*, void*, int*)
    QS_GEMM(scipy_sgemm_);
    QS_GEMM(scipy_dgemm_);
    QS_GEMM(scipy_cgemm_);
    QS_GEMM(scipy_zgemm_);
    #define QS_GEMV(name) void name(char*, int*, int*, void*, void*, int*, void*, int*, void*, void*, int*)
    QS_GEMV(scipy_sgemv_);
    QS_GEMV(scipy_dgemv_);
    QS_GEMV(scipy_cgemv_);
    QS_GEMV(scipy_zgemv_);
    void scipy_cherk_(char*, char*, int*, int*, void*, void*, int*, void*, void*, int*);
    void scipy_zherk_(char*, char*, int*, int*, void*, void*, int*, void*, void*, int*);
    void scipy_ctrsm_(char*, char*, char*, char*, int*, int*, void*, void*, int*, void*, int*);
    void scipy_ztrsm_(char*, char*, char*, char*, int*, int*, void*, void*, int*, void*, int*);
    void scipy_cpotrf_(char*, int*, void*, int*, int*);
    void scipy_zpotrf_(char*, int*, void*, int*, int*);
    """
    void sgemm "scipy_sgemm_"(char*, char*, int*, int*, int*, void*, void*, int*, void*, int*, void*, void*, int*)
    void dgemm "scipy_dgemm_"(char*, char*, int*, int*, int*, void*, void*, int*, void*, int*, void*, void*, int*)
    void cgemm "scipy_cgemm_"(char*, char*, int*, int*, int*, void*, void*, int*, void*, int*, void*, void*, int*)
    void zgemm "scipy_zgemm_"(char*, char*, int*, int*, int*, void*, void*, int*, void*, int*, void*, void*, int*)
    void sgemv "scipy_sgemv_"(char*, int*, int*, void*, void*, int*, void*, int*, void*, void*, int*)
    void dgemv "scipy_dgemv_"(char*, int*, int*, void*, void*, int*, void*, int*, void*, void*, int*)
    void cgemv "scipy_cgemv_"(char*, int*, int*, void*, void*, int*, void*, int*, void*, void*, int*)
    void zgemv "scipy_zgemv_"(char*, int*, int*, void*, void*, int*, void*, int*, void*, void*, int*)
    void cherk "scipy_cherk_"(char*, char*, int*, int*, void*, void*, int*, void*, void*, int*)
    void zherk "scipy_zherk_"(char*, char*, int*, int*, void*, void*, int*, void*, void*, int*)
    void ctrsm "scipy_ctrsm_"(char*, char*, char*, char*, int*, int*, void*, void*, int*, void*, int*)
    void ztrsm "scipy_ztrsm_"(char*, char*, char*, char*, int*, int*, void*, void*, int*, void*, int*)
    void cpotrf "scipy_cpotrf_"(char*, int*, void*, int*, int*)
    void zpotrf "scipy_zpotrf_"(char*, int*, void*, int*, int*)
