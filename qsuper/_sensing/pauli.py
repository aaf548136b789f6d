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

    def _pairs(self, factor: Array, shape: tuple[int, ...]) -> Array:
        return np.broadcast_to(factor, (2, *shape, *factor.shape[-2:])).reshape(-1, *factor.shape[-2:])

    def forward(self, free: Array) -> Array:
        shape = (len(self._fixed), len(free))
        left = self._pairs(np.array([free, 1j * free])[:, None], shape)
        parts = self._observables.expect(left, self._pairs(self._fixed[:, None], shape)).reshape(2, *shape, -1)
        return parts[0] + 1j * parts[1]

    def _weigh(self, weights: Array, factor: Array, summed: int) -> Array:
        parts = np.array([weights.real, weights.imag]).reshape(-1, weights.shape[-1])
        images = self._observables.weigh(parts, self._pairs(factor, weights.shape[:2]))
        real, imaginary = images.reshape(2, *weights.shape[:2], *factor.shape[-2:]).sum(axis=1 + summed)
        return real + 1j * imaginary

    def adjoint(self, weights: Array) -> Array:
        return self._weigh(weights, self._fixed[:, None], summed=0)

    def pull_back(self, weights: Array, free: Array) -> Array:
        return self._weigh(weights, free, summed=1)

    def normal(self) -> Array:
        rows = self._fixed.reshape(len(self._fixed), -1)
        matrix = matmul(rows.conj().T, rows)
        walsh.twirl(self._observables.spectrum, matrix, threads_for(16 * matrix.size))
        return matrix
