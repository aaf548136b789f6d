from scipy.linalg.cython_blas cimport cgemm, cgemv, cherk, ctrsm, dgemm, dgemv, sgemm, sgemv, zgemm, zgemv, zherk, ztrsm
from scipy.linalg.cython_lapack cimport cpotrf, zpotrf
