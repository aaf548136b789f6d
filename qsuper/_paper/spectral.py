"""The spectrum of back-projected blocks: a start for U, and a cheap test for a missing operator."""

import math

import numpy as np
import scipy.linalg

from qsuper._measurement.protocol import Observables
from qsuper._paper.precision import WORTH_NARROWING
from qsuper._paper.projection import as_factor
from qsuper._support.arrays import Array, energy
from qsuper._support.linalg import exceeds_spectrum, gram

_FEWEST_EIGENVALUES = 16  # fewer show no edge


def column_moments(observables: Observables, blocks: Array) -> Array:
    """The upper triangle of sum_l X_l X_l^H, up to a factor, for the blocks' back-projections X_l stacked over rows."""
    anchors, count, _ = blocks.shape
    dim, step = observables.dim, max(1, 2**20 // (anchors * observables.dim**2))
    blocks = blocks.conj() * (1 / (math.sqrt(energy(blocks)) * math.sqrt(observables.gain) or 1.0))
    total = np.zeros((anchors * dim,) * 2, np.complex64 if anchors * dim >= WORTH_NARROWING else complex)
    for first in range(0, count, step):
        weights = blocks[:, first : first + step].reshape(-1, observables.count)
        adjoints = observables.combine(weights, single=True).reshape(anchors, -1, dim)
        total += gram(np.ascontiguousarray(adjoints.swapaxes(0, 1), total.dtype).reshape(-1, anchors * dim))
    return total


def _strongest_first(vectors: Array, dim: int) -> Array:
    """Eigenvectors in LAPACK's rising order, as a factor U."""
    return as_factor(vectors[:, ::-1].T.astype(complex), dim)


def leading_columns(total: Array, count: int, dim: int) -> Array:
    """From the `column_moments`."""
    leading = (len(total) - count, len(total) - 1)
    vectors = scipy.linalg.eigh(total, lower=False, subset_by_index=leading, check_finite=False)[1]
    if vectors.shape[1] < count:  # LAPACK's search for a few can lose them in a cluster of equal eigenvalues
        vectors = np.linalg.eigh(total, "U")[1][:, -count:]
    return _strongest_first(vectors, dim)


def noise_edge(total: Array, anchors: int, count: int, rank: int) -> float | None:
    """Noise alone leaves a Marchenko-Pastur spectrum, and a missing operator an eigenvalue beyond its edge.

    `total` holds the `column_moments` of a residual with `count` blocks in each anchor row. None means no clear edge.
    """
    # The residual has no part along U, so that many eigenvalues are zero.
    if (free := len(total) - rank) < _FEWEST_EIGENVALUES:
        return None
    return 1.2 * (1 + (anchors / count) ** 0.5) ** 2 * float(total.trace().real) / free


def may_hide_operator(total: Array, anchors: int, count: int, rank: int) -> bool:
    edge = noise_edge(total, anchors, count, rank)
    return edge is None or not exceeds_spectrum(edge, total)


def columns_beyond(total: Array, edge: float, dim: int) -> Array:
    """The `leading_columns` whose eigenvalues exceed the edge, and at least one."""
    vectors = scipy.linalg.eigh(total, lower=False, subset_by_value=(edge, np.inf), check_finite=False)[1]
    return _strongest_first(vectors, dim) if vectors.size else leading_columns(total, 1, dim)
