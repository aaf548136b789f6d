"""Distances and fidelities, all computed from the factors."""

import math
from typing import Any

import numpy as np

from qsuper._values import factors as algebra
from qsuper._values.superoperator import Superoperator, as_superoperator, require_same_dim


def frobenius_error(estimate: Any, truth: Any) -> float:
    """|K - K*| / |K*| for the Choi matrices, in the Frobenius norm. Infinite if only the truth is zero."""
    first, second = as_superoperator("estimate", estimate), as_superoperator("truth", truth)
    require_same_dim(first, second)
    gap, norm = algebra.distance(first._factors, second._factors), algebra.frobenius_norm(second._factors)
    return gap / norm if norm else math.inf if gap else 0.0


def process_fidelity(channel: Any, target: Any = None) -> float:
    """The fidelity of the Choi states K / N, squared as in Qiskit.

    `target` is a unitary, a map, or by default the identity. If either side has rank 1, the
    fidelity is linear in the other, which then need not be completely positive.

    >>> round(process_fidelity(Superoperator([np.eye(2), np.diag([1, -1])], [0.9, 0.1])), 12)
    0.9
    """
    first = as_superoperator("channel", channel)
    second = Superoperator(np.eye(first.dim)[None]) if target is None else as_superoperator("target", target)
    require_same_dim(first, second)
    one, other = algebra.canonical(first._factors), algebra.canonical(second._factors)
    if min(one.size, other.size) <= 1:
        return float(one.weights @ abs(one.rows.conj() @ other.rows.T) ** 2 @ other.weights) / first.dim**2
    left, right = (side.to_kraus().reshape(-1, first.dim**2) for side in (first, second))
    return float(np.linalg.svd(left.conj() @ right.T, compute_uv=False).sum()) ** 2 / first.dim**2


def average_gate_fidelity(channel: Any, target: Any = None) -> float:
    """(N F + 1) / (N + 1) for the process fidelity F: the mean over pure inputs, for a channel and a unitary target."""
    channel = as_superoperator("channel", channel)
    return (channel.dim * process_fidelity(channel, target) + 1) / (channel.dim + 1)
