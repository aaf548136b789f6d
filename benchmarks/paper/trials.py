"""One run of one of the paper's methods on a random problem."""

import time
from dataclasses import dataclass

import numpy as np

import qsuper as qs
from benchmarks.common import MAPS, pauli_labels, uniform_hermitians
from qsuper._maps.superoperator import from_factors
from qsuper._measurement.operators import operator_of
from qsuper._paper.methods import solver_for
from qsuper._paper.nesterov import Controls
from qsuper._starts.start import Estimate
from qsuper._support.arrays import complex_normal, dagger
from qsuper._support.threads import using_threads


@dataclass(frozen=True)
class Setting:
    """`method` may also be "als-n2 fixed", which takes blockwise data."""

    method: str
    dim: int
    count: int
    rank: int = 3
    kind: str = "channel"
    noise: float = 0.0
    subset: float = 0.5
    pauli: bool = False
    retries: int = 5
    diamond: bool = False


def _design(rng, setting):
    dim, paired = setting.dim, setting.method == "als-n2"
    count = setting.count * (3 * dim - 2 if paired else 1)
    given = pauli_labels(rng, count, dim, repeats=True) if setting.pauli else uniform_hermitians(rng, count, dim, dim)
    if not paired:
        return qs.BlockwiseDesign(given)
    if setting.pauli:
        return qs.PairDesign(pauli_labels(rng, count, dim, repeats=True), given)
    roots = complex_normal(rng, count, dim, dim)
    roots /= np.linalg.norm(roots, axis=(1, 2), keepdims=True)
    return qs.PairDesign(roots @ dagger(roots), given)


def trial(setting, seed):
    """The bare method from a random start, without recover's diagnostics, retried while its loss is above the noise."""
    rng = np.random.default_rng([seed, setting.dim, setting.rank])
    truth, design = MAPS[setting.kind](setting.dim, setting.rank, seed=rng), _design(rng, setting)
    values = qs.simulate(truth, design, noise=setting.noise, seed=rng).values
    enough = 3 * values.size * setting.noise**2 + 1e-14 * np.sum(values**2)
    controls = Controls(start="random", retries=setting.retries, max_iterations=300)
    method, attempts, start = setting.method.split()[0], [], time.process_time()
    with using_threads(1):
        solve = solver_for(method, operator_of(design), values, setting.rank, setting.subset, rng)
        for _ in range(1 if method == "als-p" else 1 + setting.retries):
            attempts.append(Estimate(*solve(controls), np.nan))
            if attempts[-1].losses[-1] <= enough:
                break
        took, best = time.process_time() - start, min(attempts, key=lambda attempt: attempt.losses[-1])
        found = from_factors(best.core)
        error, diamond = qs.frobenius_error(found, truth), qs.diamond_norm(found - truth) if setting.diamond else np.nan
    return {"error": error, "seconds": took, "steps": len(best.losses), "diamond": diamond, "rate": error < 1e-5}
