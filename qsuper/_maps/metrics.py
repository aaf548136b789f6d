"""Distances and fidelities, all computed from the factors."""

import math
import warnings
from typing import Any

import numpy as np

from qsuper._maps import expansion, pauli_channel
from qsuper._maps import factors as algebra
from qsuper._maps.factors import Factors
from qsuper._maps.pauli_channel import Rates
from qsuper._maps.paulis import qubit_count
from qsuper._maps.superoperator import (
    Superoperator,
    as_superoperator,
    factors_of,
    from_factors,
    parts_of,
    require_same_dim,
)
from qsuper._support.checks import ROUNDED

# An unconstrained fit of noisy values gains less trace than this: on any one state, and on average.
_MOST_GAIN = 1.1
_MOST_MEAN_GAIN = 1.01
_POOR_FIDELITY = 0.8


def _overlap(first: Superoperator, second: Superoperator) -> float:
    """Return the Frobenius inner product of the two Choi matrices."""
    first_core, first_rates = parts_of(first)
    second_core, second_rates = parts_of(second)
    # Pauli channels commute and are their own duals, so the two act as one with the sum of the rates.
    both = Rates(np.r_[first_rates.terms, second_rates.terms], np.r_[first_rates.values, second_rates.values])
    if both.values.any():
        return pauli_channel.overlap(both, first_core, second_core)
    squared_overlaps = abs(first_core.rows.conj() @ second_core.rows.T) ** 2
    return float(first_core.weights @ squared_overlaps @ second_core.weights)


def _has_many_terms(superoperator: Superoperator) -> bool:
    """Return whether the map has a floor that would be costly to write out as operators."""
    core, rates = parts_of(superoperator)
    return bool(rates.values.any()) and expansion.term_count(core, rates) > 64


def frobenius_error(estimate: Any, truth: Any) -> float:
    """Return |K - K*| / |K*| for the Choi matrices, in the Frobenius norm. It is infinite if only the truth is zero."""
    first = as_superoperator("estimate", estimate)
    second = as_superoperator("truth", truth)
    require_same_dim(first, second)
    if _has_many_terms(first) or _has_many_terms(second):
        squared_norm = _overlap(second, second)
        squared_distance = _overlap(first, first) - 2 * _overlap(first, second) + squared_norm
        distance = max(squared_distance, 0) ** 0.5
        norm = squared_norm**0.5
    else:
        distance = algebra.distance(factors_of(first), factors_of(second))
        norm = algebra.frobenius_norm(factors_of(second))
    if norm:
        return distance / norm
    return math.inf if distance else 0.0


def _mean_trace(name: str, superoperator: Superoperator) -> float:
    """Return the trace that an average state is left with, and warn if the map gains trace.

    A floor does not change the trace, so only the core is read.
    """
    total = algebra.dual_on_identity(parts_of(superoperator)[0])
    mean = float(total.trace().real) / len(total)
    most = mean
    # The row sums bound the largest eigenvalue, which is then seldom needed.
    if mean <= _MOST_MEAN_GAIN and abs(total).sum(axis=1).max() > _MOST_GAIN:
        most = float(np.linalg.eigvalsh(total)[-1])
    if mean > _MOST_MEAN_GAIN or most > _MOST_GAIN:
        warnings.warn(
            f"{name} gains trace, by a factor of {most:.3g}, so its fidelity means little. Check its normalisation.",
            stacklevel=4,
        )
    return mean


def _is_pure(superoperator: Superoperator) -> bool:
    """Return whether the Choi matrix has rank 1 at most."""
    core, rates = parts_of(superoperator)
    return not rates.values.any() and (core.size == 1 or algebra.canonical(core).size <= 1)


def _warn_if_qubits_reversed(channel: Superoperator, target: Superoperator, fidelity: float) -> None:
    """Warn if the target fits far better with its qubits in reversed order.

    Qiskit numbers its qubits from the right, and most others from the left.
    """
    qubits = qubit_count(target.dim) or 0
    if qubits < 2 or not _is_pure(target):
        return
    operators, weights = factors_of(target)
    bit_reversal = np.arange(target.dim).reshape((2,) * qubits).T.ravel()
    reversed_target = from_factors(Factors(operators[:, bit_reversal][:, :, bit_reversal], weights))
    other = _overlap(channel, reversed_target) / target.dim**2
    if 1 - other < (1 - fidelity) / 3:
        warnings.warn(
            f"The target fits far better with its qubits in reversed order: the process fidelity is then {other:.2f}. "
            "The leftmost qubit here is the first Kronecker factor, which is Qiskit's highest qubit.",
            stacklevel=4,
        )


def _fidelity_and_trace(channel: Any, target: Any) -> tuple[float, float, int]:
    """Return the process fidelity, the mean trace of the channel's outputs, and N."""
    first = as_superoperator("channel", channel)
    dim = first.dim
    second = Superoperator(np.eye(dim)[None]) if target is None else as_superoperator("target", target)
    require_same_dim(first, second)
    trace = _mean_trace("channel", first)
    if target is not None:
        _mean_trace("target", second)
    if _is_pure(second) or _is_pure(first):
        fidelity = _overlap(first, second) / dim**2
        if target is not None and fidelity < _POOR_FIDELITY:
            _warn_if_qubits_reversed(first, second, fidelity)
        return fidelity, trace, dim
    left = first.to_kraus(tolerance=ROUNDED).reshape(-1, dim**2)
    right = second.to_kraus(tolerance=ROUNDED).reshape(-1, dim**2)
    trace_norm = float(np.linalg.svd(left.conj() @ right.T, compute_uv=False).sum())
    return trace_norm**2 / dim**2, trace, dim


def process_fidelity(channel: Any, target: Any = None) -> float:
    """Return the fidelity of the Choi states K / N, squared as in Qiskit.

    `target` is a unitary, a map, or by default the identity. If either side has rank 1, the
    fidelity is linear in the other, which then need not be completely positive.

    >>> round(process_fidelity(Superoperator([np.eye(2), np.diag([1, -1])], [0.9, 0.1])), 12)
    0.9
    """
    return _fidelity_and_trace(channel, target)[0]


def _is_unitary(target: Superoperator) -> bool:
    leak = algebra.dual_on_identity(parts_of(target)[0]) - np.eye(target.dim)
    return _is_pure(target) and abs(leak).max() <= ROUNDED


def average_gate_fidelity(channel: Any, target: Any = None) -> float:
    """Return the mean fidelity to a unitary target over pure inputs: (N F + T) / (N + 1).

    F is the process fidelity, and T the mean trace of the outputs, which is 1 unless the gate leaks.
    """
    fidelity, trace, dim = _fidelity_and_trace(channel, target)
    if target is not None and not _is_unitary(as_superoperator("target", target)):
        warnings.warn(
            "target is not unitary, so this is not the mean fidelity of the outputs. Use process_fidelity.",
            stacklevel=2,
        )
    return (dim * fidelity + trace) / (dim + 1)
