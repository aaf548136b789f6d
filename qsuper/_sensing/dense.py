"""Dense observables. They are packed as the real matrices Re O + Im O, which halves the work."""

from functools import cached_property

import numpy as np

from qsuper._ext import dense
from qsuper._support.arrays import Array
from qsuper._support.linalg import gram, matmul
from qsuper._support.threads import threads_for
from qsuper._values.hermitians import HermitianMatrices


class DenseObservables:
    def __init__(self, matrices: HermitianMatrices) -> None:
        self.count, self.dim, _ = matrices.packed.shape
        self.gain = float(matrices.squared_norms.sum()) / self.dim**2
        self.matrices, self.means = matrices.given, matrices.means
        self._packed = matrices.packed.reshape(self.count, -1)

    @cached_property
    def _single(self) -> Array:
        """The packed observables in single precision, scaled to keep within its range."""
        return np.multiply(self._packed, self.gain**-0.5, out=np.empty(self._packed.shape, np.float32))

    def _sums(self, weights: Array, rough: bool) -> tuple[Array, float]:
        """Packed sums of the observables with real weights, and the factor that they still lack."""
        scale = float(abs(weights).max()) or 1.0 if rough else 1.0
        sums = matmul((weights / scale).astype(np.float32), self._single) if rough else matmul(weights, self._packed)
        return sums.reshape(-1, self.dim, self.dim), scale * self.gain**0.5 if rough else 1.0

    def expect(self, left: Array, right: Array, rough: bool = False) -> Array:
        scales = [float(abs(side.real).max() + abs(side.imag).max()) or 1.0 for side in (left, right)]
        left, right = left / scales[0], right / scales[1]
        turned = (1 - 1j) * np.concatenate([right, left], axis=1)
        others = np.concatenate([left, right], axis=1)
        precision = np.float32 if rough else float
        states = matmul(_split(turned, precision).swapaxes(1, 2), _split(others, precision)).reshape(len(left), -1)
        values = matmul(states, (self._single if rough else self._packed).T)
        return np.multiply(values, scales[0] * scales[1] / 2 * (self.gain**0.5 if rough else 1.0), dtype=float)

    def weigh(self, weights: Array, kets: Array, rough: bool = False) -> Array:
        sums, scale = self._sums(weights, rough)
        size = float(abs(kets.real).max() + abs(kets.imag).max()) or 1.0
        parts = _split(kets / size, sums.dtype.type)
        direct, transposed = _join(matmul(parts, sums.swapaxes(1, 2))), _join(matmul(parts, sums))
        return (1 + 1j) * scale * size / 2 * (direct - 1j * transposed)

    def traces(self, matrices: Array) -> Array:
        return matmul((matrices.real + matrices.imag).reshape(len(matrices), -1), self._packed.T)

    def combine(self, weights: Array, rough: bool = False) -> Array:
        sums, scale = self._sums(np.concatenate([weights.real, weights.imag]), rough)
        packed = _join(sums.reshape(1, 2, -1)).reshape(-1, self.dim, self.dim)
        return (1 + 1j) * scale / 2 * (packed - 1j * packed.swapaxes(1, 2))

    def around(self, fixed: Array) -> "_Stacked":
        return _Stacked(self, fixed)


def _split(kets: Array, precision: type) -> Array:
    return np.concatenate([kets.real, kets.imag], axis=1, dtype=precision)


def _join(parts: Array) -> Array:
    half = parts.shape[1] // 2
    joined = np.empty((len(parts), half, parts.shape[2]), complex)
    joined.real, joined.imag = parts[:, :half], parts[:, half:]
    return joined


class _Stacked:
    """Keeps the images O_m fixed[k], as rows in the order (m, k)."""

    def __init__(self, observables: DenseObservables, fixed: Array) -> None:
        self._matrices, self._shape = observables.matrices, fixed.shape
        images = np.empty((observables.count, fixed.size // observables.dim, observables.dim), complex)
        self._threads = threads_for(8 * images.size * observables.dim)
        dense.apply(self._matrices, np.ascontiguousarray(fixed).reshape(images.shape[1:]), images, self._threads)
        self._rows = images.reshape(observables.count * len(fixed), -1)

    def forward(self, free: Array) -> Array:
        values = matmul(free.conj().reshape(len(free), -1), self._rows.T)
        return values.reshape(len(free), -1, self._shape[0]).transpose(2, 0, 1)

    def adjoint(self, weights: Array) -> Array:
        return matmul(weights.transpose(1, 2, 0).reshape(-1, len(self._rows)), self._rows).reshape(-1, *self._shape[1:])

    def pull_back(self, weights: Array, free: Array) -> Array:
        mixed = matmul(weights.transpose(2, 0, 1).reshape(len(self._rows), -1), free.reshape(len(free), -1))
        mixed = mixed.reshape(len(self._matrices), -1, self._shape[2])
        out = np.empty(mixed.shape[1:], complex)
        dense.contract(self._matrices, mixed, out, self._threads)
        return out.reshape(self._shape)

    def normal(self) -> Array:
        return gram(self._rows)
