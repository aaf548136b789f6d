"""What a fit learnt about the apparatus."""

from typing import NamedTuple

import numpy as np

from qsuper._designs.counts import CountsDesign
from qsuper._designs.settings import Side
from qsuper._support.arrays import Array

_NO_TILTS = np.empty((2, 0, 0, 3))


class Calibrated(NamedTuple):
    readout: Array
    states: Array = _NO_TILTS
    """(2, qubits, kinds, 3): the Bloch vectors that were meant, and the ones that were found."""
    axes: Array = _NO_TILTS

    def applied(self, design: CountsDesign) -> CountsDesign:
        sides = _corrected(design._prepared, self.states), _corrected(design._measured, self.axes)
        return CountsDesign._of_sides(*sides, self.readout)

    def __str__(self) -> str:
        if self.readout.ndim == 2:
            return f"outcomes are misread with chances up to {1 - self.readout.diagonal().min():.2g}"
        lines = [
            f"qubit {qubit}: P(1|0) {matrix[1, 0]:.2g}, P(0|1) {matrix[0, 1]:.2g}"
            for qubit, matrix in enumerate(self.readout)
        ]
        for name, (meant, found) in (("states", self.states), ("axes", self.axes)):
            if meant.size == 0:
                continue
            cosines = np.clip((meant * found).sum(axis=-1), -1, 1)
            for qubit, angles in enumerate(np.arccos(cosines)):
                lines[qubit] += f", {name} off by up to {angles.max():.2g} rad"
        return "\n".join(lines)


def places_in(table: Array, known: Array) -> Array:
    """For each qubit's vectors in a table, their place among its known ones, or -1."""
    same = abs(table[:, :, None] - known[:, None]).max(axis=-1) <= 1e-9
    return np.where(same.any(axis=2), same.argmax(axis=2), -1) if known.shape[1] else np.full(table.shape[:2], -1)


def _corrected(side: Side, tilts: Array) -> Side:
    """States and axes that the fit never met stay as they are."""
    if side.table is None or tilts.size == 0:
        return side
    places = places_in(side.table, tilts[0])[:, :, None]
    return side._replace(
        given=None, table=np.where(places >= 0, np.take_along_axis(tilts[1], places, axis=1), side.table)
    )
