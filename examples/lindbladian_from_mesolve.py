"""The Hamiltonian and the decay of a spin chain, learned from qutip.mesolve trajectories."""

import numpy as np
import qutip

import qsuper as qs


def main(qubits=3):
    single = {"I": qutip.qeye(2), "X": qutip.sigmax(), "Y": qutip.sigmay(), "Z": qutip.sigmaz(), "-": qutip.destroy(2)}

    def string(label):
        return qutip.tensor([single[letter] for letter in label.ljust(qubits, "I")])

    hamiltonian = sum(string("I" * site + "ZZ") for site in range(qubits - 1))
    hamiltonian += 0.7 * sum(string("I" * site + "X") for site in range(qubits))
    jumps = [0.1**0.5 * string("-")]

    design, times = qs.BlockwiseDesign.random(2**qubits, rank=3, seed=0), np.linspace(0, 1, 11)
    observables = [string(label) for label in design.observables]
    kets = [qutip.Qobj(ket, dims=[[2] * qubits, [1] * qubits]) for ket in design.states]
    runs = [qutip.mesolve(hamiltonian, ket, times, jumps, e_ops=observables).expect for ket in kets]
    values = np.real(runs).transpose(2, 0, 1)
    values += 1e-3 * np.random.default_rng(0).standard_normal(values.shape)
    fit = qs.recover(qs.Dataset(design, values, sigma=1e-3, times=times))

    print(fit)
    error = qs.frobenius_error(fit.superoperator, qutip.liouvillian(hamiltonian, jumps))
    rates = [round(np.linalg.norm(jump, 2) ** 2, 3) for jump in fit.superoperator.to_lindblad()[1]]
    print(f"error {error:.1e}, decay rates", *rates)
    return error


if __name__ == "__main__":
    main()
