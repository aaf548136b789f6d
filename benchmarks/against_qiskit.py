"""recover and Qiskit's constrained fitter on one set of three-qubit Aer counts."""

from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator
from qiskit_aer.noise import amplitude_damping_error, phase_damping_error
from qiskit_experiments.library import ProcessTomography

import qsuper as qs
from benchmarks.common import seconds, table


def main():
    circuit = QuantumCircuit(3)
    circuit.ry(0.3, 0)
    circuit.cx(0, 1)
    circuit.ccx(0, 1, 2)
    circuit.append(amplitude_damping_error(0.05), [0])
    circuit.append(phase_damping_error(0.05), [2])
    truth, experiment = qs.Superoperator.from_qiskit(circuit), ProcessTomography(circuit)
    backend = AerSimulator(method="density_matrix", seed_simulator=1)
    counts = experiment.run(backend, shots=1000, analysis=None).block_for_results()

    fit = qs.recover(qs.from_qiskit(counts))
    ours = seconds(lambda: qs.recover(qs.from_qiskit(counts)), 3)
    experiment.analysis.set_options(fitter="cvxpy_gaussian_lstsq")
    results = experiment.analysis.run(counts).block_for_results().analysis_results("state", dataframe=True).iloc[0]
    theirs = results.fitter_metadata["fitter_time"]
    rows = [
        ["qsuper, rank unknown", f"{ours:.2f}", f"{qs.frobenius_error(fit.superoperator, truth):.4f}"],
        ["cvxpy_gaussian_lstsq", f"{theirs:.1f}", f"{qs.frobenius_error(results.value, truth):.4f}"],
    ]
    print(table(["fitter", "seconds", "error"], rows) + f"{theirs / ours:.0f} times faster")


if __name__ == "__main__":
    main()
