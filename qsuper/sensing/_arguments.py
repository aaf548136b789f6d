"""Checks of what the public functions of the engine are given."""

from typing import Any

import numpy as np

from qsuper._designs.blockwise import BlockwiseDesign
from qsuper._designs.design import Design
from qsuper._designs.grid import GridDesign
from qsuper._designs.pairs import PairDesign
from qsuper._support import checks
from qsuper._support.arrays import Array
from qsuper._support.memory import keep_workspaces
from qsuper.sensing._operators.build import values_operator
from qsuper.sensing._operators.protocol import ValuesOperator


def checked_operator(design: Any) -> ValuesOperator:
    """Return the sensing operator of a design of expectation values."""
    if not isinstance(design, BlockwiseDesign | GridDesign | PairDesign):
        raise TypeError(
            f"design must be a BlockwiseDesign, GridDesign or PairDesign; got {type(design).__name__}. "
            "The engine takes expectation values. To fit counts or a Dataset, call recover."
        )
    keep_workspaces()
    return values_operator(design)


def checked_values(values: Any, design: Design) -> Array:
    """Return real and finite values in the design's shape."""
    remedy = "The paper's methods need every value. To fit with some missing, mask them and call recover."
    if np.ma.is_masked(values):
        raise ValueError(f"values must not be masked; {np.ma.count_masked(values)} are. {remedy}")
    array = checks.real_array("values", values, remedy)
    if array.shape != design.shape:
        raise ValueError(f"values must have shape {design.shape} for this design; got shape {array.shape}.")
    return array


def checked_threads(threads: Any) -> int | None:
    return None if threads is None else checks.integer("threads", threads, 1)
