"""What every start hands on."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from qsuper._judging.ladder import RankTrial
from qsuper._judging.search import Fitted, Witness
from qsuper._judging.verdict import Hints
from qsuper._maps.factors import Factors
from qsuper._sensing.model import Point
from qsuper._support.descent import StopReason


class Estimate(NamedTuple):
    """A map that can stand as the result where no refinement is wanted."""

    core: Factors
    losses: list[float]
    stop: StopReason
    error: float
    """The relative error expected of it; NaN if the start cannot tell."""


@dataclass
class Start:
    point: Point
    """Where the refinement begins, in the form asked for."""
    hints: Hints
    estimate: Estimate | None = None
    witness: Witness | None = None
    capped: bool = False
    """Whether the start has already seen more operators than the rank allows."""
    evidence: tuple[RankTrial, ...] = ()
    again: Callable[[Fitted], Point] | None = field(default=None)
    """Another start, given a fit that leaves the data unexplained."""
