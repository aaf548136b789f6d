"""The three loops of a search: over larger models, smaller models, and starts. And the record of their decisions.

To see each decision, set the logger "qsuper" to the debug level.
"""

import logging
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

from qsuper._selection.chance import Extension
from qsuper._selection.thresholds import AGREEMENT
from qsuper._support.descent import StopReason

_log = logging.getLogger("qsuper")


@dataclass(eq=False)
class Candidate:
    """A local optimum of one model. `dof` counts the real values left over after its parameters."""

    parameters: Any
    rank: int
    loss: float
    dof: float
    stop: StopReason = StopReason.CONVERGED
    losses: list[float] = field(default_factory=list)

    @property
    def variance(self) -> float:
        return self.loss / max(self.dof, 1)

    def agrees_with(self, other: "Candidate") -> bool:
        """Return whether both are the same optimum. Once two starts reach one, more will not help."""
        return self.rank == other.rank and abs(self.loss - other.loss) <= AGREEMENT * self.loss

    def release(self) -> None:
        """Free whatever it holds that is as large as the data."""


Found = TypeVar("Found", bound=Candidate)


class Decision(NamedTuple):
    """One comparison of a larger model with a smaller one."""

    candidate: str
    """What the larger model adds, in words."""
    smaller_rank: int
    smaller_loss: float
    rank: int
    loss: float
    significance: float
    """The gain over the threshold. Above 1 is beyond chance."""
    is_kept: bool

    @property
    def gain(self) -> float:
        return self.smaller_loss - self.loss

    @property
    def threshold(self) -> float:
        """The most that chance would gain; NaN where nothing was gained, or the noise is unknown."""
        return self.gain / self.significance if self.significance > 0 else math.nan

    def __str__(self) -> str:
        outcome = "kept" if self.is_kept else "dropped"
        return f"{self.candidate}: gain {self.gain:.4g}, threshold {self.threshold:.4g}, {outcome}"


def decided(name: str, smaller: Candidate, larger: Candidate, significance: float, is_kept: bool) -> Decision:
    """Return the record of a decision, which is also logged."""
    decision = Decision(name, smaller.rank, smaller.loss, larger.rank, larger.loss, significance, is_kept)
    _log.debug("%s", decision)
    return decision


class Larger(NamedTuple):
    """A model to try, and where its descent starts."""

    name: str
    start: Any
    extension: Extension | None = None
    """What it adds to the best model so far. None stands for further operators, which the ranks count."""
    is_forced: bool = False
    """Whether it is kept whatever it gains."""


class Tester(Protocol[Found]):
    def challenge(self, larger: Larger, holder: Found) -> Found:
        """Return the optimum of the larger model. The descent may stop once it is clear that it cannot win."""

    def compare(self, larger: Larger, holder: Found, found: Found) -> float:
        """Return what `found` gains on the holder, relative to chance: above 1 is significant, and NaN is unknown."""


@dataclass
class Climb(Generic[Found]):
    """How far the loop has come."""

    best: Found
    last: Found
    """The model that was tried last, kept or not."""
    dropped: int = 0
    """How many have been dropped since the best."""
    decisions: list[Decision] = field(default_factory=list)


def try_larger(tester: Tester[Found], first: Found, offers: Callable[[Climb[Found]], Iterator[Larger]]) -> Climb[Found]:
    """Fit each model that is offered, and keep it if it gains more than chance would. Return where that ends.

    `offers` is a generator that gets the climb, so each offer can build on what has been kept.
    """
    climb = Climb(best=first, last=first)
    for larger in offers(climb):
        found = tester.challenge(larger, climb.best)
        significance = tester.compare(larger, climb.best, found)
        is_kept = larger.is_forced or significance > 1
        climb.decisions.append(decided(larger.name, climb.best, found, significance, is_kept))
        climb.last = found
        if is_kept:
            climb.best.release()
            climb.best = found
            climb.dropped = 0
        else:
            found.release()
            climb.dropped += 1
    return climb


def if_significant(tester: Tester[Found], first: Found, larger: Larger) -> Found:
    """Return the fit of one larger model if it beats chance, or else the first fit itself."""
    return try_larger(tester, first, lambda climb: iter([larger])).best


class Smaller(NamedTuple, Generic[Found]):
    """A fit that lacks something of the best so far."""

    name: str
    """What it lacks, in words."""
    fit: Found
    significance: float
    """What that gains, relative to chance."""
    is_needed: bool = False
    """Whether that stays whatever it gains."""


def try_smaller(first: Found, offer: Callable[[Found], Smaller[Found] | None]) -> Climb[Found]:
    """Take each smaller fit while what it lacks gains no more than chance would. Return where that ends.

    `offer` gets the best so far, and returns None if nothing smaller is worth a try.
    """
    climb = Climb(best=first, last=first)
    for smaller in iter(lambda: offer(climb.best), None):
        is_needed = smaller.is_needed or not smaller.significance <= 1
        climb.decisions.append(decided(smaller.name, smaller.fit, climb.best, smaller.significance, is_needed))
        if is_needed:
            smaller.fit.release()
            break
        climb.best.release()
        climb.best = smaller.fit
    return climb


def unless_needed(fit: Found, smaller: Smaller[Found]) -> Found:
    """Return one smaller fit if it does as well, or else the fit itself."""
    return try_smaller(fit, lambda best: smaller if best is fit else None).best


def _has_lower_loss(new: Candidate, old: Candidate) -> bool:
    return new.loss < old.loss


def try_starts(
    attempts: Iterable[Found],
    explains: Callable[[Found], bool],
    prefers: Callable[[Found, Found], bool] = _has_lower_loss,
    confirmations: Callable[[Found], int] = lambda best: 1,
    gives_up: bool = True,
) -> list[Found]:
    """Take optima until the best explains the data, and it has its `confirmations`. Return all, best first.

    If it `gives_up`, it also ends from the third on once two or more agree on a best that leaves the data unexplained.
    """
    fits: list[Found] = []
    for attempt in attempts:
        place = next((place for place, fit in enumerate(fits) if prefers(attempt, fit)), len(fits))
        fits.insert(place, attempt)
        agreeing = 1 + sum(fit.agrees_with(fits[0]) for fit in fits[1:])
        is_hopeless = gives_up and len(fits) > 2 and agreeing > 1
        if agreeing >= confirmations(fits[0]) and (is_hopeless or explains(fits[0])):
            break
    return fits
