"""Stages that act on each qubit apart: preparation, measurement and misreading."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qsuper._designs.apparatus import by_row
from qsuper._ext import outcomes, qubitwise
from qsuper._measurement.circuits import as_reals
from qsuper._stages.blocks import Change
from qsuper._stages.chain import Stage
from qsuper._support.arrays import Array
from qsuper._support.cached import cached_property
from qsuper._support.linalg import times
from qsuper._support.threads import threads_for


class Table(NamedTuple):
    """A small matrix for each qubit and kind of setting, (qubits, kinds, a, b).

    `slopes` holds its derivatives in each block that it depends on, (parameters, qubits, kinds, a, b).
    """

    values: Array
    slopes: dict[str, Array] = {}

    def mapped(self, linear: Callable[[Array], Array]) -> "Table":
        """Return the table with a linear function applied to its values and to their slopes."""
        return Table(linear(self.values), {name: linear(slopes) for name, slopes in self.slopes.items()})

    def times(self, other: "Table") -> "Table":
        """Return the matrix product with another table, with its slopes by the product rule."""
        slopes = {name: own @ other.values for name, own in self.slopes.items()}
        for name, own in other.slopes.items():
            slopes[name] = slopes.get(name, 0) + self.values @ own
        return Table(self.values @ other.values, slopes)

    def moved(self, change: Change) -> Array:
        """Return the derivative of the values along a change of the blocks, (qubits, kinds, a, b)."""
        total = np.zeros(self.values.size)
        for name, slopes in self.slopes.items():
            if name in change:
                total += change[name] @ slopes.reshape(len(slopes), -1)
        return total.reshape(self.values.shape)


def _on_first_qubit(x: Array, matrices: Array) -> Array:
    """Return x with each row's matrix, (rows, a, b), applied to its first qubit, which then becomes the last."""
    split = x.reshape(*x.shape[:-1], matrices.shape[2], -1)
    product = split.swapaxes(-1, -2) @ matrices.swapaxes(1, 2)
    return product.reshape(*product.shape[:-2], -1)


def _on_first_qubit_adjoint(w: Array, matrices: Array) -> Array:
    """Return the adjoint of `_on_first_qubit` on effects w, as (rows, entries).

    The sets of effects lie within each row, so that a row takes one product for all of them.
    """
    product = matrices.swapaxes(1, 2) @ w.reshape(len(w), -1, matrices.shape[1]).swapaxes(1, 2)
    return product.reshape(len(w), -1)


def _by_rows(w: Array, rows: int) -> Array:
    """Return effects, given as (sets, rows or 1, outputs) or (rows, outputs), as (rows, sets, outputs)."""
    sets = w.reshape(-1, *w.shape[-2:]).swapaxes(0, 1)
    return sets if len(sets) == rows else sets.repeat(rows, axis=0)


class OnEachQubit(Stage):
    """y = (T[0, c_0] x ... x T[n-1, c_n-1]) x, where `codes`, (rows, qubits), picks each row's kinds c."""

    def __init__(self, table: Table, codes: Array) -> None:
        self.names = tuple(table.slopes)
        self._table = table
        self._codes = codes

    @cached_property
    def _matrices(self) -> Array:
        """The matrix that each qubit and row takes from the table, (qubits, rows, a, b)."""
        return by_row(self._table.values, self._codes).swapaxes(0, 1)

    @cached_property
    def _wide_codes(self) -> Array:
        return np.ascontiguousarray(self._codes, np.longlong)

    def _mixed(self, x: Array, table: Array) -> Array:
        """Return x, (rows, b^n), after a table of matrices, (qubits, kinds, a, b), has acted on its qubits."""
        qubits, _, height, _ = table.shape
        out = np.empty((len(x), height**qubits))
        threads = threads_for(64 * qubits * max(x.size, out.size))
        table = np.ascontiguousarray(table, float)
        qubitwise.apply(self._wide_codes, table, np.ascontiguousarray(x, float), out, threads)
        return out

    def apply(self, x: Array) -> Array:
        return self._mixed(x, self._table.values)

    def dual(self, w: Array) -> Array:
        """Return the effects on x, (..., rows, inputs), by pulling w back through one qubit at a time."""
        if w.ndim == 2:
            return self._mixed(w, self._table.values.swapaxes(2, 3))
        rows = max(len(self._codes), w.shape[-2])
        pulled = _by_rows(w, rows)
        for matrices in self._matrices[::-1]:
            pulled = _on_first_qubit_adjoint(pulled, matrices)
        return pulled.reshape(rows, -1, len(w)).transpose(2, 0, 1)

    def derivative(self, change: Change, x: Array) -> Array:
        """Return how y moves, (rows, outputs), by one pass for each qubit whose matrix moves."""
        moves = self._table.moved(change)
        qubits, _, height, _ = moves.shape
        total = np.zeros((len(x), height**qubits), x.dtype)
        for qubit in np.flatnonzero(moves.any(axis=(1, 2, 3))):
            table = self._table.values.copy()
            table[qubit] = moves[qubit]
            total += self._mixed(x, table)
        return total

    def jacobian(self, w: Array, x: Array, kraus: Array) -> dict[str, Array]:
        """Return the slopes of w . y in each block, (sets, rows, parameters), by the chain rule through the table."""
        in_entries = self._slopes_in_entries(w, x).reshape(*w.shape[:-2], len(x), -1)
        jacobian = {}
        for name, slopes in self._table.slopes.items():
            jacobian[name] = times(in_entries, slopes.reshape(len(slopes), -1).T)
        return jacobian

    def _slopes_in_entries(self, w: Array, x: Array) -> Array:
        """Return the slopes of w . y in the entries of the table, (sets, rows, qubits, kinds, a, b)."""
        qubits, kinds, height, width = self._table.values.shape
        rows = len(x)

        # Forwards: the state that meets each qubit's matrix.
        inputs = [x]
        for matrices in self._matrices[:-1]:
            inputs.append(_on_first_qubit(inputs[-1], matrices))

        # Backwards: the effects just after that matrix, contracted with the state over all the other qubits.
        pulled = _by_rows(w, rows)
        sets = pulled.shape[1]
        slopes = np.zeros((sets, rows, qubits, kinds, height, width))
        for done, qubit in enumerate(reversed(range(qubits))):
            effects = pulled.reshape(rows, width**done, sets, -1, height).transpose(0, 2, 4, 1, 3)
            states = inputs[qubit].reshape(rows, width, -1).swapaxes(1, 2)
            outer = (effects.reshape(rows, sets * height, -1) @ states).reshape(rows, sets, height, width)
            slopes[:, np.arange(rows), qubit, self._codes[:, qubit]] = outer.swapaxes(0, 1)
            if qubit > 0:
                pulled = _on_first_qubit_adjoint(pulled, self._matrices[qubit])
        return slopes


class Misreading(OnEachQubit):
    """`OnEachQubit` in SIMD, for invertible 2 x 2 matrices whose column sums do not depend on the parameters.

    Any change of such a matrix makes the bit that was read flip away from 0 or from 1 at some rate.
    """

    def _mixed(self, x: Array, table: Array) -> Array:
        """Return the rows after each qubit's matrix from this table has acted on them."""
        out = np.empty(x.shape, x.dtype)
        threads = threads_for(16 * x.size * len(table))
        outcomes.apply_mixers(self._codes, as_reals(table, x.dtype), np.ascontiguousarray(x), out, threads)
        return out

    def adjoint(self, w: Array, x: Array) -> dict[str, Array]:
        """Return the gradient of sum(w * y) in each block, through the rates at which the bits flip."""
        qubits, kinds = self._table.values.shape[:2]

        # The slope of each row in the rate at which each qubit flips away from 0 and from 1.
        row_slopes = np.empty((len(x), qubits, 2), x.dtype)
        threads = threads_for(16 * x.size * qubits)
        outcomes.flip_slopes(np.ascontiguousarray(w, x.dtype), self.apply(x), row_slopes, threads)

        # Rows with the same kind of setting on a qubit share its two rates.
        matrix_numbers = self._codes + kinds * np.arange(qubits)
        places = 2 * matrix_numbers[:, :, None] + np.arange(2)
        rate_slopes = np.bincount(places.ravel(), row_slopes.ravel(), minlength=2 * qubits * kinds)

        # A change dT of a matrix T has the generator dT T^-1, whose off-diagonal entries are those rates.
        inverses = np.linalg.inv(self._table.values)
        gradient = {}
        for name, slopes in self._table.slopes.items():
            rates = (slopes @ inverses)[..., [1, 0], [0, 1]]
            gradient[name] = rates.reshape(len(rates), -1) @ rate_slopes
        return gradient
