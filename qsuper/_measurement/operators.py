"""The measurement operator of each design, which is built once."""

from weakref import WeakKeyDictionary

from qsuper._designs.blockwise import BlockwiseDesign
from qsuper._designs.counts import CountsDesign
from qsuper._designs.design import Design
from qsuper._designs.grid import GridDesign
from qsuper._designs.pairs import PairDesign
from qsuper._measurement.blockwise import BlockwiseOperator
from qsuper._measurement.counts import CountsOperator
from qsuper._measurement.grid import GridOperator
from qsuper._measurement.pairs import pair_operator
from qsuper._measurement.protocol import MeasurementOperator

# An operator must not refer to its design, or the entry would never be freed.
_operators: WeakKeyDictionary[Design, MeasurementOperator] = WeakKeyDictionary()


def _build(design: Design) -> MeasurementOperator:
    """Return a new operator of the kind that the design needs."""
    if isinstance(design, BlockwiseDesign):
        return BlockwiseOperator(design)
    if isinstance(design, GridDesign):
        return GridOperator(design)
    if isinstance(design, PairDesign):
        return pair_operator(design)
    assert isinstance(design, CountsDesign)
    return CountsOperator(design)


def operator_of(design: Design) -> MeasurementOperator:
    """Return the design's measurement operator, which is kept for as long as the design lives."""
    operator = _operators.get(design)
    if operator is None:
        operator = _operators.setdefault(design, _build(design))
    return operator
