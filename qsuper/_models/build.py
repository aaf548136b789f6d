"""From a design to its model."""

import numpy as np

from qsuper._designs.counts import CountsDesign
from qsuper._designs.design import Design, parsed_observables, qubits_in
from qsuper._designs.hermitians import PauliStrings
from qsuper._designs.pairs import PairDesign
from qsuper._measurement.counts import CountsOperator
from qsuper._measurement.operators import operator_of
from qsuper._measurement.protocol import distinct
from qsuper._models.experiments import experiment_of
from qsuper._models.once import Once
from qsuper._models.repeats import Repeats
from qsuper._models.series import Series
from qsuper._support.arrays import Array


def rows_of(design: Design) -> Array:
    """For each row of a design, its row in the measurement operator, which lists each setting of counts once."""
    operator = operator_of(design)
    return operator.row_of if isinstance(operator, CountsOperator) else np.arange(design.shape[0])


def first_rows_of(design: Design) -> Array:
    """As `rows_of`, with one row for all the pairs that prepare and measure the same: they form one trace in time."""
    if not isinstance(design, PairDesign):
        return rows_of(design)
    operator, measured = operator_of(design), parsed_observables(design)
    if isinstance(measured, PauliStrings):
        observables = measured.x * design.dim + measured.z
    else:
        observables = distinct(measured.given).of_row
    settings = np.c_[operator.inputs.of_row, observables]
    _, first, of_row = np.unique(settings, axis=0, return_index=True, return_inverse=True)
    return first[of_row.ravel()]


def once(design: Design, single: bool = False) -> Once:
    return Once(experiment_of(design), qubits_in(design) or 1, single)


def repeated(design: CountsDesign) -> Repeats:
    return Repeats(experiment_of(design), rows_of(design), qubits_in(design) or 1, design.repeats)


def series(design: Design, times: Array, each_row: bool, accuracy: float = 0.0, kind: type[Series] = Series) -> Series:
    """One time for each row of the design, or else all its rows at each time in turn."""
    rows = first_rows_of(design)
    if not each_row:
        rows, times = np.tile(rows, len(times)), np.repeat(times, len(rows))
    return kind(experiment_of(design), rows, qubits_in(design) or 1, times, accuracy)
