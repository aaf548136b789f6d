"""What differs between the three routes. Each sets its policy once, and the search only reads it."""

import sys
from dataclasses import dataclass, replace
from typing import NamedTuple

from qsuper._optimise.objective import Objective
from qsuper._optimise.optimiser import NEARLY_SETTLED, SETTLED
from qsuper._support import shortcuts


class Wanted(NamedTuple):
    """What the user asked of the model."""

    cap: int | None = None
    """The highest rank of the core; None leaves it to the data."""
    floor: bool | None = None
    """True always fits a floor, False never, and None where it beats chance and the rank is free."""
    drops_outliers: bool = True

    @property
    def is_free(self) -> bool:
        """Whether the data choose both the rank and the floor."""
        return self.floor is None and self.cap is None

    @property
    def allows_floor(self) -> bool:
        return bool(self.floor) or self.is_free


@dataclass(frozen=True)
class Policy:
    wanted: Wanted = Wanted()
    largest: int = sys.maxsize
    """A limit on the rank, where the design has a lower one than its number of values gives."""
    is_generic: bool = False
    """Whether `is_generic` holds, and the start has found nothing against it."""
    trusts_start: bool = False
    """Whether the start has found the rank, as it has on generic expectation values. A residual of noise then ends
    the search, and one short probe gives the error."""
    start_has_pruned: bool = False
    """Whether it has also tested its weakest operator, which it can only on flawless values."""
    tolerance: float = SETTLED
    first_tolerance: float | None = None
    """A rough one for the first descent, where a doubtful operator would take most of the steps."""
    patience: int = 0
    """How many dropped operators to look past while the data stay unexplained."""
    is_lenient: bool = False
    """Whether an operator need only be likelier to help than to harm, while the residual is far above the noise."""
    is_noisy: bool = False
    """Whether the values are counts, whose noise hides weak operators that the floor's further terms still show."""
    stops_at_sea: bool = False
    """Whether a residual of very many weak operators ends the search, and is counted into the error."""
    prunes: bool = True
    """Whether operators of the start may be dropped."""
    polishes: bool = False
    """Whether the last fit gets a tighter tolerance. In a weak direction a small gradient hides a long way."""
    lacks_basis: bool = False
    """Whether the map is multiplied by the design's basis, so that noise before it cannot be traced to qubits. The
    search then ends at the first floor, and goes on with the basis."""
    seeks_low_rank: bool = True
    """Whether a floor of a few rates is tried as a map of low rank."""

    def trusting(self) -> "Policy":
        """Return the same policy with the shortcuts of generic expectation values."""
        return replace(self, is_generic=True, trusts_start=True, tolerance=NEARLY_SETTLED, polishes=False)

    def careful(self) -> "Policy":
        """Return the same policy without the shortcuts of a generic design."""
        return replace(
            self, is_generic=False, trusts_start=False, start_has_pruned=False, tolerance=min(self.tolerance, SETTLED)
        )


def is_generic(objective: Objective) -> bool:
    """Return whether the design is large and as good as random, so that a residual of noise hides nothing.

    This opens the shortcuts of the search and of the verdict. A start may find reasons to keep them shut.
    """
    return shortcuts.are_allowed() and objective.model.experiment.operator.looks_random
