"""The floor: weak noise on every qubit, which has a high rank but few parameters.

Solvers hold a floor as positive blocks. After a channel these are 1 x 1: the rates of X, Y and Z for each qubit in
turn, and last that of global depolarisation, which is the only one without qubits. In a generator they are 3 x 3: one
dissipator for each qubit, over X, Y and Z. A single ladder of more levels, such as a transmon, has one such block.
"""

from collections.abc import Iterator
from functools import cache, reduce
from typing import Any

import numpy as np

from qsuper._maps import pauli_basis
from qsuper._maps.factors import Factors, lindbladian
from qsuper._support.arrays import Array, dagger, inner
from qsuper._support.frozen import Frozen

ANTICOMMUTES = np.array([[0, 0, 1, 1], [0, 1, 0, 1], [0, 1, 1, 0]])  # X, Y and Z against I, X, Y and Z
_SIGNS = 1 - 2 * np.vstack([np.zeros(4), ANTICOMMUTES])


class Floor(Frozen):
    """The noise on each qubit that a fit found beside its core. Indexing it gives one qubit's rates.

    Attributes:
        rates: After a channel, the rates of X, Y and Z errors, (qubits, 3); a small rate is a probability.
            In a Lindbladian, (qubits, 3, 3): the qubit adds sum_kl rates[k, l] (s_k rho s_l - {s_l s_k, rho} / 2).
        depolarisation: After a channel, the rate at which the whole state is replaced by the maximally mixed one.
    """

    rates: Array
    depolarisation: float

    def __init__(self, blocks: Array) -> None:
        if is_dissipator(blocks):
            self._set(rates=blocks, depolarisation=0.0)
        else:
            self._set(rates=blocks[:-1].reshape(-1, 3), depolarisation=float(blocks[-1, 0, 0]))

    @property
    def diagonal(self) -> Array:
        """The rates of X, Y and Z alone, (qubits, 3)."""
        return np.einsum("qkk->qk", self.rates).real if self.rates.ndim == 3 else self.rates

    def __len__(self) -> int:
        return len(self.rates)

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, qubit: Any) -> Any:
        return self.rates[qubit]

    def __iter__(self) -> Iterator[Array]:
        return iter(self.rates)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.rates, dtype)

    def __repr__(self) -> str:
        return f"<Floor: {len(self)} qubits>"

    def __str__(self) -> str:
        lines = [f"qubit {qubit}: X {x:.2g}, Y {y:.2g}, Z {z:.2g}" for qubit, (x, y, z) in enumerate(self.diagonal)]
        if self.depolarisation:
            lines.append(f"global depolarisation {self.depolarisation:.2g}")
        return "\n".join(lines)


def is_dissipator(blocks: Array) -> bool:
    return blocks.shape[-1] == 3


def secular_part(blocks: Array) -> Array:
    """Of each dissipator, only decay, heating and dephasing: the terms that commute with a rotation about Z."""
    vectors = np.array([[1, 1, 0], [1j, -1j, 0], [0, 0, 2**0.5]]) / 2**0.5
    rates = np.einsum("ka,...kl,la->...a", vectors.conj(), blocks, vectors).real
    return vectors * rates[..., None, :] @ dagger(vectors)


def exponents(x: Array, z: Array, qubits: int) -> Array:
    """E such that the floor multiplies the string with masks (x, z) by exp(-rates @ E)."""
    bits = np.arange(qubits - 1, -1, -1)[:, None]
    has_x, has_z = x >> bits & 1, z >> bits & 1
    local = np.stack([has_z, has_x ^ has_z, has_x], axis=1).reshape(3 * qubits, len(x))
    return np.vstack([2.0 * local, (x | z) > 0])


def fidelities(rates: Array) -> Array:
    """The factor on each Pauli string."""
    factors = reduce(np.kron, np.exp(-2 * rates[:-1].reshape(-1, 3) @ ANTICOMMUTES)) * np.exp(-rates[-1])
    factors[0] = 1
    return factors


def error_chances(rates: Array) -> Array:
    """The probability of each Pauli error."""
    own = np.expm1(-2 * rates[:-1].reshape(-1, 3) @ ANTICOMMUTES) @ _SIGNS / 4 + [1, 0, 0, 0]
    local = reduce(np.multiply.outer, np.maximum(own, 0)).ravel()
    return np.exp(-rates[-1]) * local - np.expm1(-rates[-1]) / len(local)


def applied(rates: Array, matrices: Array) -> Array:
    """The floor's image of a stack of matrices. It is its own dual."""
    if len(rates) > 1:
        return pauli_basis.combined(pauli_basis.coefficients(matrices) * fidelities(rates))
    dim = matrices.shape[-1]
    means = np.einsum("sii->s", matrices)[:, None, None] * np.eye(dim) / dim
    return means + np.exp(-rates[0]) * (matrices - means)


def twirled(rates: Array, matrices: Array) -> Array:
    """The Choi matrix of the floor, applied to a stack of operators."""
    dim = matrices.shape[-1]
    if len(rates) > 1:
        return dim * pauli_basis.combined(pauli_basis.coefficients(matrices) * error_chances(rates))
    traces = np.einsum("sii->s", matrices)[:, None, None] * np.eye(dim)
    return np.exp(-rates[0]) * traces - np.expm1(-rates[0]) * matrices / dim


def convolved(rates: Array, chances: Array) -> Array:
    """The chance of each Pauli error, when the floor's errors follow those with the given chances."""
    products = np.array([[0, 1, 2, 3], [1, 0, 3, 2], [2, 3, 0, 1], [3, 2, 1, 0]])
    for qubit, own in enumerate(rates[:-1].reshape(-1, 3)):
        chances = error_chances(np.r_[own, 0])[products] @ chances.reshape(4**qubit, 4, -1)
    return np.exp(-rates[-1]) * chances.ravel() - np.expm1(-rates[-1]) * chances.mean()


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


def dissipator(blocks: Array, dim: int) -> Factors:
    """The generator that a floor adds."""
    rates, vectors = np.linalg.eigh(blocks)
    jumps = np.einsum("qka,qkij->qaij", vectors, local_operators(len(blocks), dim)).reshape(-1, dim, dim)
    kept = abs(rates).ravel() > 1e-12 * abs(rates).max()
    return lindbladian(np.zeros((dim, dim), complex), Factors(jumps[kept], rates.ravel()[kept]))


def overlap(rates: Array, first: Factors, second: Factors) -> float:
    """The Frobenius inner product of floor∘first with second."""
    total = 0.0
    for operator, weight in zip(first.operators, first.weights, strict=True):
        products = second.operators @ dagger(operator)
        total += weight * inner(second.weights[:, None, None] * products, twirled(rates, products))
    return total
