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
    """Return the top eigenvalue of the whole Choi matrix, and its eigenvector as an operator, (N, N).

    A weak floor leaves it near the core's own, so the power iteration starts there.
    """
    core = algebra.canonical(core)
    if core.size == 0:
        return 0.0, np.eye(core.dim, dtype=complex)
    weight = float(core.weights.max())
    operator = core.operators[np.argmax(core.weights)]
    if not rates.values.any():
        return weight, operator
    for _ in range(_POWER_STEPS):
        twirled = pauli_channel.twirled(rates, operator @ dagger(core.operators))
        image = np.tensordot(core.weights, twirled @ core.operators, 1)
        previous = weight
        weight = float(np.linalg.norm(image))
        operator = image / weight
        if abs(weight - previous) <= 1e-13 * weight:
            break
    return weight, operator


def _spectrum(unitary: Array) -> tuple[Array, Array]:
    """Return the energies, (N,), and eigenvectors, (N, N), of the H of least spread with exp(-iH) = unitary.

    H is traceless, so the equation holds up to a phase.
    """
    triangle, vectors = scipy.linalg.schur(unitary, output="complex")
    angles = np.angle(triangle.diagonal())
    # The branch cut goes in the widest gap between the eigenvalues.
    ordered = np.sort(angles)
    gaps = np.diff(ordered, prepend=ordered[-1] - 2 * np.pi)
    first = ordered[np.argmax(gaps)]
    angles = (angles - first) % (2 * np.pi)
    return angles.mean() - angles, vectors


def _nearest_rotation(unitary: Array, qubit: int) -> Array:
    """Return one qubit's rotation, (2, 2): the unitary part of its leading operator-Schmidt factor."""
    sizes = (2**qubit, 2, len(unitary) >> (qubit + 1))
    rows = unitary.reshape(*sizes, *sizes).transpose(1, 4, 0, 2, 3, 5).reshape(4, -1)
    _, vectors = np.linalg.eigh(rows @ dagger(rows))
    return scipy.linalg.polar(vectors[:, -1].reshape(2, 2))[0]


def _kronecker_sum(left: Array, right: Array) -> Array:
    return np.kron(left, np.eye(len(right))) + np.kron(np.eye(len(left)), right)


def _local_hamiltonian(unitary: Array) -> Array:
    """Return the Hamiltonian, (N, N), of the product of single-qubit rotations that is nearest to the unitary."""
    terms = []
    for qubit in range(len(unitary).bit_length() - 1):
        energies, vectors = _spectrum(_nearest_rotation(unitary, qubit))
        terms.append(vectors * energies @ dagger(vectors))
    return reduce(_kronecker_sum, terms)


def logarithm(unitary: Array) -> tuple[Array, Array]:
    """Return the energies, (N,), and eigenvectors, (N, N), of a traceless H with exp(-iH) = unitary, up to a phase.

    Each energy is fixed only modulo 2 pi, and on the wrong branch large rotations of single qubits would pass for
    couplings. So the branch nearest to such rotations is tried too, and the more local H is kept.
    """
    energies, vectors = _spectrum(unitary)
    if np.ptp(energies) < np.pi / 2:
        return energies, vectors
    local_energies = (vectors.conj() * (_local_hamiltonian(unitary) @ vectors)).sum(axis=0).real
    gaps = local_energies - energies
    global_phase = np.angle(np.exp(1j * gaps).sum())
    windings = np.round((gaps - global_phase) / (2 * np.pi))
    unwrapped = energies + 2 * np.pi * (windings - windings.mean())
    costs = _PER_QUBIT ** pauli_channel.weights_of(np.arange(len(unitary) ** 2))

    def nonlocality(candidate: Array) -> float:
        return costs @ coefficients(candidate, vectors) ** 2

    return min(energies, unwrapped, key=nonlocality), vectors


def coefficients(energies: Array, vectors: Array) -> Array:
    """Return the Pauli coefficients, (N^2,), of the Hamiltonian with this spectrum."""
    hamiltonian = vectors * energies @ dagger(vectors)
    return pauli_basis.coefficients(hamiltonian[None])[0].real


def slopes(energies: Array, vectors: Array, turns: Array) -> Array:
    """Return the changes of H, (K, N, N), when exp(-iH) gains a factor 1 - iT on its left, for each T in `turns`.

    The T are small and Hermitian, (K, N, N).
    """
    gaps = energies[:, None] - energies
    sinc = np.sinc(gaps / (2 * np.pi))
    # The logarithm is singular where two energies differ by 2 pi, so the divisor is kept away from zero.
    factors = np.exp(0.5j * gaps) / np.maximum(abs(sinc), 1e-3) * np.where(sinc < 0, -1, 1)
    in_eigenbasis = dagger(vectors) @ turns @ vectors
    return vectors @ (factors * in_eigenbasis) @ dagger(vectors)
