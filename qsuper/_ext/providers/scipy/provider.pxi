from scipy.linalg.cython_blas cimport cgemm, cgemv, dgemm, dgemv, sgemm, sgemv, zgemm, zgemv, zherk, ztrsm
from scipy.linalg.cython_lapack cimport zpotrf
