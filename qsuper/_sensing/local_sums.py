"""Sums over the qubits of 2 x 2 matrices with an empty diagonal, a different one in each row."""

import numpy as np

from qsuper._ext import outcomes
from qsuper._support.arrays import Array
from qsuper._support.threads import threads_for


def _by_bit(rows: Array, qubit: int, qubits: int) -> Array:
    return rows.reshape(len(rows), -1, 2, 2 ** (qubits - 1 - qubit))


def flipped(rates: Array, table: Array) -> Array:
    """The change of probabilities (rows, N) when qubit q of row m flips away from bit b at rates[m, q, b]."""
    total, qubits = np.zeros_like(table), rates.shape[1]
    for qubit in np.flatnonzero(rates.any(axis=(0, 2))).tolist():
        source, target = _by_bit(table, qubit, qubits), _by_bit(total, qubit, qubits)
        flow = rates[:, qubit, 0, None, None] * source[:, :, 0] - rates[:, qubit, 1, None, None] * source[:, :, 1]
        target[:, :, 0] -= flow
        target[:, :, 1] += flow
    return total


def flip_slopes(weights: Array, table: Array) -> Array:
    """The adjoint of rates -> flipped(rates, table)."""
    slopes = np.empty((len(table), table.shape[1].bit_length() - 1, 2), table.dtype)
    weights, table = np.ascontiguousarray(weights, table.dtype), np.ascontiguousarray(table)
    outcomes.flip_slopes(weights, table, slopes, threads_for(16 * table.size * slopes.shape[1]))
    return slopes


def turned(turns: Array, kets: Array) -> Array:
    """The change of kets (rows, ..., N) when qubit q of row m is turned by [[0, e], [-conj(e), 0]], e = turns[m, q]."""
    total, qubits = np.zeros_like(kets), turns.shape[1]
    for qubit in np.flatnonzero(turns.any(axis=0)).tolist():
        source, target = _by_bit(kets, qubit, qubits), _by_bit(total, qubit, qubits)
        target[:, :, 0] += turns[:, qubit, None, None] * source[:, :, 1]
        target[:, :, 1] -= turns[:, qubit, None, None].conj() * source[:, :, 0]
    return total


def turn_slopes(pulled: Array, kets: Array) -> Array:
    """The adjoint of turns -> turned(turns, kets)."""
    qubits = kets.shape[-1].bit_length() - 1
    slopes = np.empty((len(kets), qubits), complex)
    for qubit in range(qubits):
        left, right = _by_bit(pulled, qubit, qubits), _by_bit(kets, qubit, qubits)
        slopes[:, qubit] = (left[:, :, 0] * right[:, :, 1].conj() - left[:, :, 1].conj() * right[:, :, 0]).sum((1, 2))
    return slopes


def by_kind(rows: Array, codes: Array, kinds: int) -> Array:
    """Sums over the rows, for each qubit and kind: the adjoint of apparatus.by_row."""
    flat = np.ascontiguousarray(rows, complex if rows.dtype.kind == "c" else float)
    qubits, width = codes.shape[1], flat.view(float).size // codes.size
    places = width * (codes + np.arange(0, kinds * qubits, kinds))[:, :, None] + np.arange(width)
    sums = np.bincount(places.ravel(), flat.view(float).ravel(), qubits * kinds * width)
    return sums.view(flat.dtype).reshape(qubits, kinds, *rows.shape[2:])
