"""What every start hands on."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from qsuper._diagnostics.verdict import Flaw
from qsuper._maps.factors import Factors
from qsuper._models.parameters import Parameters
from qsuper._selection.rank_path import RankTrial
from qsuper._selection.search import Fitted
from qsuper._support.descent import StopReason


class Estimate(NamedTuple):
    """A map that can stand as the result where no refinement is wanted."""

    core: Factors
    losses: list[float]
    stop: StopReason
    error: float
    """The relative error expected of it; NaN if the start cannot tell."""
    noise: float = float("nan")


@dataclass
class Start:
    """Where the refinement begins, and what the start learnt about the design.

    Attributes:
        largest: The highest rank that the design can determine.
        generic: Whether it is large, and as good as random for this map.
        capped: Whether the start has already seen more operators than the rank allows.
        restart: Another core, given a fit that leaves the data unexplained.
    """

    parameters: Parameters
    largest: int = sys.maxsize
    generic: bool = False
    flaw: Flaw = lambda core, failed: None
    estimate: Estimate | None = None
    capped: bool = False
    evidence: tuple[RankTrial, ...] = ()
    restart: Callable[[Fitted], Factors] | None = None
