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

_MOST_GAIN, _MOST_MEAN_GAIN = 1.1, 1.01  # of the trace; an unconstrained fit of noisy values stays below these
_POOR = 0.8
_ROUNDED = 1e-3  # the negative part that a completely positive map may have from rounding


def _overlap(first: Superoperator, second: Superoperator) -> float:
    (one, rates), (other, more) = parts_of(first), parts_of(second)
    # Pauli channels commute and are their own duals, so the two act as one with the sum of the rates.
    both = Rates(np.r_[rates.terms, more.terms], np.r_[rates.values, more.values])
    if both.values.any():
        return pauli_channel.overlap(both, one, other)
    return float(one.weights @ abs(one.rows.conj() @ other.rows.T) ** 2 @ other.weights)


def _is_long(superoperator: Superoperator) -> bool:
    core, rates = parts_of(superoperator)
    return bool(rates.values.any()) and expansion.term_count(core, rates) > 64


def frobenius_error(estimate: Any, truth: Any) -> float:
    """|K - K*| / |K*| for the Choi matrices, in the Frobenius norm. Infinite if only the truth is zero."""
    first, second = as_superoperator("estimate", estimate), as_superoperator("truth", truth)
    require_same_dim(first, second)
    if _is_long(first) or _is_long(second):
        squared = _overlap(second, second)
        gap, norm = max(_overlap(first, first) - 2 * _overlap(first, second) + squared, 0) ** 0.5, squared**0.5
    else:
        gap, norm = algebra.distance(factors_of(first), factors_of(second)), algebra.frobenius_norm(factors_of(second))
    return gap / norm if norm else math.inf if gap else 0.0


def _mean_trace(name: str, superoperator: Superoperator) -> float:
    """The trace that an average state is left with. A floor does not change it."""
    total = algebra.dual_on_identity(parts_of(superoperator)[0])
    mean = most = float(total.trace().real) / len(total)
    if mean <= _MOST_MEAN_GAIN and abs(total).sum(axis=1).max() > _MOST_GAIN:
        most = float(np.linalg.eigvalsh(total)[-1])
    if mean > _MOST_MEAN_GAIN or most > _MOST_GAIN:
        warnings.warn(
            f"{name} gains trace, by a factor of {most:.3g}, so its fidelity means little. Check its normalisation.",
            stacklevel=4,
        )
    return mean


def _is_pure(superoperator: Superoperator) -> bool:
    core, rates = parts_of(superoperator)
    return not rates.values.any() and (core.size == 1 or algebra.canonical(core).size <= 1)


def _remark_on_order(channel: Superoperator, target: Superoperator, fidelity: float) -> None:
    """Qiskit numbers its qubits from the right, and most others from the left."""
    qubits = qubit_count(target.dim) or 0
    if qubits < 2 or not _is_pure(target):
        return
    (operators, weights), mirror = factors_of(target), np.arange(target.dim).reshape((2,) * qubits).T.ravel()
    mirrored = from_factors(Factors(operators[:, mirror][:, :, mirror], weights))
    other = _overlap(channel, mirrored) / target.dim**2
    if 1 - other < (1 - fidelity) / 3:
        warnings.warn(
            f"The target fits far better with its qubits in reversed order: the process fidelity is then {other:.2f}. "
            "The leftmost qubit here is the first Kronecker factor, which is Qiskit's highest qubit.",
            stacklevel=4,
        )


def _fidelity_and_trace(channel: Any, target: Any) -> tuple[float, float, int]:
    first = as_superoperator("channel", channel)
    second = Superoperator(np.eye(first.dim)[None]) if target is None else as_superoperator("target", target)
    require_same_dim(first, second)
    trace = _mean_trace("channel", first)
    if target is not None:
        _mean_trace("target", second)
    if _is_pure(second) or _is_pure(first):
        fidelity = _overlap(first, second) / first.dim**2
        if target is not None and fidelity < _POOR:
            _remark_on_order(first, second, fidelity)
        return fidelity, trace, first.dim
    left, right = (side.to_kraus(tolerance=_ROUNDED).reshape(-1, first.dim**2) for side in (first, second))
    return float(np.linalg.svd(left.conj() @ right.T, compute_uv=False).sum()) ** 2 / first.dim**2, trace, first.dim


def process_fidelity(channel: Any, target: Any = None) -> float:
    """The fidelity of the Choi states K / N, squared as in Qiskit.

    `target` is a unitary, a map, or by default the identity. If either side has rank 1, the
    fidelity is linear in the other, which then need not be completely positive.

    >>> round(process_fidelity(Superoperator([np.eye(2), np.diag([1, -1])], [0.9, 0.1])), 12)
    0.9
    """
    return _fidelity_and_trace(channel, target)[0]


def _is_unitary(target: Superoperator) -> bool:
    leak = algebra.dual_on_identity(parts_of(target)[0]) - np.eye(target.dim)
    return _is_pure(target) and abs(leak).max() <= _ROUNDED


def average_gate_fidelity(channel: Any, target: Any = None) -> float:
    """The mean fidelity to a unitary target over pure inputs: (N F + T) / (N + 1).

    F is the process fidelity, and T the mean trace of the outputs, which is 1 unless the gate leaks.
    """
    fidelity, trace, dim = _fidelity_and_trace(channel, target)
    if target is not None and not _is_unitary(as_superoperator("target", target)):
        warnings.warn(
            "target is not unitary, so this is not the mean fidelity of the outputs. Use process_fidelity.",
            stacklevel=2,
        )
    return (dim * fidelity + trace) / (dim + 1)
