"""The probabilities of outcomes: on the compiled kernels for kets in product bases, and else state by state."""

from functools import cached_property
from itertools import combinations

import numpy as np

from qsuper._designs import apparatus
from qsuper._designs.counts import CountsDesign
from qsuper._sensing.circuits import Circuits
from qsuper._sensing.misreading import Misread, misread
from qsuper._sensing.model import NOTHING, Point, Response
from qsuper._sensing.product_response import ProductResponse
from qsuper._sensing.qubit_setup import QubitSetup
from qsuper._sensing.statewise import Inputs, StatewiseSensor, distinct
from qsuper._support.arrays import Array, dagger
from qsuper._support.linalg import matmul

_FEW_LEVELS, _MANY_LEVELS = 8, 64


def _as_key(rows: Array) -> Array:
    return rows if rows.dtype == np.uint8 else distinct(rows).of_row[:, None]


class CountsSensor(StatewiseSensor):
    """Its rows are the design's distinct settings, sorted by preparation; `row_of` maps the design's to them.

    `measure` leaves out the readout errors, which `read` adds.
    """

    def __init__(self, design: CountsDesign) -> None:
        prepared, measured = design._prepared.rows, design._measured.rows
        settings = np.column_stack([_as_key(prepared), _as_key(measured)])
        _, self._first, row_of = np.unique(settings, axis=0, return_index=True, return_inverse=True)
        self.row_of = row_of.ravel()
        self.dim, self.shape = design.dim, (len(self._first), design.shape[1])
        self._prepared, self._measured = prepared[self._first], measured[self._first]
        self._states, self.apparatus, self._readout = design._prepared.table, design._apparatus, design.readout
        self.is_product = self.takes_single = self.apparatus is not None and prepared.ndim == 2
        self._setup: QubitSetup | None = None

    def merged(self, counts: Array, seen: Array | None) -> tuple[Array, Array | None]:
        """The counts of each distinct setting. An outcome that some repeat of it lacks is missing from the sum."""
        if len(self._first) == len(counts):
            narrow = counts.astype(np.min_scalar_type(-1 - int(counts.max())))
            return narrow[self._first], None if seen is None else seen[self._first]
        totals = np.zeros((self.shape[0], counts.shape[1]), counts.dtype)
        np.add.at(totals, self.row_of, counts)
        if seen is None:
            return totals, None
        complete, used = np.ones(totals.shape, bool), seen.any(axis=1)
        np.logical_and.at(complete, self.row_of[used], seen[used])
        return totals * complete, complete

    def respond(self, point: Point, rough: bool) -> Response:
        if self.apparatus is None or not self.is_product:
            return self.read(super().respond(point._replace(apparatus=NOTHING), rough), point.apparatus)
        latest = self._setup
        setup = self._setup = QubitSetup(self.apparatus, point) if latest is None else latest.at(point)
        response = ProductResponse(Circuits(self._prepared, self._measured, setup, rough), point)
        is_joint = self._readout is not None and self._readout.ndim == 2
        return self.read(response, NOTHING) if is_joint else response

    def read(self, ideal: Response, angles: Array) -> Response:
        readout = apparatus.assignment(angles.reshape(-1, 2)) if angles.size else self._readout
        return ideal if readout is None else Misread(ideal, readout, angles)

    def misread(self, table: Array) -> Array:
        return table if self._readout is None else misread(table, self._readout)

    @cached_property
    def inputs(self) -> Inputs:
        if self._states is None:
            return distinct(self._prepared)
        codes, of_row = np.unique(self._prepared, axis=0, return_inverse=True)
        return Inputs(apparatus.product_kets(self._states, codes), of_row.ravel())

    def _effects(self, rows: Array | slice) -> Array:
        """For each row and qubit, the projector of each outcome as a row of four entries."""
        assert self.apparatus is not None
        kets = apparatus.eigenkets(self.apparatus.axes)
        projectors = (kets[..., :, None].conj() * kets[..., None, :]).reshape(*kets.shape[:3], 4)
        return apparatus.by_row(projectors, self._measured[rows])

    @cached_property
    def _packed_effects(self) -> Array | None:
        """Re E + Im E for every effect, (rows, outcomes, N^2). For few qubits that is quicker than one at a time."""
        if self.apparatus is None or self.dim > _FEW_LEVELS:
            return None
        kets = apparatus.product_bases(self.apparatus.axes, self._measured).swapaxes(1, 2)
        effects = (kets[..., :, None] * kets[..., None, :].conj()).reshape(*self.shape, -1)
        return effects.real + effects.imag

    def measure(self, outputs: Array, rows: Array | slice) -> Array:
        if self._packed_effects is not None:
            return (self._packed_effects[rows] @ (outputs.real + outputs.imag).reshape(len(outputs), -1, 1))[:, :, 0]
        if self.apparatus is None:
            given = self._measured[rows]
            if given.ndim == 4:
                return np.einsum("moij,mji->mo", given, outputs).real
            return (given.conj() * (outputs @ given)).sum(axis=1).real
        effects, qubits = self._effects(rows).astype(outputs.dtype), len(self.apparatus.axes)
        paired = [0, *(1 + np.arange(2 * qubits).reshape(2, -1).T.ravel())]
        table = outputs.reshape(len(outputs), *(2,) * (2 * qubits)).transpose(paired)
        for qubit in range(qubits):
            # The qubit's outcome moves to the back, and the next qubit's entries come to the front.
            table = table.reshape(len(table), 4, -1).swapaxes(1, 2) @ effects[:, qubit].swapaxes(1, 2)
        return table.reshape(len(table), -1).real

    def unmeasure(self, weights: Array, rows: Array | slice) -> Array:
        if self._packed_effects is not None:
            turned = (1 + 1j) / 2 * (weights[:, None] @ self._packed_effects[rows]).reshape(-1, self.dim, self.dim)
            return turned + dagger(turned)
        if self.apparatus is None:
            given = self._measured[rows]
            return (
                np.einsum("mo,moij->mij", weights, given)
                if given.ndim == 4
                else given * weights[:, None] @ dagger(given)
            )
        table, qubits = weights.astype(np.result_type(weights, np.complex64)), len(self.apparatus.axes)
        effects = self._effects(rows).conj().astype(table.dtype)
        for qubit in reversed(range(qubits)):
            table = effects[:, qubit].swapaxes(1, 2) @ table.reshape(len(table), -1, 2).swapaxes(1, 2)
        split = table.reshape(len(table), *(2,) * (2 * qubits))
        return split.transpose(0, *range(1, 2 * qubits, 2), *range(2, 2 * qubits + 1, 2)).reshape(
            -1, self.dim, self.dim
        )

    def depolarised(self) -> Array:
        if self._measured.ndim == 4:
            return self.misread(np.einsum("moii->mo", self._measured).real / self.dim)
        return np.broadcast_to(self.misread(np.full((1, self.dim), 1 / self.dim)), self.shape)

    def frame(self, weights: Array | None) -> Array:
        shares = np.ones(self.shape[0]) if weights is None else weights.mean(axis=1)
        if self._states is not None and self._prepared.ndim == 2 and self.dim >= _MANY_LEVELS:
            return self._product_frame(shares / (2 * self.dim * self.shape[1]))
        states, of_row = self.inputs
        shares = np.bincount(of_row, shares) / (2 * self.dim * self.shape[1])
        return matmul(states.T * shares, states.conj()) if states.ndim == 2 else np.tensordot(shares, states, 1)

    def _product_frame(self, shares: Array) -> Array:
        """A few kets at a time, since all of them would take four times the memory of the counts."""
        assert self._states is not None
        total = np.zeros((self.dim, self.dim), complex)
        for first in range(0, len(shares), self.dim):
            rows = slice(first, first + self.dim)
            kets = apparatus.product_kets(self._states, self._prepared[rows]).astype(np.complex64)
            total += matmul(kets.T * shares[rows].astype(np.float32), kets.conj())
        return total

    @cached_property
    def looks_random(self) -> bool:
        """Whether each preparation or basis takes all its kinds, about evenly and whatever any other one takes."""
        if not self.is_product or self.dim < _MANY_LEVELS or self._prepared.dtype != np.uint8:
            return False
        columns = np.column_stack([self._prepared, self._measured]).astype(int).T
        kinds = [np.unique(column, return_inverse=True)[1] for column in columns]
        counts = [int(column.max()) + 1 for column in kinds]
        qubits = len(columns) // 2
        if min(counts[:qubits]) < 4 or min(counts[qubits:]) < 3:
            return False
        for first, second in combinations(range(len(kinds)), 2):
            pairs = np.bincount(kinds[first] * counts[second] + kinds[second], minlength=counts[first] * counts[second])
            if pairs.min() < pairs.mean() / 3:
                return False
        return all(len(np.unique(side, axis=0)) >= 4 * self.dim for side in (self._prepared, self._measured))
