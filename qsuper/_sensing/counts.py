"""The probabilities of outcomes in product bases, readout errors included."""

from functools import reduce

import numpy as np

from qsuper._sensing.circuits import Circuits
from qsuper._sensing.model import Point, Response
from qsuper._sensing.product_response import ProductResponse
from qsuper._sensing.protocol import Sensor
from qsuper._sensing.qubit_setup import QubitSetup
from qsuper._support.arrays import Array
from qsuper._support.linalg import matmul
from qsuper._values.apparatus import PAULI_AXES, PAULI_STATES, Apparatus
from qsuper._values.counts import CountsDesign
from qsuper._values.paulis import product_kets


class CountsSensor(Sensor):
    """Its rows are the design's distinct settings, sorted by preparation; `row_of` maps the design's to them."""

    def __init__(self, design: CountsDesign) -> None:
        codes, qubits = design._state_codes, design._basis_codes.shape[1]
        prepared = np.asarray(design.preparations) if codes is None else codes
        settings = np.column_stack([prepared.view(float) if codes is None else codes, design._basis_codes])
        _, self._first, row_of = np.unique(settings, axis=0, return_index=True, return_inverse=True)
        self.row_of = row_of.ravel()
        self.dim, self.shape = design.dim, (len(self._first), design.dim)
        self._prepared, self._bases = prepared[self._first], design._basis_codes[self._first]
        readout = np.tile(np.eye(2), (qubits, 1, 1)) if design.readout is None else design.readout
        self._apparatus = Apparatus(np.tile(PAULI_STATES, (qubits, 1, 1)), np.tile(PAULI_AXES, (qubits, 1, 1)), readout)

    def merged(self, counts: Array, seen: Array | None) -> tuple[Array, Array | None]:
        """The counts of each distinct setting. An outcome that some repeat of it lacks is missing from the sum."""
        if len(self._first) == len(counts):
            return counts[self._first], None if seen is None else seen[self._first]
        totals = np.zeros(self.shape, counts.dtype)
        np.add.at(totals, self.row_of, counts)
        if seen is None:
            return totals, None
        complete, used = np.ones(self.shape, bool), seen.any(axis=1)
        np.logical_and.at(complete, self.row_of[used], seen[used])
        return totals * complete, complete

    def respond(self, point: Point, rough: bool) -> Response:
        return ProductResponse(Circuits(self._prepared, self._bases, QubitSetup(self._apparatus, point), rough), point)

    def depolarised(self) -> Array:
        return np.broadcast_to(reduce(np.kron, self._apparatus.readout.mean(axis=2)), self.shape)

    def frame(self, weights: Array | None) -> Array:
        shares = np.ones(self.shape[0]) if weights is None else weights.mean(axis=1)
        kets = product_kets(self._prepared) if self._prepared.dtype == np.uint8 else self._prepared
        return matmul(kets.T * shares, kets.conj()) / (2 * self.dim**2)
