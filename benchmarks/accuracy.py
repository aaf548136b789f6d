"""The default fit against the Cramer-Rao bound, and the coverage of bootstrap intervals."""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import qsuper as qs
from benchmarks.common import NOISE, table


def cramer_rao_ratio(dim=8, rank=3, trials=40):
    """Root mean square error over its lower bound, which dense algebra on the tangent space gives."""
    truth, design = qs.random_channel(dim, rank, seed=0), qs.BlockwiseDesign.random(dim, rank=rank, seed=1)
    changes, effects = [], []
    for step in np.vstack([np.eye(rank * dim**2), 1j * np.eye(rank * dim**2)]).reshape(-1, rank, dim, dim):
        change = qs.Superoperator(truth.operators + step) - qs.Superoperator(truth.operators - step)
        changes.append(np.ascontiguousarray(change.to_choi()).ravel().view(float))
        effects.append(qs.simulate(change, design).values.ravel())
    bound = NOISE * np.linalg.norm(np.linalg.pinv(np.array(effects), rcond=1e-9) @ np.array(changes))
    fits = (qs.recover(qs.simulate(truth, design, noise=NOISE, seed=seed), rank=rank) for seed in range(trials))
    return np.sqrt(np.mean([np.linalg.norm((fit.superoperator - truth).to_choi()) ** 2 for fit in fits])) / bound


def covers(case, seed):
    warnings.simplefilter("ignore", qs.FitWarning)
    flips = np.array([np.eye(4), np.diag([1, 1, -1, -1]), np.eye(4)[[1, 0, 3, 2]]])
    truth = qs.Superoperator(flips, [0.94, 0.04, 0.02])
    if case == "counts":
        data = qs.simulate(truth, qs.CountsDesign.random(4, rank=3, seed=seed), shots=1000, seed=seed)
    else:
        data = qs.simulate(truth, qs.BlockwiseDesign.random(4, rank=3, seed=seed), noise=1e-3, seed=seed)
    interval = qs.bootstrap(data, qs.recover(data, threads=1), qs.process_fidelity, samples=20, seed=seed, threads=1)
    return interval.low <= 0.94 <= interval.high


if __name__ == "__main__":
    experiments = int(sys.argv[1]) if sys.argv[1:] else 100
    print(f"error over the Cramer-Rao bound at N = 8, rank 3: {cramer_rao_ratio():.3f}")
    with ProcessPoolExecutor() as pool:
        rows = [
            [case, f"{sum(pool.map(covers, [case] * experiments, range(experiments)))} of {experiments}"]
            for case in ("blockwise", "counts")
        ]
    print(table(["data", "95% intervals that hold the true fidelity"], rows))
