"""The algorithms of Lang and Lu. Kernels build the normal equations, and thin Python does the rest.

The Choi matrix K has N x N blocks K_kl, each of order N. A blockwise design measures the blocks of a few anchor rows k,
and these share a column space: K_kl = U_k V_l^H. So the map is found in two steps: fit U and V by alternating least
squares (ALS), and reconstruct all the other blocks from those rows.

    Algorithm 1, ALS               nesterov.py     `sweeps`, without momentum; its two solves are in projection.py
    Algorithm 2, Nesterov-ALS      nesterov.py     `sweeps`
    Algorithm 3, ALS-P             als_blocks.py   `parallel_als`
    Algorithm 4, ALS-I and ALS-N   als_rows.py     `joint_als`
    Algorithm 5, reconstruction    completion.py   `complete`
    Section 3.1, ALS-N^2           als_full.py     `full_als`, the same loop on the whole of K, with no second step

Shapes are given in r, the rank; q, the number of anchor rows; L, the blocks in a row; and M, the observables.
`left` is U, (q, r, N); `right` is V, (L, r, N); and `blocks` holds the measured values of the blocks, (q, L, M).
"""
