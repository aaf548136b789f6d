"""Measurements that have no parameters."""

import math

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
    """y = x[strings], where `strings` numbers the Pauli measured in each column, (1, M), or in each row, (rows, 1)."""

    def __init__(self, strings: Array, dim: int) -> None:
        self._strings = strings
        self._dim = dim

    def apply(self, x: Array) -> Array:
        return np.take_along_axis(x, self._strings, axis=1)

    def dual(self, w: Array) -> Array:
        """Return the total weight on each Pauli string in each row, (..., rows, N^2)."""
        w = np.broadcast_to(w, np.broadcast_shapes(w.shape, self._strings.shape))
        leading = w.shape[:-1]
        rows = math.prod(leading)
        row_starts = self._dim**2 * np.arange(rows).reshape(*leading, 1)
        places = row_starts + self._strings
        totals = np.bincount(places.ravel(), w.ravel(), minlength=rows * self._dim**2)
        return totals.reshape(*leading, -1)


class Bases(Stage):
    """y = diag(U^H x U), for each row's unitary U, (rows, N, N)."""

    def __init__(self, unitaries: Array) -> None:
        self._unitaries = unitaries

    def apply(self, x: Array) -> Array:
        return (self._unitaries.conj() * (matrices(x) @ self._unitaries)).sum(axis=1).real

    def dual(self, w: Array) -> Array:
        effects = (self._unitaries * w[..., None, :]) @ dagger(self._unitaries)  # U diag(w) U^H
        return vectors(effects) / w.shape[-1]
