"""The quantity that the paper reports as the diamond error, beside the diamond norm itself.

On five errors at N = 8, their quantity is 1.2 to 1.6 times the Frobenius error, where the paper has 1.3. The diamond
norm is 2.1 to 2.4 times it.
"""

import cvxpy
import numpy as np

import qsuper as qs
from benchmarks.common import NOISE, observables, table


def positive_part(difference):
    """The largest tr(JW) over 0 <= W <= rho (x) 1, where J is the Choi matrix with its input first."""
    choi, dim = difference.to_choi(), difference.dim
    scale = np.linalg.norm(choi)
    test, rho = cvxpy.Variable(choi.shape, hermitian=True), cvxpy.Variable((dim, dim), hermitian=True)
    bounds = [test >> 0, cvxpy.kron(rho, np.eye(dim)) - test >> 0, cvxpy.real(cvxpy.trace(rho)) == 1]
    value = cvxpy.real(cvxpy.sum(cvxpy.multiply(choi.conj() / scale, test)))
    return scale * cvxpy.Problem(cvxpy.Maximize(value), bounds).solve(cvxpy.SCS, eps=1e-4)


def main(trials=5):
    rows = []
    for seed in range(trials):
        rng = np.random.default_rng(seed)
        truth, design = qs.random_channel(8, 3, seed=rng), qs.BlockwiseDesign(observables(rng, "dense", 50, 8))
        found = qs.recover(qs.simulate(truth, design, noise=NOISE, seed=rng), rank=3, method="als-n").superoperator
        error = qs.frobenius_error(found, truth)
        rows.append([seed, *(f"{size(found - truth) / error:.2f}" for size in (positive_part, qs.diamond_norm))])
    print(table(["seed", "the paper's quantity / Frobenius error", "diamond norm / Frobenius error"], rows))


if __name__ == "__main__":
    main()
