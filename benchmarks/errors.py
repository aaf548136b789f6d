"""The true error of fits against `fit.error`, over all designs, from too few values to the planned number."""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import reduce
from typing import NamedTuple

import numpy as np

import qsuper as qs
from benchmarks.common import table

DESIGNS = ("row", "plain row", "blocks", "pairs", "counts", "series")
X, Z, LOWER = np.array([[0, 1], [1, 0]]), np.diag([1, -1]), np.array([[0, 1], [0, 0]])


class Trial(NamedTuple):
    design: str
    planned: bool
    ok: bool
    ratio: float
    """The true error over `fit.error`."""
    description: str


def _on(operator, qubit, qubits):
    return reduce(np.kron, [operator if index == qubit else np.eye(2) for index in range(qubits)])


def _truth(rng, qubits, kind):
    dim, structured = 2**qubits, rng.random() < 0.6
    if not structured:
        draw, least = (qs.random_channel, 1) if kind == "channel" else (qs.random_lindbladian, 2)
        return draw(dim, least + int(rng.integers(3)), seed=rng)
    first, last = 0, qubits - 1
    if kind == "lindbladian":
        field = sum(0.7 * _on(X, qubit, qubits) for qubit in range(qubits))
        bonds = sum(_on(Z, qubit, qubits) @ _on(Z, qubit + 1, qubits) for qubit in range(last))
        jumps = [0.3 * _on(LOWER, first, qubits), 0.2 * _on(Z, last, qubits)]
        return qs.Superoperator.from_lindblad(field + bonds, jumps)
    gate, weight = np.fft.fft(np.eye(dim), norm="ortho") if rng.random() < 0.5 else np.eye(dim), rng.uniform(0.01, 0.1)
    if rng.random() < 0.5:
        kraus = np.diag([1, (1 - weight) ** 0.5]), weight**0.5 * LOWER
        return qs.Superoperator([_on(operator, first, qubits) @ gate for operator in kraus])
    errors = np.eye(dim), _on(Z, first, qubits), _on(X, last, qubits)
    return qs.Superoperator([gate @ error for error in errors], [1 - 2 * weight, weight, weight])


def _data(rng, name, truth, share, noise):
    dim = truth.dim
    if name == "counts":
        circuits = max(int(share**2.5 * qs.CountsDesign.random(dim, rank=3).shape[0]), 4)
        design = qs.CountsDesign.random(dim, rank=3, circuits=circuits, seed=rng)
        return qs.simulate(truth, design, shots=round(10 * noise ** (-2 / 3)), seed=rng)
    if name == "pairs":
        plan = qs.PairDesign.random(dim, rank=4, seed=rng)
        kept = max(int(share * plan.shape[0]), 12)
        design = qs.PairDesign(plan.states[:kept], plan.observables[:kept])
    else:
        plan = qs.BlockwiseDesign.random(dim, rank=4, seed=rng)
        labels = rng.permutation(plan.observables)[: int(np.ceil(share * len(plan.observables)))].tolist()
        ring = [(k, (k + step) % dim) for k in range(dim) for step in (1, 3)]
        layout = {"blocks": ring} if name == "blocks" else {"rows": plan.rows}
        design = qs.BlockwiseDesign(labels, basis=None if name == "plain row" else plan.basis, **layout)
    times = np.linspace(0.1, 0.8, 4) if name == "series" else None
    values = qs.simulate(truth, design, noise=noise, times=times, seed=rng).values
    return qs.Dataset(design, values, sigma=noise if rng.random() < 0.5 else None, times=times)


def drawn_problem(seed, most_qubits=4):
    """Return the truth, its data, the kind to ask for, and what was drawn to make them."""
    rng, name = np.random.default_rng(seed), DESIGNS[seed % len(DESIGNS)]
    qubits = int(rng.integers(1, 1 + (min(most_qubits, 2) if name == "series" else most_qubits)))
    kind = {"counts": "channel", "series": "lindbladian"}.get(name) or str(rng.choice(["channel", "lindbladian"]))
    truth, share, noise = _truth(rng, qubits, kind), rng.choice([0.45, 0.6, 0.8, 1, 1]), rng.choice([1e-6, 1e-4, 1e-3])
    data = _data(rng, name, truth, share, noise)
    asked = "general" if name not in ("counts", "series") and rng.random() < 0.5 else kind
    return truth, data, asked, (name, qubits, kind, share, noise)


def trial(seed, most_qubits=4):
    truth, data, asked, (name, qubits, kind, share, noise) = drawn_problem(seed, most_qubits)
    with warnings.catch_warnings(action="ignore", category=qs.FitWarning):
        try:
            fit = qs.recover(data, kind=asked, threads=1)
        except ValueError as error:
            if "Too few" not in str(error):
                raise
            return Trial(name, False, False, np.nan, str(error))
    error = qs.frobenius_error(fit.superoperator, truth)
    codes = " ".join(warning.code for warning in fit.warnings)
    description = (
        f"seed {seed}: {name}, {qubits} qubits, {kind} as {asked}, share {share}, noise {noise}, sigma {data.sigma}, "
        f"rank {fit.rank} for {truth.rank}, error {error:.2g} for {fit.error:.2g}, {fit.seconds:.2f} s {codes}"
    )
    return Trial(name, share == 1 and name != "plain row", fit.ok, error / fit.error, description)


def summary(name, trials):
    ratios, planned = [t.ratio for t in trials if t.ok], [t.ok for t in trials if t.planned]
    figures = f"{np.median(ratios):.2f}", f"{np.mean(np.less(ratios, 2)):.1%}", f"{max(ratios):.1f}"
    return [name, len(trials), len(ratios), *figures, f"{sum(planned)} of {len(planned)}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=10_000, help="the first seed")
    parser.add_argument("--count", type=int, default=1200)
    parser.add_argument("--verbose", action="store_true", help="list the fits that stand out")
    arguments = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        done = list(pool.map(trial, range(arguments.first, arguments.first + arguments.count), chunksize=4))
    rows = [summary(name, [t for t in done if t.design == name]) for name in DESIGNS] + [summary("all", done)]
    print(table(["design", "fits", "ok", "median ratio", "within 2", "worst", "planned and ok"], rows))
    if arguments.verbose:
        print(*(t.description for t in done if (t.ok and t.ratio > 2.5) or (t.planned and not t.ok)), sep="\n")
