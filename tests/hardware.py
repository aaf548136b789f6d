"""What labs have, in plain NumPy and SciPy: noise of full rank, misread bits, finite shots."""

from itertools import product

import numpy as np
import reference as ref
from scipy.linalg import expm
from scipy.special import rel_entr

CNOT = np.eye(4)[[0, 1, 3, 2]]
FOUR_STATES = ("Z+", "Z-", "X+", "Y+")


def all_settings(qubits, states=FOUR_STATES):
    pairs = product(product(states, repeat=qubits), product("XYZ", repeat=qubits))
    return tuple(zip(*((" ".join(state), "".join(basis)) for state, basis in pairs), strict=True))


def random_settings(rng, qubits, count):
    preparations = [" ".join(rng.choice(list(ref.EIGENKETS), qubits)) for _ in range(count)]
    return preparations, ["".join(rng.choice(list("XYZ"), qubits)) for _ in range(count)]


def prepared(preparations):
    return ref.projectors(np.array([ref.product_ket(preparation) for preparation in preparations]))


def chances(states, bases, readout=None):
    kets = np.array([ref.outcome_kets(basis) for basis in bases])
    ideal = np.einsum("soi,sij,soj->so", kets.conj(), states, kets, optimize=True).real.clip(0)
    return ideal if readout is None else ideal @ ref.tensor(np.array(readout)).T


def counts(rng, table, shots):
    return rng.multinomial(shots, table / table.sum(axis=1, keepdims=True))


def means(rng, exact, shots):
    """Of outcomes +1 and -1, with the standard errors that follow from the means themselves."""
    found = 2 * rng.binomial(shots, ((1 + exact) / 2).clip(0, 1)) / shots - 1
    return found, np.sqrt((1 - found**2) / shots)


def misreading(rng, qubits):
    return np.array(
        [[[1 - up, down], [up, 1 - down]] for up, down in rng.uniform([0.005, 0.02], [0.02, 0.05], (qubits, 2))]
    )


def generator_matrix(hamiltonian, jumps):
    """On states whose rows are stacked."""
    eye = np.eye(len(hamiltonian))
    drift = -1j * hamiltonian - sum(ref.dagger(jump) @ jump for jump in jumps) / 2
    return np.kron(drift, eye) + np.kron(eye, drift.conj()) + sum(np.kron(jump, jump.conj()) for jump in jumps)


def applied(matrix, states):
    return (states.reshape(len(states), -1) @ matrix.T).reshape(states.shape)


def choi(matrix):
    dim = round(len(matrix) ** 0.5)
    return matrix.reshape((dim,) * 4).transpose(2, 0, 3, 1).reshape(matrix.shape)


def infidelity(matrix, target):
    return 1 - np.vdot(np.kron(target, target.conj()), matrix).real / len(matrix)


def cavity_with_loss(rng, levels=4, states=20, probes=40):
    """A Kerr gate that loses photons, seen by coherent states and displaced parities: (kets, parities, map, target)."""
    lower = np.diag(np.sqrt(np.arange(1, 50)), 1)

    def shifts(radius, count):
        points = radius * np.sqrt(rng.random(count)) * np.exp(2j * np.pi * rng.random(count))
        return np.array([expm(point * lower.T - np.conj(point) * lower)[:levels] for point in points])

    kets, moved = shifts(1.2, states)[:, :, 0], shifts(1.9, probes)
    parities, number = (moved * (-1.0) ** np.arange(50)) @ ref.dagger(moved), np.arange(levels)
    hamiltonian = np.diag(0.15 * number * (number - 1))
    matrix = expm(generator_matrix(hamiltonian, [0.05**0.5 * lower[:levels, :levels]]))
    kets /= np.linalg.norm(kets, axis=1, keepdims=True)
    return np.repeat(kets, probes, axis=0), np.tile(parities, (states, 1, 1)), matrix, expm(-1j * hamiltonian)


def noisy_gate(rng, qubits, strength=0.004, layers=2, crosstalk=0.0, correlated=0.0, gate=None):
    """Layers of one gate, or of random ones, each followed by a small drift and by decay and dephasing of every qubit.

    Returns the map on row-stacked states, and the gate that was meant.
    """
    dim = 2**qubits
    matrix, target = np.eye(dim**2), np.eye(dim)
    z = [ref.on_site(ref.Z, qubit, qubits) for qubit in range(qubits)]
    for _ in range(layers):
        layer = ref.random_unitary(rng, dim) if gate is None else gate
        drift = sum(rng.normal(0, strength**0.5 / 4) * term for term in z) + crosstalk * z[0] @ z[-1]
        kinds = (ref.LOWER, ref.Z / 2**0.5)
        jumps = [
            (strength * rng.uniform(0.5, 1.5)) ** 0.5 * ref.on_site(jump, qubit, qubits)
            for jump in kinds
            for qubit in range(qubits)
        ]
        noise = expm(generator_matrix(drift, [*jumps, correlated**0.5 * z[0] @ z[-1]]))
        matrix, target = noise @ np.kron(layer, layer.conj()) @ matrix, layer @ target
    return matrix, target


def gate_counts(rng, matrix, shots=1000, readout=None):
    """(preparations, bases, counts): all settings on one or two qubits, and else 39 N random ones."""
    qubits = (len(matrix).bit_length() - 1) // 2
    preparations, bases = all_settings(qubits) if qubits < 3 else random_settings(rng, qubits, 39 * 2**qubits)
    return preparations, bases, counts(rng, chances(applied(matrix, prepared(preparations)), bases, readout), shots)


def read_table(path):
    """(preparations, bases, counts) of a file with a column for each outcome."""
    cells = np.loadtxt(path, str, delimiter=",", skiprows=1)
    return cells[:, 0].tolist(), cells[:, 1].tolist(), cells[:, 2:].astype(int)


def divergence(seen, predicted):
    """Of the frequencies from a prediction, for one shot."""
    return rel_entr(seen, seen.sum(axis=1, keepdims=True) * predicted).sum() / seen.sum()


class Bench:
    """Qubits start in 1 with the chance `flip`, and every state or axis but +Z costs a pulse that depolarises."""

    def __init__(self, rng, qubits, flip=0.0, pulse=0.0, joint=0.0):
        self.qubits, self.flips, self.pulse = qubits, flip * rng.uniform(0.5, 1.5, qubits), pulse
        both = np.eye(2**qubits)[np.arange(2**qubits) ^ 3 % 2**qubits]
        self.readout = ((1 - joint) * np.eye(2**qubits) + joint * both) @ ref.tensor(misreading(rng, qubits))

    def _faded(self, label, contrast=1.0):
        contrast *= 1 - self.pulse * (label != "Z+")
        return contrast * ref.projectors(ref.product_ket(label)[None])[0] + (1 - contrast) * ref.EYE / 2

    def states(self, preparations):
        def state(row):
            return ref.tensor([self._faded(label, 1 - 2 * f) for label, f in zip(row.split(), self.flips, strict=True)])

        return np.array([state(row) for row in preparations])

    def chances(self, states, bases):
        table = states[:, None]
        for qubit in range(self.qubits):
            zeros = np.array([self._faded(basis[qubit] + "+") for basis in bases])
            rest, effects = table.shape[-1] // 2, np.stack([zeros, ref.EYE - zeros], axis=1)
            table = np.einsum("snba,sparbc->spnrc", effects, table.reshape(len(bases), -1, 2, rest, 2, rest))
            table = table.reshape(len(bases), -1, rest, rest)
        return table[..., 0, 0].real.clip(0) @ self.readout.T

    def run(self, rng, matrix, design, shots):
        states = self.states(design.preparations)
        return counts(rng, self.chances(states if matrix is None else applied(matrix, states), design.bases), shots)


def depolarised_cnots(qubits, pairs, strength):
    """CNOTs between neighbours, each with depolarisation of its two qubits: the map, and the gate that was meant."""
    matrix, target = np.eye(4**qubits), np.eye(2**qubits)
    errors = ref.paulis(map("".join, product("IXYZ", repeat=2)))
    for first in pairs:
        gate, *placed = (
            ref.tensor([np.eye(2**first), one, np.eye(2 ** (qubits - first - 2))]) for one in (CNOT, *errors)
        )
        noise = (1 - strength) * np.eye(4**qubits) + strength / 16 * sum(np.kron(one, one.conj()) for one in placed)
        matrix, target = noise @ np.kron(gate, gate) @ matrix, gate @ target
    return matrix, target


def side_by_side(rng, halves, design, plan, shots, strength=0.004, flip=0.0):
    """Two noisy gates that do not touch, which are cheap to simulate at any size.

    Returns the counts of the design and of the calibration's plan, the target, and the true infidelity.
    """
    gates = [noisy_gate(rng, qubits, strength, layers=1) for qubits in halves]
    benches = [Bench(rng, qubits, flip) for qubits in halves]
    spans = slice(halves[0]), slice(halves[0], None)

    def run(circuits, matrices):
        tables = []
        for bench, matrix, span in zip(benches, matrices, spans, strict=True):
            states = bench.states([" ".join(row.split()[span]) for row in circuits.preparations])
            tables.append(bench.chances(applied(matrix, states), [basis[span] for basis in circuits.bases]))
        return counts(rng, (tables[0][:, :, None] * tables[1][:, None]).reshape(circuits.shape), shots)

    fidelity = np.prod([1 - infidelity(*gate) for gate in gates])
    no_gates = [np.eye(4**qubits) for qubits in halves]
    return (
        run(design, [gate[0] for gate in gates]),
        run(plan, no_gates),
        np.kron(gates[0][1], gates[1][1]),
        1 - fidelity,
    )
