"""Outcome probabilities for product bases, readout errors included."""

from functools import reduce

import numpy as np

from qsuper._ext import product
from qsuper._sensing.protocol import Sensor, Tangent
from qsuper._support.arrays import Array, dagger
from qsuper._support.linalg import matmul, times
from qsuper._support.threads import threads_for
from qsuper._values.counts import CountsDesign
from qsuper._values.paulis import product_kets


class CountsSensor(Sensor):
    """Its rows are the design's distinct settings, sorted by preparation; `row_of` maps the design's to them."""

    def __init__(self, design: CountsDesign) -> None:
        codes = design._state_codes
        prepared = np.asarray(design.preparations).view(float) if codes is None else codes
        settings = np.column_stack([prepared, design._basis_codes])
        _, first, row_of = np.unique(settings, axis=0, return_index=True, return_inverse=True)
        self.row_of = row_of.ravel()
        self.dim, self.shape = design.dim, (len(first), design.dim)
        self.bases = design._basis_codes[first]
        self._codes = None if codes is None else codes[first]
        self._kets = np.asarray(design.preparations)[first] if codes is None else product_kets(codes[first])
        self._readout: list[Array] | None = None
        if design.readout is not None:
            halves = np.array_split(design.readout, [len(design.readout) // 2])
            self._readout = [reduce(np.kron, [np.ones((1, 1)), *half]) for half in halves]

    def merged(self, counts: Array, seen: Array | None) -> tuple[Array, Array | None]:
        """The counts of each distinct setting. An outcome that some repeat of it lacks is missing from the sum."""
        totals = np.zeros(self.shape)
        np.add.at(totals, self.row_of, counts)
        if seen is None:
            return totals, None
        complete, used = np.ones(self.shape, bool), seen.any(axis=1)
        np.logical_and.at(complete, self.row_of[used], seen[used])
        return totals * complete, complete

    def amplitudes(self, operators: Array) -> Array:
        """<outcome| A_a |preparation>, of shape (rows, r, N)."""
        columns = np.ascontiguousarray(operators.reshape(-1, self.dim).T)
        threads = threads_for(32 * self.shape[0] * columns.shape[1])
        if self._codes is None:
            kets = matmul(self._kets, columns)
        else:
            kets = np.empty((self.shape[0], columns.shape[1]), complex)
            product.prepare(self._codes, columns, kets, threads)
        kets = kets.reshape(self.shape[0], -1, self.dim)
        product.rotate(self.bases, kets, threads)
        return kets

    def probabilities(self, left: Array, right: Array) -> Array:
        ideal = np.empty(self.shape)
        product.overlap(left, right, ideal, threads_for(8 * left.size))
        return self._misread(ideal, transposed=False)

    def pull_back(self, weights: Array, amplitudes: Array) -> Array:
        """The adjoint of step -> probabilities(amplitudes, self.amplitudes(step))."""
        threads, kets = threads_for(32 * amplitudes.size), np.empty_like(amplitudes)
        product.unrotate(self.bases, self._misread(weights, transposed=True), amplitudes, kets, threads)
        kets = kets.reshape(len(kets), -1)
        if self._codes is None:
            columns = matmul(dagger(self._kets), kets)
        else:
            columns = np.empty((self.dim, kets.shape[1]), complex)
            product.unprepare(self._codes, kets, columns, threads)
        return columns.T.reshape(-1, self.dim, self.dim)

    def _misread(self, table: Array, transposed: bool) -> Array:
        if self._readout is None:
            return np.ascontiguousarray(table)
        high, low = (half.T if transposed else half for half in self._readout)
        return (high @ times(table.reshape(len(table), len(high), len(low)), low.T)).reshape(self.shape)

    def around(self, partners: Array, rough: bool = False) -> Tangent:
        return _Tangent(self, self.amplitudes(partners))

    def depolarised(self) -> Array:
        return self._misread(np.full(self.shape, 1 / self.dim), transposed=False)

    def frame(self, weights: Array | None) -> Array:
        shares = np.ones(self.shape[0]) if weights is None else weights.mean(axis=1)
        return matmul(self._kets.T * shares, self._kets.conj()) / (2 * self.dim**2)


class _Tangent(Tangent):
    def __init__(self, model: CountsSensor, amplitudes: Array) -> None:
        self._model, self._amplitudes = model, amplitudes

    def forward(self, step: Array) -> Array:
        return self._model.probabilities(self._amplitudes, self._model.amplitudes(step))

    def adjoint(self, weights: Array) -> Array:
        return self._model.pull_back(weights, self._amplitudes)
