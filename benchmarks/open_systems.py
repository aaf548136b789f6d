"""Cavities and spin chains with named terms, and their values from SciPy."""

from functools import partial, reduce
from itertools import combinations
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.linalg import expm
from scipy.sparse.linalg import expm_multiply

import qsuper as qs

PAULIS = {"I": np.eye(2), "X": np.array([[0, 1], [1, 0]]), "Y": np.array([[0, -1j], [1j, 0]]), "Z": np.diag([1, -1])}


class System(NamedTuple):
    """The operators by name, the true coefficient or rate of each, and an experiment on them."""

    terms: dict
    jumps: dict
    values: dict
    kets: np.ndarray
    observables: np.ndarray | list
    times: np.ndarray
    noise: float

    def each_jump(self):
        """Yield each jump with the name of its rate."""
        for name, jumps in self.jumps.items():
            yield from (
                (name, scipy.sparse.csr_array(jump)) for jump in (jumps if isinstance(jumps, list) else [jumps])
            )

    def sparse_observables(self):
        sparse, kron = scipy.sparse.csr_array, partial(scipy.sparse.kron, format="csr")
        return [
            reduce(kron, [sparse(PAULIS[letter]) for letter in one]) if isinstance(one, str) else sparse(one)
            for one in self.observables
        ]

    def rows(self):
        """Return the matrix that takes row-stacked states to the values."""
        return scipy.sparse.vstack([one.conj().reshape(1, -1) for one in self.sparse_observables()], "csr")

    def measured(self, rng):
        """Return noisy values, (times, kets, observables)."""
        kron = scipy.sparse.kron
        generator = -1j * sum(self.values[name] * scipy.sparse.csr_array(term) for name, term in self.terms.items())
        jumps = [self.values[name] ** 0.5 * jump for name, jump in self.each_jump()]
        states = self.kets.T.astype(complex)
        if jumps:
            drift, eye = (
                generator - sum(jump.conj().T @ jump for jump in jumps) / 2,
                scipy.sparse.eye_array(len(states)),
            )
            generator = kron(drift, eye) + kron(eye, drift.conj()) + sum(kron(jump, jump.conj()) for jump in jumps)
            states = np.array([np.outer(ket, ket.conj()).ravel() for ket in self.kets], complex).T
        rows, values = self.rows(), []
        for gap in np.diff(self.times, prepend=0):
            states = expm_multiply(gap * generator.tocsr(), states) if gap else states
            flat = states if jumps else np.array([np.outer(ket, ket.conj()).ravel() for ket in states.T]).T
            values.append((rows @ flat).real.T)
        return rng.normal(values, self.noise)

    def dataset(self, values):
        return qs.Dataset(qs.GridDesign(self.kets, self.observables), values, sigma=self.noise, times=self.times)


def lowering(levels):
    return np.diag(np.arange(1, levels) ** 0.5, 1)


def on_qubit(operator, qubit, qubits):
    return reduce(np.kron, [np.eye(2**qubit), operator, np.eye(2 ** (qubits - 1 - qubit))])


def kerr_cavity(rng, levels=20):
    """Return ten coherent states, whose Wigner functions are measured at a hundred points."""
    a, wide = lowering(levels), lowering(3 * levels + 20)

    def displacements(radius, count):
        places = radius * rng.random(count) ** 0.5 * np.exp(2j * np.pi * rng.random(count))
        return np.array([expm(place * wide.T - place.conjugate() * wide)[:levels] for place in places])

    kets = displacements(levels**0.5 / 2, 10)[:, :, 0]
    moved = displacements(levels**0.5 / 2 + 0.5, 100)
    return System(
        terms={"detuning": a.T @ a, "kerr": a.T @ a.T @ a @ a / 2, "drive": a + a.T},
        jumps={"loss": a, "pair loss": a @ a},
        values={"detuning": 0.5, "kerr": -0.1, "drive": 0.3, "loss": 0.05, "pair loss": 0.005},
        kets=kets / np.linalg.norm(kets, axis=1, keepdims=True),
        observables=(moved * (-1.0) ** np.arange(len(wide))) @ moved.conj().swapaxes(1, 2),
        times=np.array([0.05, 0.1, 0.2, 0.5, 1, 2, 4]),
        noise=0.01,
    )


def qubit_in_cavity(rng, levels=32):
    """Return the Jaynes-Cummings model, from three coherent states of the cavity."""
    a, lower = np.kron(np.eye(2), lowering(levels)), np.kron(lowering(2), np.eye(levels))
    starts = ((0, levels), (2, levels), (3, 0))
    return System(
        terms={"detuning": lower.T @ lower, "g": a.T @ lower + lower.T @ a},
        jumps={"kappa": a, "gamma": lower},
        values={"detuning": rng.uniform(0.2, 0.4), "g": rng.uniform(0.8, 1.2), "kappa": 0.03, "gamma": 0.02},
        kets=np.array([expm(alpha * (a.T - a))[:, level] for alpha, level in starts]),
        observables=np.array([lower.T @ lower, lower + lower.T, a + a.T, 1j * (a.T - a)]),
        times=np.linspace(0, 15, 76),
        noise=0.02,
    )


def hopping_chain(rng, qubits=6):
    """Return a chain along which one excitation hops, and is seen at each qubit."""
    lowers = [scipy.sparse.csr_array(on_qubit(lowering(2), q, qubits)) for q in range(qubits)]
    terms = {f"g{q}": lowers[q].T @ lowers[q + 1] + lowers[q + 1].T @ lowers[q] for q in range(qubits - 1)}
    jumps = {f"decay {q}": lower for q, lower in enumerate(lowers)}
    return System(
        terms=terms,
        jumps=jumps,
        values={name: rng.uniform(20, 30) for name in terms} | {name: rng.uniform(0.1, 0.3) for name in jumps},
        kets=np.eye(2**qubits)[[2 ** (qubits - 1)]],
        observables=np.array([on_qubit(PAULIS["Z"], q, qubits) for q in range(qubits)]),
        times=np.linspace(0, 0.5, 101),
        noise=0.01,
    )


def _sparse_on(letter, qubit, qubits):
    return scipy.sparse.csr_array(on_qubit(PAULIS.get(letter, lowering(2)), qubit, qubits))


def rydberg_atoms(rng, atoms=6):
    """Return driven atoms deep in the blockade, in radians and microseconds. Each bit string's chance is measured."""
    lowers = [_sparse_on("-", q, atoms) for q in range(atoms)]
    excited = [lower.T @ lower for lower in lowers]
    blockade = sum(excited[a] @ excited[b] / (b - a) ** 6 for a, b in combinations(range(atoms), 2))
    return System(
        terms={"rabi": sum(lower + lower.T for lower in lowers) / 2, "detuning": -sum(excited), "blockade": blockade},
        jumps={"decay": lowers, "dephasing": [2**0.5 * one for one in excited]},
        values={"rabi": 12.6, "detuning": rng.uniform(2, 3), "blockade": 75.0, "decay": 0.02, "dephasing": 0.1},
        kets=np.eye(2**atoms)[:1],
        observables=np.array([np.diag(row) for row in np.eye(2**atoms)]),
        times=np.linspace(0, 2, 81),
        noise=0.002,
    )


def ion_chain(rng, ions=8, rate=0.02):
    """Return a quench from a Neel state, under hopping that falls off with distance. Its observables are labels."""
    lowers = [_sparse_on("-", q, ions) for q in range(ions)]
    terms, labels = {}, [("I" * q + "Z").ljust(ions, "I") for q in range(ions)]
    for a, b in combinations(range(ions), 2):
        name = f"range {min(b - a, 4)}"
        terms[name] = terms.get(name, 0) + 0.4 / (b - a) ** 1.24 * (lowers[a].T @ lowers[b] + lowers[b].T @ lowers[a])
        if b - a < 3:
            labels += [
                ("I" * a + p + "I" * (b - a - 1) + q).ljust(ions, "I") for p, q in ("ZZ", "XX", "YY", "XY", "YX")
            ]
    jumps = {"decay": lowers, "dephasing": [2**0.5 * lower.T @ lower for lower in lowers]} if rate else {}
    return System(
        terms=terms,
        jumps=jumps,
        values={name: rng.uniform(0.9, 1.1) for name in terms} | dict.fromkeys(jumps, rate),
        kets=np.eye(1, 2**ions, int("10" * (ions // 2), 2)),
        observables=labels,
        times=np.arange(6.0),
        noise=0.03,
    )


def spin_chain(rng, qubits):
    """Return the coefficients of a Heisenberg chain by Pauli label, its H, and a decay for each qubit."""
    values = {}
    for letters in ("X", "Z", "XX", "YY", "ZZ"):
        for qubit in range(qubits + 1 - len(letters)):
            values[("I" * qubit + letters).ljust(qubits, "I")] = rng.uniform(0.2, 0.6)
    hamiltonian = sum(h * reduce(np.kron, [PAULIS[letter] for letter in label]) for label, h in values.items())
    return values, hamiltonian, [0.15 * on_qubit(lowering(2), q, qubits) for q in range(qubits)]
