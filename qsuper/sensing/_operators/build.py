"""From a design to its sensing operator, which is built once."""

from qsuper._designs.blockwise import BlockwiseDesign
from qsuper._designs.design import Design, once_per_design
from qsuper._designs.grid import GridDesign
from qsuper._designs.pairs import PairDesign
from qsuper.sensing._operators.blockwise import BlockwiseOperator
from qsuper.sensing._operators.grid import GridOperator
from qsuper.sensing._operators.pairs import pair_operator
from qsuper.sensing._operators.protocol import ValuesOperator


@once_per_design
def values_operator(design: Design) -> ValuesOperator:
    """Return the operator of a blockwise, grid or pair design."""
    if isinstance(design, BlockwiseDesign):
        return BlockwiseOperator(design)
    if isinstance(design, GridDesign):
        return GridOperator(design)
    assert isinstance(design, PairDesign)
    return pair_operator(design)
