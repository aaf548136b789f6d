"""One run of one of the paper's methods on a random problem."""

import time
from dataclasses import dataclass

import numpy as np

import qsuper as qs
from benchmarks.common import MAPS, pauli_labels, uniform_hermitians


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
    roots = rng.standard_normal((count, dim, dim, 2)).view(complex)[..., 0]
    roots /= np.linalg.norm(roots, axis=(1, 2), keepdims=True)
    return qs.PairDesign(roots @ roots.conj().swapaxes(1, 2), given)


def trial(setting, seed):
    """The bare method from a random start, without recover's diagnostics, retried while its loss is above the noise."""
    rng = np.random.default_rng([seed, setting.dim, setting.rank])
    truth, design = MAPS[setting.kind](setting.dim, setting.rank, seed=rng), _design(rng, setting)
    values = qs.simulate(truth, design, noise=setting.noise, seed=rng).values
    enough = 3 * values.size * setting.noise**2 + 1e-14 * np.sum(values**2)
    method = setting.method.split()[0]
    controls = {"method": method, "start": "random", "retries": setting.retries, "max_iterations": 300}
    if method == "als-i":
        controls |= {"subset": setting.subset, "tolerance": 1e-4}
    runs, start = [], time.process_time()
    for _ in range(1 if method == "als-p" else 1 + setting.retries):
        runs.append(qs.sensing.als(design, values, setting.rank, seed=rng, threads=1, **controls))
        if runs[-1].losses[-1] <= enough:
            break
    took, best = time.process_time() - start, min(runs, key=lambda run: run.losses[-1])
    error = qs.frobenius_error(best.superoperator, truth)
    diamond = qs.diamond_norm(best.superoperator - truth) if setting.diamond else np.nan
    return {"error": error, "seconds": took, "steps": len(best.losses), "diamond": diamond, "rate": error < 1e-5}
