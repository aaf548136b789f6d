"""Measurements that have no parameters."""

import numpy as np

from qsuper._maps.hermitian_basis import matrices, vectors
from qsuper._stages.chain import Stage
from qsuper._support.arrays import Array, dagger
from qsuper._support.linalg import times


class Effects(Stage):
    """y = E x, with effects E that all rows share, (outputs, inputs), or that each has, (rows, outputs, inputs)."""

    def __init__(self, effects: Array) -> None:
        self._effects = effects

    def apply(self, x: Array) -> Array:
        if self._effects.ndim == 2:
            return times(x, self._effects.T.astype(x.dtype, copy=False))
        return (self._effects @ x[:, :, None])[:, :, 0]

    def dual(self, w: Array) -> Array:
        if self._effects.ndim == 2:
            return times(w, self._effects.astype(w.dtype, copy=False))
        return (w[..., None, :] @ self._effects)[..., 0, :]


class PauliExpectations(Stage):
    """y = x[strings], for the number of the observable in each column, (1, M), or in each row, (rows, 1)."""

    def __init__(self, strings: Array, dim: int) -> None:
        self._strings, self._dim = strings, dim

    def apply(self, x: Array) -> Array:
        return np.take_along_axis(x, self._strings, axis=1)

    def dual(self, w: Array) -> Array:
        w = np.broadcast_to(w, np.broadcast_shapes(w.shape, self._strings.shape))
        places = self._dim**2 * np.arange(w[..., 0].size).reshape(*w.shape[:-1], 1) + self._strings
        return np.bincount(places.ravel(), w.ravel(), w[..., 0].size * self._dim**2).reshape(*w.shape[:-1], -1)


class Bases(Stage):
    """y = diag(U^H x U), for each row's unitary U, (rows, N, N)."""

    def __init__(self, unitaries: Array) -> None:
        self._unitaries = unitaries

    def apply(self, x: Array) -> Array:
        return (self._unitaries.conj() * (matrices(x) @ self._unitaries)).sum(axis=1).real

    def dual(self, w: Array) -> Array:
        return vectors(self._unitaries * w[..., None, :] @ dagger(self._unitaries)) / w.shape[-1]
