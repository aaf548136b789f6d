from scipy.linalg.cython_blas cimport dgemm, sgemm, zgemm, zherk, ztrsm
from scipy.linalg.cython_lapack cimport zpotrf
