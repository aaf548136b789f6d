"""The spectrum of back-projected blocks: a start for U, and a cheap test for a missing operator."""

import math

import numpy as np
import scipy.linalg

from qsuper._support.arrays import Array, energy
from qsuper._support.linalg import exceeds_spectrum, gram
from qsuper._support.shortcuts import single_pays
from qsuper.sensing._operators.protocol import Observables
from qsuper.sensing._paper.projection import as_factor

_FEWEST_EIGENVALUES = 16  # fewer show no edge
_EDGE_MARGIN = 1.2  # a spectrum of finite size spills over its edge


def column_moments(observables: Observables, blocks: Array) -> Array:
    """Return the upper triangle of sum_l X_l X_l^H, (q N, q N), up to a factor.

    X_l is the back-projection of block column l, stacked over the anchor rows. The leading eigenvectors estimate U.
    """
    anchors, count, _ = blocks.shape
    dim = observables.dim
    order = anchors * dim
    scale = math.sqrt(energy(blocks)) * math.sqrt(observables.gain) or 1.0
    blocks = blocks.conj() * (1 / scale)
    moments = np.zeros((order, order), np.complex64 if single_pays(order) else complex)
    batch = max(1, 2**20 // (anchors * dim**2))  # block columns at a time, to bound the memory
    for first in range(0, count, batch):
        weights = blocks[:, first : first + batch].reshape(-1, observables.count)
        adjoints = observables.combine(weights, single=True).reshape(anchors, -1, dim)
        moments += gram(np.ascontiguousarray(adjoints.swapaxes(0, 1), moments.dtype).reshape(-1, order))
    return moments


def _strongest_first(vectors: Array, dim: int) -> Array:
    """Return eigenvectors in LAPACK's rising order as a factor U, (q, r, N), in falling order."""
    return as_factor(vectors[:, ::-1].T.astype(complex), dim)


def leading_columns(moments: Array, count: int, dim: int) -> Array:
    """Return the leading eigenvectors of the `column_moments` as a factor U, (q, count, N)."""
    leading = (len(moments) - count, len(moments) - 1)
    _, vectors = scipy.linalg.eigh(moments, lower=False, subset_by_index=leading, check_finite=False)
    if vectors.shape[1] < count:  # LAPACK's search for a few can lose them in a cluster of equal eigenvalues
        _, vectors = np.linalg.eigh(moments, "U")
        vectors = vectors[:, -count:]
    return _strongest_first(vectors, dim)


def noise_edge(moments: Array, anchors: int, count: int, rank: int) -> float | None:
    """Return the eigenvalue of the `column_moments` that noise alone stays below, or None if there is no clear edge.

    The moments are those of a fit's residual at this rank, with `count` blocks in each anchor row. Noise leaves a
    Marchenko-Pastur spectrum, and a missing operator an eigenvalue beyond its edge.
    """
    nonzero_eigenvalues = len(moments) - rank  # the residual has no part along U
    if nonzero_eigenvalues < _FEWEST_EIGENVALUES:
        return None
    edge_over_mean = (1 + (anchors / count) ** 0.5) ** 2
    return _EDGE_MARGIN * edge_over_mean * float(moments.trace().real) / nonzero_eigenvalues


def may_hide_operator(moments: Array, anchors: int, count: int, rank: int) -> bool:
    """Return whether a residual may hold a missing operator: its `noise_edge` is passed, or cannot be told."""
    edge = noise_edge(moments, anchors, count, rank)
    return edge is None or not exceeds_spectrum(edge, moments)


def columns_beyond(moments: Array, edge: float, dim: int) -> Array:
    """Return the `leading_columns`, (q, r, N), whose eigenvalues exceed the edge, and at least one."""
    _, vectors = scipy.linalg.eigh(moments, lower=False, subset_by_value=(edge, np.inf), check_finite=False)
    return _strongest_first(vectors, dim) if vectors.size else leading_columns(moments, 1, dim)
