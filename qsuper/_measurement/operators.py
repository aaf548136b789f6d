"""The measurement operator of any design."""

from qsuper._designs.counts import CountsDesign
from qsuper._designs.design import Design, once_per_design
from qsuper._measurement.counts import CountsOperator
from qsuper.sensing._operators.build import values_operator
from qsuper.sensing._operators.protocol import MeasurementOperator

_counts_operator = once_per_design(CountsOperator)


def operator_of(design: Design) -> MeasurementOperator:
    """Return the design's measurement operator, which is kept for as long as the design lives."""
    return _counts_operator(design) if isinstance(design, CountsDesign) else values_operator(design)
