"""The distinct settings of a counts design."""

from functools import cached_property
from itertools import combinations

import numpy as np

from qsuper._designs import apparatus
from qsuper._designs.counts import CountsDesign, measurement_side, preparation_side, stated_apparatus
from qsuper._measurement.protocol import Inputs, MeasurementOperator, distinct
from qsuper._support.arrays import Array, products
from qsuper._support.linalg import matmul

_MANY_LEVELS = 64


def _as_key(rows: Array) -> Array:
    return rows if rows.dtype == np.uint8 else distinct(rows).of_row[:, None]


class CountsOperator(MeasurementOperator):
    """Its rows are the design's distinct settings, sorted by preparation; `row_of` maps the design's to them.

    Attributes:
        prepared: For each row, the kind of each qubit's state; or else its ket or density matrix.
        measured: For each row, the kind of each qubit's axis; or else its unitary or POVM.
    """

    def __init__(self, design: CountsDesign) -> None:
        prepared, measured = preparation_side(design).rows, measurement_side(design).rows
        settings = np.column_stack([_as_key(prepared), _as_key(measured)])
        _, self._first, row_of = np.unique(settings, axis=0, return_index=True, return_inverse=True)
        self.row_of = row_of.ravel()
        self.dim, self.shape = design.dim, (len(self._first), design.shape[1])
        self.prepared, self.measured = prepared[self._first], measured[self._first]
        self.state_table, self.apparatus, self.readout = (
            preparation_side(design).table,
            stated_apparatus(design),
            design.readout,
        )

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

    @cached_property
    def inputs(self) -> Inputs:
        if self.state_table is None:
            return distinct(self.prepared)
        codes, of_row = np.unique(self.prepared, axis=0, return_inverse=True)
        is_mixed = apparatus.is_mixed(self.state_table)
        return Inputs(
            (apparatus.product_states if is_mixed else apparatus.product_kets)(self.state_table, codes), of_row.ravel()
        )

    def depolarised(self) -> Array:
        ideal = np.full((1, self.dim), 1 / self.dim)
        if self.measured.ndim == 4:
            ideal = np.einsum("moii->mo", self.measured).real / self.dim
        if self.readout is not None:
            ideal = ideal @ (self.readout if self.readout.ndim == 2 else products(self.readout[None])[0]).T
        return np.broadcast_to(ideal, self.shape)

    def input_moments(self, weights: Array | None) -> Array:
        shares = np.ones(self.shape[0]) if weights is None else weights.mean(axis=1)
        shares = shares / (2 * self.dim * self.shape[1])
        if self.state_table is None or self.dim < _MANY_LEVELS:
            states, shares = self.inputs.states, np.bincount(self.inputs.of_row, shares)
            return matmul(states.T * shares, states.conj()) if states.ndim == 2 else np.tensordot(shares, states, 1)
        # A few kets at a time, since all of them would take four times the memory of the counts.
        total = np.zeros((self.dim, self.dim), complex)
        for first in range(0, len(shares), 4 * self.dim):
            rows = slice(first, first + 4 * self.dim)
            kets = apparatus.product_kets(self.state_table, self.prepared[rows]).astype(np.complex64)
            total += matmul(kets.T * shares[rows].astype(np.float32), kets.conj())
        return total

    @cached_property
    def is_generic(self) -> bool:
        """Whether each preparation or basis takes all its kinds, about evenly and whatever any other one takes."""
        if self.dim < _MANY_LEVELS or self.state_table is None or self.apparatus is None:
            return False
        kinds = [np.unique(column, return_inverse=True)[1] for column in (*self.prepared.T, *self.measured.T)]
        counts, qubits = [int(column.max()) + 1 for column in kinds], len(kinds) // 2
        if min(counts[:qubits]) < 4 or min(counts[qubits:]) < 3:
            return False
        for first, second in combinations(range(len(kinds)), 2):
            pairs = np.bincount(kinds[first] * counts[second] + kinds[second], minlength=counts[first] * counts[second])
            if pairs.min() < pairs.mean() / 3:
                return False
        return all(len(np.unique(side, axis=0)) >= 4 * self.dim for side in (self.prepared, self.measured))
