"""Pauli observables, from their bit masks."""

from functools import cached_property

import numpy as np

from qsuper._ext import pauli, walsh
from qsuper._support.arrays import Array
from qsuper._support.linalg import matmul
from qsuper._support.threads import threads_for


class PauliObservables:
    def __init__(self, x: Array, z: Array, dim: int) -> None:
        self.dim, self.count, self.gain = dim, len(x), len(x) / dim
        self.means = 1.0 * ((x | z) == 0)
        self._order = np.argsort(x, kind="stable")
        self._x, self._z = x[self._order], z[self._order]

    def _threads(self, kets: Array) -> int:
        return threads_for(8 * kets.size * min(self.dim, self.count))

    def expect(self, left: Array, right: Array, rough: bool = False) -> Array:
        out = np.empty((len(left), self.count))
        pauli.expect(self._x, self._z, self._order, left, right, out, self._threads(left))
        return out

    def weigh(self, weights: Array, kets: Array, rough: bool = False) -> Array:
        out = np.empty(kets.shape, complex)
        pauli.weigh(self._x, self._z, self._order, np.ascontiguousarray(weights), kets, out, self._threads(kets))
        return out

    def traces(self, matrices: Array) -> Array:
        ordered, out = np.empty((2, len(matrices), self.count))
        walsh.traces(self._x, self._z, np.ascontiguousarray(matrices), ordered, threads_for(16 * matrices.size))
        out[:, self._order] = ordered
        return out

    def combine(self, weights: Array, rough: bool = False) -> Array:
        out = np.empty((len(weights), self.dim, self.dim), complex)
        ordered = np.ascontiguousarray(weights[:, self._order], complex)
        walsh.combine(self._x, self._z, ordered, out, threads_for(16 * out.size))
        return out

    def around(self, fixed: Array) -> "_Stacked":
        return _Stacked(self, fixed)

    @cached_property
    def spectrum(self) -> Array:
        """The eigenvalues of X -> sum_m P_m X P_m, laid out for the twirl kernel."""
        table = np.bincount(self._x * self.dim + self._z, minlength=self.dim**2).reshape(self.dim, -1) / self.dim
        walsh.hadamard(table, 1)
        table = np.ascontiguousarray(table.T)
        walsh.hadamard(table, 1)
        return table


class _Stacked:
    """Each complex block value is two real expectations."""

    def __init__(self, observables: PauliObservables, fixed: Array) -> None:
        self._observables, self._fixed = observables, fixed

    def forward(self, free: Array) -> Array:
        parts = np.concatenate([free, 1j * free])
        values = np.empty((len(self._fixed), len(free), self._observables.count), complex)
        for row, fixed in zip(values, self._fixed, strict=True):
            both = self._observables.expect(parts, np.repeat(fixed[None], len(parts), axis=0))
            row.real, row.imag = both[: len(free)], both[len(free) :]
        return values

    def _weigh(self, weights: Array, kets: Array) -> Array:
        """sum_m weights[k, l, m] P_m kets[k, l], for kets that broadcast to that shape."""
        count, pairs = self._observables.count, np.empty((2, *weights.shape[:2], *kets.shape[2:]), complex)
        pairs[0], pairs[1] = kets, 1j * kets
        parts = np.array([weights.real, weights.imag]).reshape(-1, count)
        images = self._observables.weigh(parts, pairs.reshape(-1, *kets.shape[2:])).reshape(pairs.shape)
        return images[0] + images[1]

    def adjoint(self, weights: Array) -> Array:
        return self._weigh(weights, self._fixed[:, None]).sum(axis=0)

    def pull_back(self, weights: Array, free: Array) -> Array:
        return self._weigh(weights, free[None]).sum(axis=1)

    def normal(self) -> Array:
        rows = self._fixed.reshape(len(self._fixed), -1)
        matrix = matmul(rows.conj().T, rows)
        walsh.twirl(self._observables.spectrum, matrix, threads_for(16 * matrix.size))
        return matrix
