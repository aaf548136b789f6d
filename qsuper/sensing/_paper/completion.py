"""Block reconstruction, the paper's Algorithm 5: the whole map from its anchor rows K_kl = U_k V_l^H.

Its equations (3.20) and (3.21) come to K = V C^-1 V^H, where C = U^H V_anchors for an orthonormal U.
"""

from typing import NamedTuple

import numpy as np

from qsuper._maps.factors import Factors, diagonalised
from qsuper._support.arrays import Array, dagger, energy, hermitian_part
from qsuper._support.linalg import matmul, thin_qr, times
from qsuper.sensing._operators.blockwise import BlockwiseOperator
from qsuper.sensing._paper.projection import as_rows


class Completion(NamedTuple):
    """A reconstructed map, and how far it can be trusted."""

    point: Factors
    dropped: int
    """How many directions of the rows were left out because they vanish in the anchor rows' diagonal block."""
    error: float
    """The expected Frobenius error, relative to the map's norm."""


def complete(model: BlockwiseOperator, left: Array, right: Array, entry_error: float = 0.0) -> Completion:
    """Return the map K = V C^-1 V^H whose anchor rows are U V^H, for U, (q, r, N), and V, (N, r, N).

    `entry_error` is the standard error of an entry of V. Eigenvalues of C within three such errors of zero are dropped.
    """
    dim = model.dim

    # Make U orthonormal, and change V so that U V^H stays the same.
    basis, triangle = thin_qr(as_rows(left).T)
    right_rows = matmul(triangle.conj(), as_rows(right))
    rank = len(right_rows)

    # C = U^H V_anchors is the anchor rows' diagonal block in that basis, so it is Hermitian but for noise.
    at_anchors = right_rows.reshape(rank, dim, dim)[:, model.anchors].reshape(rank, -1)
    eigenvalues, rotation = np.linalg.eigh(hermitian_part(dagger(basis) @ at_anchors.T))

    # Inverting an eigenvalue that is only noise or rounding would swamp the map.
    kept = abs(eigenvalues) > max(3 * entry_error, 1e-11 * energy(right_rows) ** 0.5)
    eigenvalues = eigenvalues[kept]
    right_rows = matmul(rotation[:, kept].T, right_rows)

    # K = V C^-1 V^H, where C is now diagonal.
    operators = right_rows.reshape(len(right_rows), dim, dim)
    if len(operators):
        operators = model.operators(operators.swapaxes(0, 1))
    point = diagonalised(operators, np.diag(1 / eigenvalues))

    # An error in V reaches K through V C^-1.
    amplification = float(np.linalg.norm(right_rows, axis=1) ** 2 @ eigenvalues**-2.0)
    absolute_error = entry_error * (2 * dim**2 * amplification + amplification**2) ** 0.5
    norm = float(np.linalg.norm(point.weights))
    error = absolute_error / norm if norm else np.inf
    return Completion(point, int(np.count_nonzero(~kept)), error)


def anchor_amplification(model: BlockwiseOperator, kraus: Array) -> float:
    """Return the factor by which the anchor rows see a map's least visible operator more weakly than an average row.

    That operator may be any combination of the orthonormal `kraus`, (r, N, N).
    """
    images = kraus[..., model.anchors] if model.basis is None else times(kraus, model.basis[:, model.anchors])
    at_anchors = images.reshape(len(kraus), -1)
    weakest = float(np.linalg.eigvalsh(at_anchors @ dagger(at_anchors))[0])
    average = len(model.anchors) / model.dim
    return average / max(weakest, 1e-30)
