"""Open systems as physicists write them down, in plain NumPy and SciPy."""

from typing import NamedTuple

import numpy as np
import reference as ref
import scipy.sparse
from scipy.linalg import expm
from scipy.sparse.linalg import expm_multiply


class System(NamedTuple):
    terms: dict
    jumps: dict
    values: dict

    def liouvillian(self):
        """Sparse, on row-stacked states."""
        hamiltonian = sum(self.values[name] * scipy.sparse.csr_array(term) for name, term in self.terms.items())
        jumps = [self.values[name] ** 0.5 * scipy.sparse.csr_array(jump) for name, jump in self.jumps.items()]
        drift = -1j * hamiltonian - sum(jump.conj().T @ jump for jump in jumps) / 2
        eye, kron = scipy.sparse.eye_array(drift.shape[0]), scipy.sparse.kron
        return (kron(drift, eye) + kron(eye, drift.conj()) + sum(kron(jump, jump.conj()) for jump in jumps)).tocsr()

    def slopes(self, states, observables):
        return readings((self.liouvillian() @ columns(states)).T, observables)

    def outputs(self, states, times):
        """Flat density matrices, (times, states, N^2), for increasing times."""
        generator, evolved, outputs = self.liouvillian(), columns(states), []
        for gap in np.diff(times, prepend=0):
            evolved = expm_multiply(gap * generator, evolved) if gap else evolved
            outputs.append(evolved.T)
        return np.array(outputs)

    def series(self, states, observables, times):
        return readings(self.outputs(states, times), observables)


def columns(states):
    states = np.asarray(states)
    return (ref.projectors(states) if states.ndim == 2 else states).reshape(len(states), -1).T.astype(complex)


def readings(flat_states, observables):
    matrices = ref.paulis(observables) if isinstance(observables[0], str) else np.asarray(observables)
    return (flat_states @ matrices.reshape(len(matrices), -1).conj().T).real


def label(qubits, letters, first):
    return ("I" * first + letters).ljust(qubits, "I")


def local_jumps(qubits):
    kinds = {"decay": ref.LOWER, "dephasing": ref.Z / 2**0.5}
    return {f"{kind} {q}": ref.on_site(jump, q, qubits) for q in range(qubits) for kind, jump in kinds.items()}


def spin_chain(rng, qubits, rate=0.02, noisy=None):
    values = {label(qubits, axis, q): rng.uniform(-0.5, 0.5) for q in range(qubits) for axis in "XZ"}
    values |= {label(qubits, 2 * axis, q): rng.uniform(0.2, 0.6) for q in range(qubits - 1) for axis in "XYZ"}
    terms, jumps = dict(zip(values, ref.paulis(list(values)), strict=True)), local_jumps(qubits)
    values |= {name: rate * rng.uniform(0.5, 1.5) * (noisy is None or name in noisy) for name in jumps}
    return System(terms, jumps, values)


def with_shared_decay(chain, rate=0.03):
    together = sum(jump for name, jump in chain.jumps.items() if "decay" in name)
    return System(chain.terms, chain.jumps | {"together": together}, chain.values | {"together": rate})


def lowering(levels):
    return np.diag(np.arange(1, levels) ** 0.5, 1)


def kerr_cavity(levels):
    a = lowering(levels)
    terms = {"detuning": a.T @ a, "kerr": a.T @ a.T @ a @ a / 2, "drive": a + a.T}
    values = {"detuning": 0.5, "kerr": -0.1, "drive": 0.3, "loss": 0.05, "pair loss": 0.005}
    return System(terms, {"loss": a, "pair loss": a @ a}, values)


def phase_space(rng, levels, states, points):
    """Coherent states, and displaced parities."""
    a = lowering(3 * levels + 20)

    def shifts(radius, count):
        places = radius * rng.random(count) ** 0.5 * np.exp(2j * np.pi * rng.random(count))
        return np.array([expm(place * a.T - place.conjugate() * a)[:levels] for place in places])

    kets, moved = shifts(levels**0.5, states)[:, :, 0], shifts(levels**0.5 + 0.5, points)
    return kets / np.linalg.norm(kets, axis=1, keepdims=True), (moved * (-1.0) ** np.arange(len(a))) @ ref.dagger(moved)


def scores(fit, values):
    """The error of each coefficient that has a true value, in standard errors."""
    return np.array([(fit.coefficients[name] - values[name]) / fit.standard_errors[name] for name in fit.coefficients])
