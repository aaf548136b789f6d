"""The tables and figures of the numerical section of Lang and Lu.

Trials: The tables have 10, as in the paper. The plots have 20 (dense) and 6 (Pauli), 4, 3, and 6 (N) and 2 (rank), on
    coarser grids. The paper has 10 or 20.
Retries: A start is retried while its loss stays above the noise: up to five times in the tables and for the dense N = 4
    and the N thresholds, and at most twice elsewhere. Every run is cut off at 300 steps. ALS-P retries single blocks.
The solver: Momentum acts on U alone, iteration stops on the loss and not on the iterates, and ALS-N^2 solves its
    half-steps by conjugate gradients.
Conventions: Observables are unnormalised Hermitian parts of matrices uniform in [-1, 1] + i [-1, 1]. Real noise is
    added to the raw values. Hamiltonians are half filled and divided by 5. Jump entries have real and imaginary parts
    of deviation 0.1. Diamond errors are absolute.
"""
