"""The floor of a generator: a dissipator for each qubit, as a positive 3 x 3 matrix over X, Y and Z.

A single ladder of more levels, such as a transmon, has one such matrix.
"""

from functools import cache

import numpy as np

from qsuper._maps.factors import Factors, lindbladian
from qsuper._maps.pauli_channel import Rates
from qsuper._noise.kinds import FloorNoise, Rule, Setting
from qsuper._support.arrays import Array

_LADDERS = np.array([[1, 1j, 0], [1, -1j, 0], [0, 1, 1j], [0, 1, -1j], [1j, 0, 1], [-1j, 0, 1]]) / 2**0.5
JUMPS = np.vstack([_LADDERS[:2], np.eye(3)[::-1], _LADDERS[2:]])
"""The jumps that a fit may give a qubit: decay, heating and dephasing, then their like along X and Y. The term of
jump k on qubit q has the number 9 q + k."""


class Dissipators(FloorNoise):
    name = "dissipators"

    def term_count(self, qubits: int) -> int:
        return len(JUMPS) * (qubits or 1)

    def offers(self, setting: Setting) -> dict[Rule, Array]:
        # Where levels are far apart, no times show how their decays are phased. A ladder's floor then supplies that.
        if not (setting.is_generator and (setting.qubits or setting.is_over_time)):
            return {}
        terms = np.arange(setting.sites * len(JUMPS)).reshape(setting.sites, -1)
        return {Rule.FIRST: terms[:, :3].ravel(), Rule.IF_SIGNIFICANT: terms[:, 3:].ravel()}


@cache
def local_operators(count: int, dim: int) -> Array:
    """X, Y and Z for each of `count` qubits, (count, 3, N, N). For a ladder of levels they are a + a^H and its like."""
    levels = 2 if 2**count == dim else dim
    lower = np.diag(np.sqrt(np.arange(1, levels)), 1)
    own = lower + lower.T, 1j * (lower.T - lower), np.diag(levels - 1 - 2.0 * np.arange(levels))
    sides = [(np.eye(levels**place), np.eye(levels ** (count - 1 - place))) for place in range(count)]
    array = np.array([[np.kron(np.kron(left, one), right) for one in own] for left, right in sides], complex)
    array.flags.writeable = False
    return array


def jump_operators(terms: Array, count: int, dim: int) -> Array:
    sites, kinds = np.divmod(terms, len(JUMPS))
    return np.einsum("tk,tkij->tij", JUMPS[kinds], local_operators(count, dim)[sites])


def as_matrices(rates: Rates, count: int) -> Array:
    """(count, 3, 3)."""
    return np.einsum("qt,tk,tl->qkl", rates.dense(count * len(JUMPS)).reshape(count, -1), JUMPS, JUMPS.conj())


def rates_along(matrices: Array, terms: Array) -> Array:
    """The adjoint of as_matrices. For decay, heating and dephasing, which are orthogonal, it is the inverse too."""
    return np.einsum("tk,qkl,tl->qt", JUMPS.conj(), matrices, JUMPS).real.ravel()[terms]


def generator(matrices: Array, dim: int) -> Factors:
    rates, vectors = np.linalg.eigh(matrices)
    jumps = np.einsum("qka,qkij->qaij", vectors, local_operators(len(matrices), dim)).reshape(-1, dim, dim)
    kept = abs(rates).ravel() > 1e-12 * abs(rates).max()
    return lindbladian(np.zeros((dim, dim), complex), Factors(jumps[kept], rates.ravel()[kept]))
