"""The distinct settings of a counts design."""

from itertools import combinations

import numpy as np

from qsuper._designs import apparatus
from qsuper._designs.counts import CountsDesign, measurement_side, preparation_side, stated_apparatus
from qsuper._support.arrays import Array, products
from qsuper._support.cached import cached_property
from qsuper._support.linalg import matmul
from qsuper.sensing._operators.protocol import Inputs, MeasurementOperator, distinct

_MANY_LEVELS = 64


def _as_key(rows: Array) -> Array:
    """Return integers, (rows, columns), that are equal where the settings are: the codes, or else an index."""
    return rows if rows.dtype == np.uint8 else distinct(rows).of_row[:, None]


class CountsOperator(MeasurementOperator):
    """The operator of a counts design, whose rows are the distinct settings, sorted by preparation.

    Attributes:
        row_of: For each circuit of the design, its row here.
        prepared: For each row, the kind of each qubit's state; or else its ket or density matrix.
        measured: For each row, the kind of each qubit's axis; or else its unitary or POVM.
    """

    def __init__(self, design: CountsDesign) -> None:
        prepared = preparation_side(design).rows
        measured = measurement_side(design).rows
        settings = np.column_stack([_as_key(prepared), _as_key(measured)])
        _, self._first, row_of = np.unique(settings, axis=0, return_index=True, return_inverse=True)
        self.row_of = row_of.ravel()
        self.dim = design.dim
        self.shape = (len(self._first), design.shape[1])
        self.prepared = prepared[self._first]
        self.measured = measured[self._first]
        self.state_table = preparation_side(design).table
        self.apparatus = stated_apparatus(design)
        self.readout = design.readout

    def merged(self, counts: Array, seen: Array | None) -> tuple[Array, Array | None]:
        """Return the summed counts of each distinct setting, (rows, outcomes), and which of them were seen.

        An outcome that some repeat of a setting lacks is missing from the sum.
        """
        if len(self._first) == len(counts):
            smallest_signed_type = np.min_scalar_type(-1 - int(counts.max()))
            narrow = counts.astype(smallest_signed_type)
            return narrow[self._first], None if seen is None else seen[self._first]
        totals = np.zeros((self.shape[0], counts.shape[1]), counts.dtype)
        np.add.at(totals, self.row_of, counts)
        if seen is None:
            return totals, None
        complete = np.ones(totals.shape, bool)
        used = seen.any(axis=1)
        np.logical_and.at(complete, self.row_of[used], seen[used])
        return totals * complete, complete

    @cached_property
    def inputs(self) -> Inputs:
        """The distinct prepared states, and which of them each row has."""
        if self.state_table is None:
            return distinct(self.prepared)
        codes, of_row = np.unique(self.prepared, axis=0, return_inverse=True)
        if apparatus.is_mixed(self.state_table):
            states = apparatus.product_states(self.state_table, codes)
        else:
            states = apparatus.product_kets(self.state_table, codes)
        return Inputs(states, of_row.ravel())

    def depolarised(self) -> Array:
        """Return the probabilities, (rows, outcomes), that a completely depolarising channel would give."""
        ideal = np.full((1, self.dim), 1 / self.dim)
        if self.measured.ndim == 4:
            ideal = np.einsum("moii->mo", self.measured).real / self.dim
        if self.readout is not None:
            joint = self.readout if self.readout.ndim == 2 else products(self.readout[None])[0]
            ideal = ideal @ joint.T
        return np.broadcast_to(ideal, self.shape)

    def input_moments(self, weights: Array | None) -> Array:
        """Return the sum of the prepared states, (N, N), each in proportion to the mean weight of its row."""
        shares = np.ones(self.shape[0]) if weights is None else weights.mean(axis=1)
        shares = shares / (2 * self.dim * self.shape[1])
        if self.state_table is None or self.dim < _MANY_LEVELS:
            states = self.inputs.states
            shares = np.bincount(self.inputs.of_row, shares)
            return matmul(states.T * shares, states.conj()) if states.ndim == 2 else np.tensordot(shares, states, 1)
        # A few kets at a time, since all of them would take four times the memory of the counts.
        total = np.zeros((self.dim, self.dim), complex)
        for first in range(0, len(shares), 4 * self.dim):
            rows = slice(first, first + 4 * self.dim)
            kets = apparatus.product_kets(self.state_table, self.prepared[rows]).astype(np.complex64)
            total += matmul(kets.T * shares[rows].astype(np.float32), kets.conj())
        return total

    @cached_property
    def looks_random(self) -> bool:
        """Whether the settings look random: every two of the qubits' states and axes meet in all their kinds."""
        if self.dim < _MANY_LEVELS or self.state_table is None or self.apparatus is None:
            return False
        columns = (*self.prepared.T, *self.measured.T)
        kinds = [np.unique(column, return_inverse=True)[1] for column in columns]
        counts = [int(column.max()) + 1 for column in kinds]
        qubits = len(kinds) // 2
        if min(counts[:qubits]) < 4 or min(counts[qubits:]) < 3:
            return False
        for first, second in combinations(range(len(kinds)), 2):
            pairs = np.bincount(kinds[first] * counts[second] + kinds[second], minlength=counts[first] * counts[second])
            # Among a few states that span the space twice over, chance alone leaves some kinds out.
            is_chance = len(self.inputs.states) >= 2 * self.dim and pairs.std() < 0.8 * pairs.mean()
            if pairs.min() < pairs.mean() / 3 and not is_chance:
                return False
        return all(len(np.unique(side, axis=0)) >= 4 * self.dim for side in (self.prepared, self.measured))
