"""From a design to its model."""

import numpy as np

from qsuper._designs.counts import CountsDesign
from qsuper._designs.design import Design, parsed_observables
from qsuper._designs.hermitians import PauliStrings
from qsuper._designs.pairs import PairDesign
from qsuper._measurement.counts import CountsOperator
from qsuper._measurement.operators import operator_of
from qsuper._models.experiments import experiment_of
from qsuper._models.once import Once
from qsuper._models.repeats import Repeats
from qsuper._noise.dissipators import subsystems
from qsuper._noise.table import further_jumps
from qsuper._noise.terms import Terms
from qsuper._support.arrays import Array
from qsuper.sensing._operators.protocol import distinct


def rows_of(design: Design) -> Array:
    """For each row of a design, its row in the measurement operator, which lists each setting of counts once."""
    operator = operator_of(design)
    return operator.row_of if isinstance(operator, CountsOperator) else np.arange(design.shape[0])


def first_rows_of(design: Design) -> Array:
    """As `rows_of`, with one row for all the pairs that prepare and measure the same: they form one trace in time."""
    if not isinstance(design, PairDesign):
        return rows_of(design)
    operator = operator_of(design)
    measured = parsed_observables(design)
    if isinstance(measured, PauliStrings):
        observables = measured.x * design.dim + measured.z
    else:
        observables = distinct(measured.given).of_row
    settings = np.c_[operator.inputs.of_row, observables]
    _, first, of_row = np.unique(settings, axis=0, return_index=True, return_inverse=True)
    return first[of_row.ravel()]


def default_terms(design: Design) -> Terms:
    dims = subsystems(design.dim, design.dims)
    return Terms(dims, further=further_jumps(dims))


def once(design: Design, single: bool = False, terms: Terms | None = None, kind: type[Once] = Once) -> Once:
    return kind(experiment_of(design), terms or default_terms(design), single)


def repeated(design: CountsDesign) -> Repeats:
    return Repeats(experiment_of(design), rows_of(design), default_terms(design), design.repeats)
