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
    """The readout matrices, prepared states and measured axes that a fit found."""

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
        """The largest angle, in radians, between a state or axis that was meant and the one that was found."""
        return max(_angles(*tables).max(initial=0) for tables in (self.states, self.axes))

    def __str__(self) -> str:
        """Return a line for each qubit that has something to report, then those on a joint readout and on loss."""
        lines = [f"qubit {qubit}: {', '.join(remarks)}" for qubit, remarks in enumerate(self._remarks()) if remarks]
        detected = self.readout.sum(axis=-2)
        if self.readout.ndim == 2:
            misread = 1 - (self.readout.diagonal() / detected).min()
            lines.append(f"outcomes are misread with chances up to {misread:.2g}")
        if detected.min() < 1 - _VISIBLE:
            lines.append(f"the detectors lose up to {1 - detected.min():.2g} of the shots")
        return "\n".join(lines)

    def _remarks(self) -> list[list[str]]:
        """Return, for each qubit, the phrases that describe its readout, states and axes."""
        local_readout = self.readout if self.readout.ndim == 3 else ()
        qubits = max(self.axes.shape[1], len(local_readout))
        remarks: list[list[str]] = [[] for _ in range(qubits)]
        for qubit, matrix in enumerate(local_readout):
            remarks[qubit].append(f"P(1|0) {matrix[1, 0]:.2g}, P(0|1) {matrix[0, 1]:.2g}")
        for name, (meant, found) in (("states", self.states), ("axes", self.axes)):
            if not found.size:
                continue
            for qubit in range(len(found)):
                flips = (1 - np.linalg.norm(found[qubit], axis=1).min()) / 2
                if flips > _VISIBLE:
                    remarks[qubit].append(f"{name} flipped up to {flips:.2g}")
                angle = _angles(meant[qubit], found[qubit]).max()
                if angle > _VISIBLE:
                    remarks[qubit].append(f"{name} off by up to {angle:.2g} rad")
        return remarks


def _within_sphere(vectors: Array) -> Array:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1)


def _angles(meant: Array, found: Array) -> Array:
    """Return the angle between each pair of Bloch vectors, in radians."""
    chords = np.linalg.norm(directions(meant) - directions(found), axis=-1)
    return 2 * np.arcsin(np.minimum(chords / 2, 1))


def places_in(table: Array, known: Array) -> Array:
    """Return the place of each vector of a table among that qubit's known ones, (qubits, kinds); -1 if it is new."""
    same = abs(table[:, :, None] - known[:, None]).max(axis=-1) <= 1e-9
    if not known.shape[1]:
        return np.full(table.shape[:2], -1)
    return np.where(same.any(axis=2), same.argmax(axis=2), -1)


def _corrected(side: Side, tilts: Array) -> Side:
    """Return the side with the Bloch vectors that were found. Those that the fit never met stay as they are."""
    meant, found = tilts
    if side.table is None or np.allclose(meant, found, rtol=0, atol=1e-12):
        return side
    places = places_in(side.table, meant)[:, :, None]
    table = np.where(places >= 0, np.take_along_axis(found, places, axis=1), side.table)
    return side._replace(given=None, table=table)
