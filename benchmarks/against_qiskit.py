"""recover and Qiskit's fitters on one set of three-qubit Aer counts."""

import numpy as np
from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator
from qiskit_aer.noise import amplitude_damping_error, phase_damping_error
from qiskit_experiments.library import ProcessTomography

import qsuper as qs
from benchmarks.common import seconds, table


def accuracy(found, truth, ideal):
    overlap = np.vdot(found.to_choi(), qs.Superoperator.from_qiskit(ideal).to_choi()).real
    return f"{qs.frobenius_error(found, truth):.4f}", f"{overlap / found.dim**2:.4f}"


def main():
    circuit = QuantumCircuit(3)
    circuit.ry(0.3, 0)
    circuit.cx(0, 1)
    circuit.ccx(0, 1, 2)
    ideal = circuit.copy()
    circuit.append(amplitude_damping_error(0.05), [0])
    circuit.append(phase_damping_error(0.05), [2])
    truth, experiment = qs.Superoperator.from_qiskit(circuit), ProcessTomography(circuit)
    backend = AerSimulator(method="density_matrix", seed_simulator=1)
    counts = experiment.run(backend, backend_run=True, shots=1000, analysis=None).block_for_results()

    fit = qs.recover(qs.from_qiskit(counts))
    ours = seconds(lambda: qs.recover(qs.from_qiskit(counts)), 3)
    rows = [["qsuper, rank unknown", f"{ours:.2g}", *accuracy(fit.superoperator, truth, ideal)]]
    for fitter in ("linear_inversion", "cvxpy_gaussian_lstsq"):
        experiment.analysis.set_options(fitter=fitter)
        finished = experiment.analysis.run(counts).block_for_results()
        result = finished.analysis_results("state", dataframe=True).iloc[0]
        found = qs.Superoperator.from_qiskit(result.value)
        rows.append([f"`{fitter}`", f"{result.fitter_metadata['fitter_time']:.2g}", *accuracy(found, truth, ideal)])
    print(table(["fitter", "seconds", "error", "process fidelity"], rows))
    print(f"The true fidelity is {qs.process_fidelity(truth, ideal):.4f}.")


if __name__ == "__main__":
    main()
