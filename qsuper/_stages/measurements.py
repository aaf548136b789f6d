"""Measurements that have no parameters."""

import math

import numpy as np
import scipy.sparse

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
        self.strings = strings
        self._dim = dim

    def apply(self, x: Array) -> Array:
        return np.take_along_axis(x, self.strings, axis=1)

    def dual(self, w: Array) -> Array:
        """Return the total weight on each Pauli string in each row, (..., rows, N^2)."""
        w = np.broadcast_to(w, np.broadcast_shapes(w.shape, self.strings.shape))
        leading = w.shape[:-1]
        rows = math.prod(leading)
        row_starts = self._dim**2 * np.arange(rows).reshape(*leading, 1)
        places = row_starts + self.strings
        totals = np.bincount(places.ravel(), w.ravel(), minlength=rows * self._dim**2)
        return totals.reshape(*leading, -1)


class _PickedRows(Stage):
    """y = x[picks], where every row of x is picked."""

    def __init__(self, picks: Array) -> None:
        self._picks = picks

    def apply(self, x: Array) -> Array:
        return x[self._picks]

    def dual(self, w: Array) -> Array:
        return scipy.sparse.csr_array((np.ones(len(w)), (self._picks, np.arange(len(w))))) @ w


class _PickedStrings(Stage):
    """y = x[picks, strings]. It is `_PickedRows` and then `PauliExpectations`, without the copies of the states."""

    def __init__(self, picks: Array, strings: Array, dim: int) -> None:
        self._places = dim**2 * picks[:, None] + strings
        self._shape = (int(picks.max()) + 1, dim**2)

    def apply(self, x: Array) -> Array:
        return x.take(self._places)

    def dual(self, w: Array) -> Array:
        return np.bincount(self._places.ravel(), w.ravel(), math.prod(self._shape)).reshape(self._shape)


def from_shared_states(measure: list[Stage], picks: Array, dim: int) -> list[Stage]:
    """Return the stages of a measurement whose rows share states: each picks a row of x."""
    if isinstance(measure[0], PauliExpectations):
        return [_PickedStrings(picks, measure[0].strings, dim), *measure[1:]]
    return [_PickedRows(picks), *measure]


class Bases(Stage):
    """y = diag(U^H x U), for each row's unitary U, (rows, N, N)."""

    def __init__(self, unitaries: Array) -> None:
        self._unitaries = unitaries

    def apply(self, x: Array) -> Array:
        return (self._unitaries.conj() * (matrices(x) @ self._unitaries)).sum(axis=1).real

    def dual(self, w: Array) -> Array:
        effects = (self._unitaries * w[..., None, :]) @ dagger(self._unitaries)  # U diag(w) U^H
        return vectors(effects) / w.shape[-1]
