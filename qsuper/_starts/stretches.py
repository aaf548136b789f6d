"""A start that grows a stretch, of times or of repeats.

An error in a frequency or an angle misleads once its phase has wound round. So the shortest rows are fitted first, and
each stretch starts from the optimum of the one before.
"""

from collections.abc import Callable

from qsuper._models.parameters import Parameters
from qsuper._optimise.objective import Objective
from qsuper._support.arrays import Array

STRETCH_BLUR = 0.05
"""The share by which counts are blurred while a stretch grows."""

GROWTH = 4


def stretch_ends(lengths: Array, first: float, growth: float = GROWTH) -> list[float]:
    """Return the ends of stretches that grow by this factor, or by as little as the rows' lengths allow."""
    ends = [float(first)]
    while ends[-1] < lengths.max():
        later = lengths[lengths > ends[-1]]
        ends.append(float(later[later <= growth * ends[-1]].max(initial=later.min())))
    return ends


def through_stretches(
    whole: Objective,
    lengths: Array,
    ends: list[float],
    start: Parameters,
    settle: Callable[[Objective, Parameters], Parameters],
) -> list[Parameters]:
    """Return the start, and then what `settle` finds on the rows up to each end. `lengths` has one for each row."""
    found = [start]
    for end in ends:
        found.append(settle(whole.of_rows(lengths <= end), found[-1]))
    return found
