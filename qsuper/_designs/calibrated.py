"""What a fit learnt about the apparatus."""

from typing import NamedTuple

import numpy as np

from qsuper._designs.apparatus import directions
from qsuper._designs.counts import CountsDesign, design_from_sides, measurement_side, preparation_side
from qsuper._designs.settings import Side
from qsuper._support.arrays import Array

_NO_TILTS = np.empty((2, 0, 0, 3))
_VISIBLE = 1e-5


class Calibrated(NamedTuple):
    readout: Array
    states: Array = _NO_TILTS
    """(2, qubits, kinds, 3): the Bloch vectors that were meant, and the ones that were found, which may be shorter."""
    axes: Array = _NO_TILTS

    def physical(self) -> "Calibrated":
        """Return the nearest bench that can exist. The estimate for a stuck qubit may lie just outside."""
        readout = self.readout
        if readout.min() < 0:
            detected = readout.sum(axis=-2, keepdims=True)
            readout = np.maximum(readout, 0)
            readout *= detected / readout.sum(axis=-2, keepdims=True)
        return Calibrated(readout, _within_sphere(self.states), _within_sphere(self.axes))

    def applied(self, design: CountsDesign) -> CountsDesign:
        """Return the design with this bench in place of the one that it states."""
        readout, states, axes = self.physical()
        prepared = _corrected(preparation_side(design), states)
        measured = _corrected(measurement_side(design), axes)
        return design_from_sides(prepared, measured, readout, design.repeats)

    @property
    def largest_tilt(self) -> float:
        """Of any state or axis, in radians."""
        return max(_angles(*tables).max(initial=0) for tables in (self.states, self.axes))

    def __str__(self) -> str:
        detected = self.readout.sum(axis=-2)
        remarks: list[list[str]] = [[] for _ in range(max(self.axes.shape[1], len(detected) * (detected.ndim - 1)))]
        for qubit, matrix in enumerate(self.readout if detected.ndim == 2 else ()):
            remarks[qubit].append(f"P(1|0) {matrix[1, 0]:.2g}, P(0|1) {matrix[0, 1]:.2g}")
        for name, (meant, found) in (("states", self.states), ("axes", self.axes)):
            for qubit in range(len(found) if found.size else 0):
                if (flips := (1 - np.linalg.norm(found[qubit], axis=1).min()) / 2) > _VISIBLE:
                    remarks[qubit].append(f"{name} flipped up to {flips:.2g}")
                if (angle := _angles(meant[qubit], found[qubit]).max()) > _VISIBLE:
                    remarks[qubit].append(f"{name} off by up to {angle:.2g} rad")
        lines = [f"qubit {qubit}: {', '.join(said)}" for qubit, said in enumerate(remarks) if said]
        if detected.ndim == 1:
            lines.append(
                f"outcomes are misread with chances up to {1 - (self.readout.diagonal() / detected).min():.2g}"
            )
        if detected.min() < 1 - _VISIBLE:
            lines.append(f"the detectors lose up to {1 - detected.min():.2g} of the shots")
        return "\n".join(lines)


def _within_sphere(vectors: Array) -> Array:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1)


def _angles(meant: Array, found: Array) -> Array:
    return 2 * np.arcsin(np.minimum(np.linalg.norm(directions(meant) - directions(found), axis=-1) / 2, 1))


def places_in(table: Array, known: Array) -> Array:
    """For each qubit's vectors in a table, their place among its known ones, or -1."""
    same = abs(table[:, :, None] - known[:, None]).max(axis=-1) <= 1e-9
    return np.where(same.any(axis=2), same.argmax(axis=2), -1) if known.shape[1] else np.full(table.shape[:2], -1)


def _corrected(side: Side, tilts: Array) -> Side:
    """States and axes that the fit never met stay as they are."""
    if side.table is None or np.allclose(tilts[0], tilts[1], rtol=0, atol=1e-12):
        return side
    places = places_in(side.table, tilts[0])[:, :, None]
    return side._replace(
        given=None, table=np.where(places >= 0, np.take_along_axis(tilts[1], places, axis=1), side.table)
    )
