"""A noisy six-qubit gate, learned from the counts of a few thousand Aer circuits."""

from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator
from qiskit_aer.noise import amplitude_damping_error

import qsuper as qs


def main(qubits=6):
    gate = QuantumCircuit(qubits)
    gate.h(0)
    for qubit in range(qubits - 1):
        gate.cx(qubit, qubit + 1)
    noisy = gate.copy()
    noisy.append(amplitude_damping_error(0.1), [0])

    design = qs.CountsDesign.random(2**qubits, rank=3, seed=0)
    backend = AerSimulator(method="density_matrix", seed_simulator=0)
    result = backend.run(qs.qiskit_circuits(design, noisy), shots=1000).result()
    fit = qs.recover(qs.qiskit_dataset(design, result))

    print(fit)
    fidelity, exact = qs.process_fidelity(fit.superoperator, gate), (1 + 0.9**0.5) ** 2 / 4
    print(f"process fidelity {fidelity:.4f}, exactly {exact:.4f}")
    return abs(fidelity - exact)


if __name__ == "__main__":
    main()
