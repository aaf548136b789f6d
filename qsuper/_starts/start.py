"""What every start hands on."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from qsuper._diagnostics.route_checks import DesignWarning
from qsuper._maps.factors import Factors
from qsuper._models.parameters import Parameters
from qsuper._selection.rank_path import RankTrial
from qsuper._selection.search import Fitted
from qsuper._support.descent import StopReason

RANDOM_BLUR = 0.3
"""The share by which counts are blurred for a random start, which makes some outcomes nearly impossible."""


class Estimate(NamedTuple):
    """A general map that was found without a refinement on all the raw values."""

    core: Factors
    losses: list[float]
    stop: StopReason
    error: float
    """The relative error expected of it; NaN if the start cannot tell."""
    noise: float = float("nan")


@dataclass(frozen=True)
class Start:
    """Where the refinement begins, and what the start learnt about the design.

    Attributes:
        largest: The highest rank that the design can determine.
        is_generic: Whether `policy.is_generic` holds, and the start has found nothing against it for this map.
        design_warning: The weakness of the design that a map runs into, if any.
        estimate: What the start found before it met the constraint, where that can stand as a result.
        capped: Whether the start has already seen more operators than the rank allows.
        is_relaxed: Whether the core is a general map, which a channel must yet be made of.
        is_rough: Whether it is a first attempt that could not vouch for itself, and may be in the wrong valley.
        restart: Another core, given a fit that leaves the data unexplained.
    """

    parameters: Parameters
    largest: int = sys.maxsize
    is_generic: bool = False
    design_warning: DesignWarning = lambda core, failed: None
    estimate: Estimate | None = None
    capped: bool = False
    evidence: tuple[RankTrial, ...] = ()
    is_relaxed: bool = False
    is_rough: bool = False
    restart: Callable[[Fitted], Factors] | None = None
