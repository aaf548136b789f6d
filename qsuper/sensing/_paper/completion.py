"""Block reconstruction, the paper's Algorithm 5: the whole map from its anchor rows K_kl = U_k V_l^H.

Its equations (3.20) and (3.21) come to K = V C^-1 V^H, where C = U^H V_anchors for an orthonormal U.
"""

from typing import NamedTuple

import numpy as np

from qsuper._maps.factors import Factors, diagonalised
from qsuper._support.arrays import Array, dagger, hermitian_part
from qsuper._support.linalg import row_overlaps, thin_qr, times
from qsuper.sensing._operators.blockwise import BlockwiseOperator
from qsuper.sensing._operators.protocol import as_rows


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
    mixing = triangle.conj()

    # C = U^H V_anchors is the anchor rows' diagonal block in that basis, so it is Hermitian but for noise.
    at_anchors = mixing @ as_rows(right[model.anchors])
    eigenvalues, rotation = np.linalg.eigh(hermitian_part(dagger(basis) @ at_anchors.T))
    mixing = rotation.T @ mixing
    operators = model.operators(right.copy())
    squared_norms = np.einsum(
        "ab,bc,ac->a", mixing, row_overlaps(operators.reshape(len(operators), -1)), mixing.conj()
    ).real

    # Inverting an eigenvalue that is only noise or rounding would swamp the map.
    kept = abs(eigenvalues) > max(3 * entry_error, 1e-11 * squared_norms.sum() ** 0.5)
    eigenvalues = eigenvalues[kept]

    # K = V C^-1 V^H, where C is diagonal once V is mixed.
    point = diagonalised(operators, mixing[kept].T / eigenvalues @ mixing[kept].conj())

    # An error in V reaches K through V C^-1.
    amplification = float(squared_norms[kept] @ eigenvalues**-2.0)
    absolute_error = entry_error * (2 * dim**2 * amplification + amplification**2) ** 0.5
    norm = float(np.linalg.norm(point.weights))
    error = absolute_error / norm if norm else np.inf
    return Completion(point.take(slice(len(eigenvalues))), int(np.count_nonzero(~kept)), error)


def anchor_amplification(model: BlockwiseOperator, kraus: Array) -> float:
    """Return the factor by which the anchor rows see a map's least visible operator more weakly than an average row.

    That operator may be any combination of the orthonormal `kraus`, (r, N, N).
    """
    images = kraus[..., model.anchors] if model.basis is None else times(kraus, model.basis[:, model.anchors])
    at_anchors = images.reshape(len(kraus), -1)
    weakest = float(np.linalg.eigvalsh(at_anchors @ dagger(at_anchors))[0])
    average = len(model.anchors) / model.dim
    return average / max(weakest, 1e-30)
