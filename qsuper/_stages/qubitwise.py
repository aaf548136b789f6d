"""Stages that act on each qubit apart: preparation, measurement and misreading."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qsuper._designs.apparatus import by_row
from qsuper._ext import outcomes
from qsuper._measurement.circuits import as_reals
from qsuper._stages.blocks import Change
from qsuper._stages.chain import Stage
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
    """The adjoint of _forth. Sets of effects lie within each row, so that a row takes one product for all of them."""
    product = matrices.swapaxes(1, 2) @ w.reshape(len(w), -1, matrices.shape[1]).swapaxes(1, 2)
    return product.reshape(len(w), -1)


def _by_rows(w: Array, rows: int) -> Array:
    """Effects (sets, rows or 1, outputs) or (rows, outputs), as (rows, sets, outputs)."""
    sets = w.reshape(-1, *w.shape[-2:]).swapaxes(0, 1)
    return sets if len(sets) == rows else sets.repeat(rows, axis=0)


class OnEachQubit(Stage):
    """y = (T[0, c_0] x ... x T[n-1, c_n-1]) x, where `codes`, (rows, qubits), picks each row's kinds c."""

    def __init__(self, table: Table, codes: Array) -> None:
        self.names, self._table, self._codes = tuple(table.slopes), table, codes

    @cached_property
    def _matrices(self) -> Array:
        return self._by_qubit(self._table.values)

    def _by_qubit(self, table: Array) -> Array:
        return by_row(table, self._codes).swapaxes(0, 1)

    def apply(self, x: Array) -> Array:
        for matrices in self._matrices:
            x = _forth(x, matrices)
        return x

    def dual(self, w: Array) -> Array:
        pulled = _by_rows(w, rows := max(len(self._codes), w.shape[-2]))
        sets = pulled.shape[1]
        for matrices in self._matrices[::-1]:
            pulled = _back(pulled, matrices)
        return pulled if w.ndim == 2 else pulled.reshape(rows, -1, sets).transpose(2, 0, 1)

    def derivative(self, change: Change, x: Array) -> Array:
        moved = np.zeros_like(x)
        for matrices, moves in zip(self._matrices, self._by_qubit(self._table.moved(change)), strict=True):
            x, moved = _forth(x, matrices), _forth(moved, matrices) + _forth(x, moves)
        return moved

    def jacobian(self, w: Array, x: Array, kraus: Array) -> dict[str, Array]:
        (qubits, kinds, height, width), rows = self._table.values.shape, len(x)
        inputs, pulled = [x], _by_rows(w, rows)
        for matrices in self._matrices[:-1]:
            inputs.append(_forth(inputs[-1], matrices))
        sets = pulled.shape[1]
        in_entries = np.zeros((sets, rows, qubits, kinds, height, width))
        for done, qubit in enumerate(reversed(range(qubits))):
            effects = pulled.reshape(rows, width**done, sets, -1, height).transpose(0, 2, 4, 1, 3)
            outer = effects.reshape(rows, sets * height, -1) @ inputs[qubit].reshape(rows, width, -1).swapaxes(1, 2)
            in_entries[:, np.arange(rows), qubit, self._codes[:, qubit]] = outer.reshape(
                rows, sets, height, width
            ).swapaxes(0, 1)
            pulled = _back(pulled, self._matrices[qubit]) if qubit else pulled
        flat = in_entries.reshape(*w.shape[:-2], rows, -1)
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
