"""The floor of a generator: rates of nine jumps on each subsystem, which sum to a 3 x 3 matrix over X, Y and Z.

On a ladder of more levels, such as a transmon or a cavity, those are a + a^H and its like.
"""

import math
from functools import lru_cache

import numpy as np
import scipy.sparse

from qsuper._maps.factors import Factors, lindbladian
from qsuper._maps.operators import Sparse
from qsuper._maps.pauli_channel import Rates
from qsuper._noise.kinds import FloorNoise, Rule, Setting
from qsuper._support.arrays import Array

_LADDERS = np.array([[1, 1j, 0], [1, -1j, 0], [0, 1, 1j], [0, 1, -1j], [1j, 0, 1], [-1j, 0, 1]]) / 2**0.5
JUMP_AXES = np.vstack([_LADDERS[:2], np.eye(3)[::-1], _LADDERS[2:]])
"""The jumps that a fit may give a subsystem. The term of jump k on subsystem q has the number 9 q + k."""

NAMES = (
    *("decay", "heating", "dephasing"),
    *("dephasing about Y", "dephasing about X"),
    *("decay along X", "heating along X", "decay along Y", "heating along Y"),
)
DECAY, HEATING, DEPHASING = range(3)

RATE_UNIT = 2.0
"""A user's rate over that of a term. Their decay is the lowering operator, which is that of JUMP_AXES over sqrt(2)."""


class Dissipators(FloorNoise):
    name = "dissipators"

    def term_count(self, qubits: int) -> int:
        return len(JUMP_AXES) * (qubits or 1)

    def offers(self, setting: Setting) -> dict[Rule, Array]:
        if not setting.is_generator:
            return {}
        terms = np.arange(setting.sites * len(JUMP_AXES)).reshape(setting.sites, -1)
        if setting.named_jumps is not None:  # they replace all the others, and are numbered after them
            return {Rule.FIRST: terms.size + np.arange(setting.named_jumps)} if setting.named_jumps else {}
        return {Rule.FIRST: terms[:, :3].ravel()}


def subsystems(dim: int, dims: tuple[int, ...] | None) -> tuple[int, ...]:
    """Return the sizes of the subsystems: those given, or else qubits where possible, or else one ladder."""
    if dims is not None:
        return tuple(size for size in dims if size > 1)
    return (2,) * (dim.bit_length() - 1) if dim & (dim - 1) == 0 else (dim,)


def local_operator(mixture: Array, site: int, dims: tuple[int, ...]) -> Sparse:
    """Return the sum of X, Y and Z on one subsystem with these three coefficients."""
    levels = dims[site]
    lower = np.diag(np.sqrt(np.arange(1, levels)), 1)
    basis = np.array([lower + lower.T, 1j * (lower.T - lower), np.diag(levels - 1 - 2.0 * np.arange(levels))])
    own = scipy.sparse.csr_array(np.tensordot(mixture, basis, 1))
    before = scipy.sparse.eye_array(math.prod(dims[:site]))
    after = scipy.sparse.eye_array(math.prod(dims[site + 1 :]))
    return scipy.sparse.csr_array(scipy.sparse.kron(scipy.sparse.kron(before, own, "csr"), after, "csr"))


@lru_cache(maxsize=512)
def jump_operator(term: int, dims: tuple[int, ...]) -> Sparse:
    site, kind = divmod(term, len(JUMP_AXES))
    return local_operator(JUMP_AXES[kind], site, dims)


def as_matrices(rates: Rates, count: int) -> Array:
    """Return the dissipators of `count` subsystems, (count, 3, 3). Terms beyond theirs are left out."""
    by_site = rates.dense(count * len(JUMP_AXES))[: count * len(JUMP_AXES)].reshape(count, -1)
    return np.einsum("qt,tk,tl->qkl", by_site, JUMP_AXES, JUMP_AXES.conj())


def rates_along(matrices: Array, terms: Array) -> Array:
    """Return the adjoint of `as_matrices`. For decay, heating and dephasing, which are orthogonal, it inverts it."""
    return np.einsum("tk,qkl,tl->qt", JUMP_AXES.conj(), matrices, JUMP_AXES).real.ravel()[terms]


def generator(matrices: Array, dims: tuple[int, ...]) -> Factors:
    """Return the Lindbladian of each subsystem's dissipator, (subsystems, 3, 3)."""
    dim = math.prod(dims)
    rates, vectors = np.linalg.eigh(matrices)
    is_kept = abs(rates) > 1e-12 * abs(rates).max()
    jumps = [local_operator(vectors[site, :, k], site, dims).toarray() for site, k in np.argwhere(is_kept)]
    return lindbladian(np.zeros((dim, dim), complex), Factors(np.reshape(jumps, (-1, dim, dim)), rates[is_kept]))
