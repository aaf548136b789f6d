"""The coherent part of an error: its leading operator, and the Hamiltonian of that operator's unitary part."""

from functools import reduce

import numpy as np
import scipy.linalg

from qsuper._maps import factors as algebra
from qsuper._maps import pauli_basis, pauli_channel
from qsuper._maps.factors import Factors
from qsuper._maps.pauli_channel import Rates
from qsuper._support.arrays import Array, dagger

_POWER_STEPS = 200
_PER_QUBIT = 10.0  # how many times more a term's square counts for each further qubit that it acts on


def leading_operator(core: Factors, rates: Rates) -> tuple[float, Array]:
    """The top eigenvalue and eigenvector of the whole Choi matrix. A weak floor leaves it near the core's own."""
    core = algebra.canonical(core)
    if core.size == 0:
        return 0.0, np.eye(core.dim, dtype=complex)
    weight, operator = float(core.weights.max()), core.operators[np.argmax(core.weights)]
    for _ in range(_POWER_STEPS if rates.values.any() else 0):
        image = np.tensordot(
            core.weights, pauli_channel.twirled(rates, operator @ dagger(core.operators)) @ core.operators, 1
        )
        previous, weight = weight, float(np.linalg.norm(image))
        operator = image / weight
        if abs(weight - previous) <= 1e-13 * weight:
            break
    return weight, operator


def _spectrum(unitary: Array) -> tuple[Array, Array]:
    """The energies of least spread, and their vectors, such that exp(-iH) is the unitary up to a phase."""
    triangle, vectors = scipy.linalg.schur(unitary, output="complex")
    angles = np.angle(triangle.diagonal())
    ordered = np.sort(angles)
    first = ordered[np.argmax(np.diff(ordered, prepend=ordered[-1] - 2 * np.pi))]
    angles = (angles - first) % (2 * np.pi)
    return angles.mean() - angles, vectors


def _local_hamiltonian(unitary: Array) -> Array:
    """That of the nearest product of rotations of single qubits."""
    terms = []
    for qubit in range(len(unitary).bit_length() - 1):
        rows = unitary.reshape((2**qubit, 2, len(unitary) >> qubit + 1) * 2).transpose(1, 4, 0, 2, 3, 5).reshape(4, -1)
        energies, vectors = _spectrum(
            scipy.linalg.polar(np.linalg.eigh(rows @ dagger(rows))[1][:, -1].reshape(2, 2))[0]
        )
        terms.append(vectors * energies @ dagger(vectors))
    return reduce(lambda left, right: np.kron(left, np.eye(2)) + np.kron(np.eye(len(left)), right), terms)


def logarithm(unitary: Array) -> tuple[Array, Array]:
    """The spectrum of a traceless H on qubits with exp(-iH) = unitary, up to a phase.

    Each energy is open by 2 pi. Large rotations of single qubits would so pass for couplings, which is the wrong blame.
    """
    energies, vectors = _spectrum(unitary)
    if np.ptp(energies) < np.pi / 2:
        return energies, vectors
    gaps = (vectors.conj() * (_local_hamiltonian(unitary) @ vectors)).sum(axis=0).real - energies
    turns = np.round((gaps - np.angle(np.exp(1j * gaps).sum())) / (2 * np.pi))
    costs = _PER_QUBIT ** pauli_channel.weights_of(np.arange(len(unitary) ** 2))
    candidates = energies, energies + 2 * np.pi * (turns - turns.mean())
    return min(candidates, key=lambda one: costs @ coefficients(one, vectors) ** 2), vectors


def coefficients(energies: Array, vectors: Array) -> Array:
    return pauli_basis.coefficients((vectors * energies @ dagger(vectors))[None])[0].real


def slopes(energies: Array, vectors: Array, turns: Array) -> Array:
    """How H moves if exp(-iH) gains the factor 1 - i turn on its left, for a stack of Hermitian turns."""
    gaps = energies[:, None] - energies
    factors = (
        np.exp(0.5j * gaps) / np.maximum(abs(sinc := np.sinc(gaps / (2 * np.pi))), 1e-3) * np.where(sinc < 0, -1, 1)
    )
    return vectors @ (factors * (dagger(vectors) @ turns @ vectors)) @ dagger(vectors)
