"""The algorithms of Lang and Lu. Kernels build the normal equations, and thin Python does the rest.

The Choi matrix K has N x N blocks K_kl, each of order N. A blockwise design measures the blocks of a few anchor rows k,
and these share a column space: K_kl = U_k V_l^H. So the map is found in two steps.

1. Fit U and V by alternating least squares (ALS). For each half-step, the kernels behind `Observables.around` build
   the normal equations, and `NormalEquations` solves them (projection.py, als_rows.py). One Python loop adds the
   momentum and its restarts (nesterov.py, Algorithm 2).
2. Reconstruct all the other blocks from those rows, by small matrix products (completion.py, Algorithm 5).

ALS-N^2 (als_full.py) runs the same loop on the whole of K, and so needs no second step.

Shapes are given in r, the rank; q, the number of anchor rows; L, the blocks in a row; and M, the observables.
`left` is U, (q, r, N); `right` is V, (L, r, N); and `blocks` holds the measured values of the blocks, (q, L, M).
"""
