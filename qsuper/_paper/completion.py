"""The whole map from its anchor rows, by the paper's Algorithm 5.

Its equations (3.20) and (3.21) come to K = V C^-1 V^H, where C = U^H V_anchors for an orthonormal U.
"""

from typing import NamedTuple

import numpy as np

from qsuper._maps.factors import Factors, diagonalised
from qsuper._measurement.blockwise import BlockwiseOperator
from qsuper._paper.projection import as_rows
from qsuper._support.arrays import Array, dagger, energy, hermitian_part
from qsuper._support.linalg import matmul, thin_qr, times


class Completion(NamedTuple):
    point: Factors
    dropped: int
    """How many directions of the row vanish in the anchor block."""
    error: float
    """The expected Frobenius error, relative to the map's norm."""


def complete(model: BlockwiseOperator, left: Array, right: Array, entry_error: float = 0.0) -> Completion:
    """`entry_error` is the standard error of an entry of V; eigenvalues of C within reach of it are dropped."""
    basis, triangle = thin_qr(as_rows(left).T)
    rows = matmul(triangle.conj(), as_rows(right))
    anchored = rows.reshape(len(rows), model.dim, model.dim)[:, model.anchors].reshape(len(rows), -1)
    eigenvalues, rotation = np.linalg.eigh(hermitian_part(dagger(basis) @ anchored.T))
    kept = abs(eigenvalues) > max(3 * entry_error, 1e-11 * energy(rows) ** 0.5)
    rows, eigenvalues = matmul(rotation[:, kept].T, rows), eigenvalues[kept]
    operators = rows.reshape(len(rows), model.dim, model.dim)
    if len(rows):
        operators = model.operators(operators.swapaxes(0, 1))
    point = diagonalised(operators, np.diag(1 / eigenvalues))
    gain = float(np.linalg.norm(rows, axis=1) ** 2 @ eigenvalues**-2.0)
    norm = float(np.linalg.norm(point.weights))
    error = entry_error * (2 * model.dim**2 * gain + gain**2) ** 0.5 / norm if norm else np.inf
    return Completion(point, int(np.count_nonzero(~kept)), error)


def anchor_amplification(model: BlockwiseOperator, kraus: Array) -> float:
    """By what factor the anchor columns see some mix of orthonormal operators more weakly than an average column."""
    images = kraus[..., model.anchors] if model.basis is None else times(kraus, model.basis[:, model.anchors])
    anchored = images.reshape(len(kraus), -1)
    weakest = float(np.linalg.eigvalsh(anchored @ dagger(anchored))[0])
    return len(model.anchors) / model.dim / max(weakest, 1e-30)
