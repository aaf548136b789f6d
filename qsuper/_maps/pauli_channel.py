"""Pauli channels by their rates: exp sum_k rate_k (P_k rho P_k - rho), with global depolarisation beside them.

Such a channel multiplies the string Q by its fidelity, exp(-2 sum of the rates of the P_k that anticommute with Q).
Strings are numbered in IXYZ order, in which the product of two is the XOR of their numbers.
"""

import math
from functools import cache, reduce
from typing import NamedTuple

import numpy as np

from qsuper._maps import pauli_basis
from qsuper._maps.factors import Factors
from qsuper._support.arrays import Array, dagger, inner
from qsuper._support.linalg import times

DEPOLARISATION = 0
"""The identity is no error, so its number stands for rho -> tr(rho) I / N. Without qubits it is the only term."""

SIGNS = np.array([[1.0, 1, 1, 1], [1, 1, -1, -1], [1, -1, 1, -1], [1, -1, -1, 1]])
"""Whether I, X, Y and Z commute with one another."""


class Rates(NamedTuple):
    """Some of the terms that a kind of noise can have, by their numbers, and the rate of each."""

    terms: Array
    values: Array

    def dense(self, count: int) -> Array:
        """Return the rates of all `count` terms, (count,), with zeros for those that are not listed."""
        return np.bincount(self.terms, self.values, count).astype(float)


NO_RATES = Rates(np.empty(0, int), np.empty(0))


def local_terms(qubits: int) -> Array:
    """Return the numbers of X, Y and Z on each qubit in turn, (3 qubits,)."""
    return (np.arange(1, 4) * 4 ** np.arange(qubits)[::-1, None]).ravel()


def weights_of(terms: Array) -> Array:
    """Return the Pauli weight of each string: the number of qubits on which it acts."""
    return np.bitwise_count((terms | terms >> 1) & 0x5555_5555)


@cache
def _signs(qubits: int) -> Array:
    return reduce(np.kron, [SIGNS] * qubits)


def signed_sums(values: Array) -> Array:
    """Return the Walsh-Hadamard transform y[..., Q] = sum_P +-values[..., P], in the shape of the values.

    The sign is a minus where P and Q anticommute.
    """
    qubits = (values.shape[-1].bit_length() - 1) // 2
    leading = values.shape[:-1]
    if qubits <= 4:
        return times(values, _signs(qubits))
    for group in [2] * (qubits // 2) + [1] * (qubits % 2):
        values = times(values.reshape(*leading, 4**group, -1).swapaxes(-1, -2), _signs(group))
    return values.reshape(*leading, -1)


def exponents(rates: Rates, dim: int) -> Array:
    """Return minus the logarithm of each string's fidelity, (N^2,). It is linear in the rates."""
    dense = rates.dense(dim**2)
    total = np.full(dim**2, dense.sum())
    dense[DEPOLARISATION] = 0
    if rates.terms.any():
        total -= signed_sums(dense)
    total[0] = 0
    return total


def exponents_adjoint(weights: Array, terms: Array) -> Array:
    """Return the derivatives of weights @ exponents by the rates of these terms, (..., terms).

    The weights are (..., N^2). If depolarisation is the only term, the last axis has length 1.
    """
    total = weights.sum(axis=-1, keepdims=True)
    if not terms.any():
        return total - weights[..., :1]
    sums = signed_sums(weights)
    sums[..., DEPOLARISATION] = weights[..., 0]
    return total - sums[..., terms]


def error_chances(rates: Rates, dim: int) -> Array:
    """Return the probability of each Pauli error, (N^2,)."""
    chances = signed_sums(np.expm1(-exponents(rates, dim))) / dim**2
    chances[0] += 1
    return np.maximum(chances, 0)


def error_count(rates: Rates, dim: int) -> int:
    """Return how many errors can occur, which is the size of the group that the terms generate."""
    remaining = rates.terms[rates.values > 0]
    if DEPOLARISATION in remaining:
        return dim**2
    # Gaussian elimination over GF(2): each independent term doubles the group.
    count = 1
    while remaining.any():
        pivot = remaining.max()
        remaining = np.minimum(remaining, remaining ^ pivot)
        count *= 2
    return count


def applied(rates: Rates, matrices: Array) -> Array:
    """Return the channel's images of a stack of matrices, (count, N, N). The channel is its own dual."""
    dim = matrices.shape[-1]
    if rates.terms.any():
        return pauli_basis.combined(pauli_basis.coefficients(matrices) * np.exp(-exponents(rates, dim)))
    means = np.einsum("sii->s", matrices)[:, None, None] * np.eye(dim) / dim
    return means + np.exp(-rates.values.sum()) * (matrices - means)


def twirled(rates: Rates, matrices: Array) -> Array:
    """Return the channel's Choi matrix applied to each of a stack of operators, (count, N, N)."""
    dim = matrices.shape[-1]
    if rates.terms.any():
        return dim * pauli_basis.combined(pauli_basis.coefficients(matrices) * error_chances(rates, dim))
    traces = np.einsum("sii->s", matrices)[:, None, None] * np.eye(dim)
    return np.exp(-rates.values.sum()) * traces - np.expm1(-rates.values.sum()) * matrices / dim


def convolved(rates: Rates, chances: Array) -> Array:
    """Return the probability of each Pauli error, (N^2,), when the channel follows errors of the given chances."""
    dim = math.isqrt(len(chances))
    fidelity_changes = signed_sums(chances) * np.expm1(-exponents(rates, dim))
    return chances + signed_sums(fidelity_changes) / len(chances)


def overlap(rates: Rates, first: Factors, second: Factors) -> float:
    """Return the Frobenius inner product of channel∘first with second."""
    total = 0.0
    for operator, weight in zip(first.operators, first.weights, strict=True):
        products = second.operators @ dagger(operator)
        total += weight * inner(second.weights[:, None, None] * products, twirled(rates, products))
    return total
