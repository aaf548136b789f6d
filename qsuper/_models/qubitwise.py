"""Stages that act on each qubit apart: preparation, measurement and misreading."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qsuper._designs.apparatus import by_row
from qsuper._ext import outcomes
from qsuper._measurement.circuits import as_reals
from qsuper._models.chain import Stage
from qsuper._models.parameters import Change
from qsuper._support.arrays import Array
from qsuper._support.linalg import times
from qsuper._support.threads import threads_for


class Table(NamedTuple):
    """A small matrix for each qubit and kind of setting, (qubits, kinds, a, b).

    `slopes` holds its derivatives in each block that it depends on, (parameters, qubits, kinds, a, b).
    """

    values: Array
    slopes: dict[str, Array] = {}

    def mapped(self, linear: Callable[[Array], Array]) -> "Table":
        return Table(linear(self.values), {name: linear(slopes) for name, slopes in self.slopes.items()})

    def times(self, other: "Table") -> "Table":
        """The matrix product, and the product rule."""
        slopes = {name: own @ other.values for name, own in self.slopes.items()}
        for name, own in other.slopes.items():
            slopes[name] = slopes.get(name, 0) + self.values @ own
        return Table(self.values @ other.values, slopes)

    def moved(self, change: Change) -> Array:
        return np.sum([np.tensordot(change[name], self.slopes[name], 1) for name in change if name in self.slopes], 0)


def _forth(x: Array, matrices: Array) -> Array:
    """Each row's matrix on the first qubit of x, which then becomes the last."""
    split = x.reshape(*x.shape[:-1], matrices.shape[2], -1)
    product = split.swapaxes(-1, -2) @ matrices.swapaxes(1, 2)
    return product.reshape(*product.shape[:-2], -1)


def _back(w: Array, matrices: Array) -> Array:
    """The adjoint of _forth."""
    product = matrices.swapaxes(1, 2) @ w.reshape(*w.shape[:-1], -1, matrices.shape[1]).swapaxes(-1, -2)
    return product.reshape(*product.shape[:-2], -1)


class OnEachQubit(Stage):
    """y = (T[0, c_0] x ... x T[n-1, c_n-1]) x, where `codes`, (rows, qubits), picks each row's kinds c."""

    def __init__(self, table: Table, codes: Array) -> None:
        self.names, self._table, self._codes = tuple(table.slopes), table, codes

    def _matrices(self, table: Array) -> Array:
        return by_row(table, self._codes).swapaxes(0, 1)

    def apply(self, x: Array) -> Array:
        for matrices in self._matrices(self._table.values):
            x = _forth(x, matrices)
        return x

    def dual(self, w: Array) -> Array:
        for matrices in self._matrices(self._table.values)[::-1]:
            w = _back(w, matrices)
        return w

    def derivative(self, change: Change, x: Array) -> Array:
        moved = np.zeros_like(x)
        for matrices, moves in zip(*map(self._matrices, (self._table.values, self._table.moved(change))), strict=True):
            x, moved = _forth(x, matrices), _forth(moved, matrices) + _forth(x, moves)
        return moved

    def jacobian(self, w: Array, x: Array, kraus: Array) -> dict[str, Array]:
        (qubits, kinds, height, width), matrices = self._table.values.shape, self._matrices(self._table.values)
        inputs, rows = [x], np.arange(len(x))
        for one in matrices[:-1]:
            inputs.append(_forth(inputs[-1], one))
        in_entries = np.zeros((*w.shape[:-2], len(x), qubits, kinds, height, width))
        for qubit in reversed(range(qubits)):
            outer = inputs[qubit].reshape(len(x), width, -1) @ w.reshape(*w.shape[:-1], -1, height)
            in_entries[..., rows, qubit, self._codes[:, qubit], :, :] = outer.swapaxes(-1, -2)
            w = _back(w, matrices[qubit]) if qubit else w
        flat = in_entries.reshape(*in_entries.shape[:-4], -1)
        return {name: times(flat, slopes.reshape(len(slopes), -1).T) for name, slopes in self._table.slopes.items()}


class Misreading(OnEachQubit):
    """The same on the kernels, for invertible 2 x 2 matrices whose column sums do not depend on the parameters.

    Any change of such a matrix makes the bit that was read flip away from 0 or from 1 at some rate.
    """

    def _mixed(self, x: Array, mixers: Array) -> Array:
        out, threads = np.empty(x.shape, x.dtype), threads_for(16 * x.size * len(mixers))
        outcomes.apply_mixers(self._codes, as_reals(mixers, x.dtype), np.ascontiguousarray(x), out, threads)
        return out

    def apply(self, x: Array) -> Array:
        return self._mixed(x, self._table.values)

    def dual(self, w: Array) -> Array:
        return super().dual(w) if w.ndim > 2 else self._mixed(w, self._table.values.swapaxes(2, 3))

    def derivative(self, change: Change, x: Array) -> Array:
        moves, total = self._table.moved(change), np.zeros_like(x)
        for qubit in np.flatnonzero(moves.any(axis=(1, 2, 3))):
            mixers = self._table.values.copy()
            mixers[qubit] = moves[qubit]
            total += self._mixed(x, mixers)
        return total

    def adjoint(self, w: Array, x: Array) -> dict[str, Array]:
        qubits, kinds = self._table.values.shape[:2]
        flows, threads = np.empty((len(x), qubits, 2), x.dtype), threads_for(16 * x.size * qubits)
        outcomes.flip_slopes(np.ascontiguousarray(w, x.dtype), self.apply(x), flows, threads)
        places = 2 * (self._codes + kinds * np.arange(qubits))[:, :, None] + np.arange(2)
        sums = np.bincount(places.ravel(), flows.ravel(), 2 * qubits * kinds)
        generators = self._table.mapped(lambda slopes: slopes @ np.linalg.inv(self._table.values)).slopes
        return {name: part[..., [1, 0], [0, 1]].reshape(len(part), -1) @ sums for name, part in generators.items()}
