"""How well a budget's standard errors hold, on simulated gates whose qubits start wrongly and are misread."""

import argparse
import warnings
from functools import reduce

import numpy as np
from scipy.linalg import expm

import qsuper as qs
from benchmarks.common import chances_on_bench, noisy_circuit, table

LOWER, Z = np.array([[0, 1], [0, 0]]), np.diag([1, -1])
FIELDS = ("infidelity", "incoherent part", "rotations")


def noisy_gate(rng, qubits, infidelity, target):
    """The target, then a stray H, and decay and dephasing of each qubit. A fifth of the infidelity is coherent."""
    dim = 2**qubits
    stray = rng.normal(size=(dim, dim)) + 1j * rng.normal(size=(dim, dim))
    stray += stray.conj().T
    stray *= (infidelity / 5 * dim) ** 0.5 / np.linalg.norm(stray)
    sides = [(np.eye(2**qubit), np.eye(dim >> qubit + 1)) for qubit in range(qubits)]
    jumps = [reduce(np.kron, (left, one, right)) for left, right in sides for one in (LOWER, Z / 2)]
    generator = qs.Superoperator.from_lindblad(stray, (0.8 * infidelity / (0.75 * qubits)) ** 0.5 * np.array(jumps))
    return qs.Superoperator.from_super(expm(generator.to_super())) @ qs.Superoperator([target])


def on_a_bench(rng, gate, design, shots):
    chances = chances_on_bench(gate, design.preparations, design.bases)
    return rng.multinomial(shots, chances / chances.sum(axis=1, keepdims=True))


def scores(rng, qubits):
    dim = 2**qubits
    target = np.diag([1] * (dim - 1) + [-1])
    gate, design = noisy_gate(rng, qubits, 0.01 * qubits, target), qs.CountsDesign.random(dim, rank=4, seed=rng)
    plan = qs.CountsDesign.for_calibration(dim)
    known = qs.Dataset(plan, on_a_bench(rng, np.eye(dim), plan, 4000))
    found = qs.error_budget(
        qs.recover(qs.Dataset(design, on_a_bench(rng, gate, design, 4000), calibration=known)), target
    )
    truth, bars = qs.error_budget(gate, target), found.standard_errors
    turns = [(found.hamiltonian[label] - h) / bars.hamiltonian[label] for label, h in truth.hamiltonian.items()]
    totals = (
        [(getattr(found, name) - getattr(truth, name)) / getattr(bars, name)] for name in ("infidelity", "incoherent")
    )
    return *totals, turns


def circuit_scores(rng, qubits):
    """The circuit has no stray rotation, so all its infidelity is incoherent, and every h is zero."""
    data, target, infidelity = noisy_circuit(rng, qubits)
    found = qs.error_budget(qs.recover(data), target)
    bars = found.standard_errors
    labels = ["I" * qubit + letter + "I" * (qubits - qubit - 1) for qubit in range(qubits) for letter in "XYZ"]
    turns = [found.hamiltonian[label] / bars.hamiltonian[label] for label in labels]
    return (
        [(found.infidelity - infidelity) / bars.infidelity],
        [(found.incoherent - infidelity) / bars.incoherent],
        turns,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=40, help="gates of each size")
    count, rng, rows = parser.parse_args().count, np.random.default_rng(0), []
    warnings.simplefilter("ignore", qs.FitWarning)
    for qubits in (1, 2, 3, 5, 6, 7):
        draw = scores if qubits <= 3 else circuit_scores
        columns = [np.concatenate(column) for column in zip(*(draw(rng, qubits) for _ in range(count)), strict=True)]
        rows.append([qubits, *(f"{np.mean(z**2) ** 0.5:.2f}, {np.mean(abs(z) < 2):.0%}" for z in columns)])
    print(table(["qubits", *FIELDS], rows))


if __name__ == "__main__":
    main()
