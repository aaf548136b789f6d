"""Ordinary device models, as (map, kind). Most have a deficient anchor block in the computational basis."""

from itertools import product

import numpy as np
from reference import EYE, LOWER, X, Y, Z, on_site, tensor
from scipy.linalg import expm

import qsuper as qs

TOFFOLI = np.eye(8)[[0, 1, 2, 3, 4, 5, 7, 6]]


def fourier(dim):
    return np.fft.ifft(np.eye(dim), norm="ortho")


def ising_hamiltonian(qubits):
    bonds = sum(on_site(Z, site, qubits) @ on_site(Z, site + 1, qubits) for site in range(qubits - 1))
    return bonds + 0.8 * sum(on_site(X, site, qubits) for site in range(qubits))


def depolarised(gate, strengths):
    """The gate, then depolarising noise of its own strength on each qubit."""
    choices = [[(EYE, 1 - p), *((pauli, p / 3) for pauli in (X, Y, Z) if p)] for p in strengths]
    terms = [tuple(zip(*choice, strict=True)) for choice in product(*choices)]
    return qs.Superoperator([tensor(paulis) @ gate for paulis, _ in terms], [np.prod(shares) for _, shares in terms])


def amplitude_damping(qubits, loss=0.08):
    return qs.Superoperator([on_site(k, 0, qubits) for k in (np.diag([1, (1 - loss) ** 0.5]), loss**0.5 * LOWER)])


def weak_errors(qubits):
    gate = fourier(2**qubits)
    return qs.Superoperator(
        [gate, on_site(X, 0, qubits) @ gate, on_site(Z, qubits - 1, qubits) @ gate], [0.99, 0.005, 0.005]
    )


def correlated_dephasing(qubits):
    total = sum(on_site(Z, site, qubits) for site in range(qubits))
    return qs.Superoperator([expm(0.2j * kick * total) for kick in (-1, 0, 1)], [0.2, 0.6, 0.2])


def leaky_qutrits():
    """A controlled phase on two qutrits, the first of which leaks from level 1 to level 2."""
    gate = np.diag(np.where(np.arange(9) == 4, -1.0, 1.0))
    stay, leak = np.diag([1, 0.97**0.5, 1]), 0.03**0.5 * np.outer(np.eye(3)[2], np.eye(3)[1])
    return qs.Superoperator([on_site(k, 0, 2) @ gate for k in (stay, leak)], dims=(3, 3))


def lossy_cavity(levels):
    lower = np.diag(np.arange(1, levels) ** 0.5, 1)
    number = lower.T @ lower
    hamiltonian = 0.5 * number - 0.05 * number @ number + 0.3 * (lower + lower.T)
    return qs.Superoperator.from_lindblad(hamiltonian, [0.3 * lower, 0.1 * number])


def decaying_chain(qubits):
    jumps = [0.3 * on_site(LOWER, 0, qubits), 0.2 * on_site(Z, qubits - 1, qubits)]
    return qs.Superoperator.from_lindblad(ising_hamiltonian(qubits), jumps)


MODELS = {
    "toffoli": (qs.Superoperator([TOFFOLI]), "channel"),
    "toffoli, noisy target": (depolarised(TOFFOLI, [0, 0, 0.02]), "channel"),
    "toffoli, all noisy": (depolarised(TOFFOLI, [0.01, 0.01, 0.01]), "channel"),
    "amplitude damping": (amplitude_damping(3), "channel"),
    "weak errors": (weak_errors(3), "channel"),
    "correlated dephasing": (correlated_dephasing(3), "channel"),
    "leaky qutrits": (leaky_qutrits(), "channel"),
    "lossy cavity": (lossy_cavity(7), "lindbladian"),
    "decaying chain": (decaying_chain(3), "lindbladian"),
    "closed chain": (qs.Superoperator.from_lindblad(ising_hamiltonian(3)), "lindbladian"),
    "pure dephasing": (qs.Superoperator.from_lindblad(np.zeros((8, 8)), [0.4 * on_site(Z, 1, 3)]), "lindbladian"),
}
