"""The spectrum of back-projected blocks: a start for U, and a cheap test for a missing operator."""

import math
from abc import ABC, abstractmethod

import numpy as np
import scipy.sparse

from qsuper._support.arrays import Array, energy
from qsuper._support.linalg import exceeds_spectrum, gram
from qsuper._support.shortcuts import single_pays
from qsuper.sensing._operators.protocol import ColumnSpectrum, as_factor

_FEWEST_EIGENVALUES = 16  # fewer show no edge


_EDGE_MARGIN = 1.2  # a spectrum of finite size spills over its edge


class Unstructured(ABC):
    """What lists of observables share that have no structure to use."""

    dim: int
    count: int
    gain: float
    has_cheap_passes = False
    fewest_blocks = 1

    @abstractmethod
    def combine(self, weights: Array, single: bool = False) -> Array:
        """Return sum_m weights[s, m] O_m, (S, N, N), for complex weights."""

    def enter(self, kets: Array) -> Array:
        return kets

    def leave(self, kets: Array) -> Array:
        return kets

    def spectrum_of(self, blocks: Array) -> ColumnSpectrum:
        return ColumnMoments(self, blocks)

    def further_columns(self, left: Array, blocks: Array, residual: ColumnSpectrum, count: int) -> Array:
        return np.concatenate([left, residual.leading(count)], axis=1)


class ColumnMoments:
    """The `ColumnSpectrum` protocol for sum_l X_l X_l^H, where X_l is the back-projection of block column l.

    Its leading eigenvectors estimate U. Noise leaves a Marchenko-Pastur spectrum, and an operator lies beyond its edge.
    """

    def __init__(self, observables: Unstructured, blocks: Array) -> None:
        anchors, count, _ = blocks.shape
        self._dim = dim = observables.dim
        self._edge_over_mean = (1 + (anchors / count) ** 0.5) ** 2
        order = anchors * dim
        scale = math.sqrt(energy(blocks)) * math.sqrt(observables.gain) or 1.0
        blocks = blocks.conj() * (1 / scale)
        self._upper = np.zeros((order, order), np.complex64 if single_pays(order) else complex)
        batch = max(1, 2**20 // (anchors * dim**2))  # block columns at a time, to bound the memory
        for first in range(0, count, batch):
            weights = blocks[:, first : first + batch].reshape(-1, observables.count)
            adjoints = observables.combine(weights, single=True).reshape(anchors, -1, dim)
            self._upper += gram(np.ascontiguousarray(adjoints.swapaxes(0, 1), self._upper.dtype).reshape(-1, order))

    def _strongest_first(self, vectors: Array) -> Array:
        """Return eigenvectors in LAPACK's rising order as a factor U, (q, r, N), in falling order."""
        return as_factor(vectors[:, ::-1].T.astype(complex), self._dim)

    def leading(self, count: int) -> Array:
        order = len(self._upper)
        places = (order - count, order - 1)
        _, vectors = scipy.linalg.eigh(self._upper, lower=False, subset_by_index=places, check_finite=False)
        if vectors.shape[1] < count:  # LAPACK's search for a few can lose them in a cluster of equal eigenvalues
            vectors = np.linalg.eigh(self._upper, "U")[1][:, -count:]
        return self._strongest_first(vectors)

    def _noise_edge(self, rank: int) -> float | None:
        """Return the eigenvalue that noise alone stays below, or None if there is no clear edge."""
        nonzero_eigenvalues = len(self._upper) - rank  # a residual has no part along U
        if nonzero_eigenvalues < _FEWEST_EIGENVALUES:
            return None
        return _EDGE_MARGIN * self._edge_over_mean * float(self._upper.trace().real) / nonzero_eigenvalues

    def beyond_noise(self) -> Array | None:
        edge = self._noise_edge(0)
        if not edge:
            return None
        _, vectors = scipy.linalg.eigh(self._upper, lower=False, subset_by_value=(edge, np.inf), check_finite=False)
        return self._strongest_first(vectors) if vectors.size else self.leading(1)

    def may_hide_operator(self, rank: int) -> bool:
        edge = self._noise_edge(rank)
        return edge is None or not exceeds_spectrum(edge, self._upper)
