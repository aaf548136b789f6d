"""Readout errors on top of any response of probabilities."""

from functools import cached_property
from typing import Any

import numpy as np

from qsuper._sensing import local_sums
from qsuper._sensing.model import NOTHING, Change, Derivative, Response
from qsuper._support.arrays import Array, products
from qsuper._support.linalg import times

_FEW_QUBITS = 4  # up to here one joint matrix is quicker than two halves


def misread(table: Array, readout: Array) -> Array:
    """Probabilities (rows, outcomes) after one joint matrix, or after a matrix for each qubit."""
    if readout.ndim == 2:
        return table @ readout.T.astype(table.dtype)
    if len(readout) <= _FEW_QUBITS:
        return table @ products(readout[None])[0].T
    high, low = (products(half[None])[0] for half in np.split(readout, [len(readout) // 2]))
    return (high @ times(np.asarray(table, float).reshape(len(table), len(high), len(low)), low.T)).reshape(table.shape)


def flip_rates(readout: Array, angles: Array) -> Array:
    """[q, k, b]: the rate at which a change of angle k makes the bit that qubit q read flip away from b."""
    up, down = readout[:, 1, 0], readout[:, 0, 1]
    rates = np.stack([1 - down, down, up, 1 - up], axis=-1).reshape(-1, 2, 2) / (1 - up - down)[:, None, None]
    return np.sin(2 * angles)[:, :, None] * rates


class Misread(Response):
    """`angles` are the parameters that gave the matrices, if those are fitted."""

    def __init__(self, ideal: Response, readout: Array, angles: Array) -> None:
        self.ideal, self.readout = ideal, readout
        self.rates = flip_rates(readout, angles.reshape(-1, 2)) if angles.size else None

    @cached_property
    def values(self) -> Array:
        return misread(self.ideal.values, self.readout)

    @property
    def contrasts(self) -> Array:
        return self.ideal.contrasts

    @property
    def sampled_rows(self) -> Any:
        return self.ideal.sampled_rows

    def flipped(self, angles: Array, rows: Array | slice) -> Array:
        assert self.rates is not None
        table, rates = self.values[rows], np.einsum("qk,qkb->qb", angles.reshape(-1, 2), self.rates)
        return local_sums.flipped(np.broadcast_to(rates, (len(table), *rates.shape)), table)

    def side_values(self, change: Change, rows: Array | slice) -> Array:
        if change.apparatus.any():
            return self.flipped(change.apparatus, rows)
        return misread(self.ideal.side_values(change, rows), self.readout)

    def derivative(self, partners: Array, rough: bool) -> Derivative:
        return _Derivative(self, self.ideal.derivative(partners, rough))


class _Derivative(Derivative):
    def __init__(self, response: Misread, ideal: Derivative) -> None:
        self._response, self._ideal = response, ideal

    def forward(self, change: Change) -> Array:
        values = misread(self._ideal.forward(change._replace(apparatus=NOTHING)), self._response.readout)
        return values + self._response.flipped(change.apparatus, slice(None)) if change.apparatus.any() else values

    def adjoint(self, weights: Array, sides: bool = True) -> Change:
        response = self._response
        gradient = self._ideal.adjoint(misread(weights, response.readout.swapaxes(-1, -2)), sides)
        if not sides or response.rates is None:
            return gradient
        slopes = local_sums.flip_slopes(weights, response.values).sum(axis=0)
        return gradient._replace(apparatus=np.einsum("qkb,qb->qk", response.rates, slopes).ravel())
