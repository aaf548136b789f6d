"""The choice of rank: add operators while they explain more than chance would, then try without the weakest."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, TypeVar

from qsuper._selection.thresholds import DECISIVE, PATIENCE
from qsuper._support.descent import StopReason


class RankTrial(NamedTuple):
    """One rank that was fitted: its loss, and its gain on the rank tried before it. Above 1 is beyond chance."""

    rank: int
    loss: float
    significance: float


@dataclass(eq=False)
class Candidate:
    """A local optimum at one rank. `dof` counts the real values left over after its parameters."""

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
        """Once two starts reach one optimum, more will not help."""
        return self.rank == other.rank and abs(self.loss - other.loss) <= 1e-3 * self.loss


Found = TypeVar("Found", bound=Candidate)


class RankProblem(ABC, Generic[Found]):
    """A fit whose rank is to be chosen: that of all the values, or that of some block rows for a start."""

    smallest: int
    largest: int
    """The highest rank that the number of values can support."""
    patience: int = PATIENCE
    """How many idle operators to look past while the data stay unexplained."""

    @abstractmethod
    def fit(self, start: Any, rival: Found | None = None) -> Found:
        """The optimum. The descent may stop once it is clear that it cannot beat a rival of lower rank."""

    @abstractmethod
    def enlarged(self, candidate: Found, count: int) -> Any:
        """A start with more operators."""

    @abstractmethod
    def reduced(self, candidate: Found, rank: int) -> Found:
        """The strongest operators alone, without a refit."""

    @abstractmethod
    def significance(self, low: Found, high: Found) -> float:
        """What high gains over low, relative to chance: above 1 is significant, and NaN is unknown."""

    @abstractmethod
    def explains(self, candidate: Found) -> bool:
        """Whether the residual passes for noise."""

    @abstractmethod
    def may_grow(self, candidate: Found) -> bool:
        """False where a cheap test shows that a higher rank is not worth fitting."""

    def prefers(self, new: Found, old: Found) -> bool:
        if new.rank == old.rank:
            return new.loss < old.loss
        return self.significance(old, new) > 1 if new.rank > old.rank else self.significance(new, old) <= 1


@dataclass
class RankPath(Generic[Found]):
    """`best` is what the data ask for, and `chosen` the best within the caller's cap on the rank."""

    best: Found
    chosen: Found
    by_rank: dict[int, Found]
    capped: bool = False

    def ending_in(self, fit: Found) -> "RankPath[Found]":
        return RankPath(fit, fit, self.by_rank | {fit.rank: fit})

    def trials(self, problem: RankProblem[Found]) -> tuple[RankTrial, ...]:
        fits = [self.by_rank[rank] for rank in sorted(self.by_rank)]
        gains = [math.nan, *(problem.significance(low, high) for low, high in zip(fits, fits[1:], strict=False))]
        return tuple(RankTrial(fit.rank, fit.loss, gain) for fit, gain in zip(fits, gains, strict=True))


def choose_rank(problem: RankProblem[Found], first: Found, cap: int | None, *, prune: bool = True) -> RankPath[Found]:
    """Forward selection from a first fit, up to one operator beyond the cap; then backward elimination."""
    by_rank = {first.rank: first}

    def fitted(start: Any, rival: Found | None = None) -> Found:
        fit = problem.fit(start, rival)
        if fit.rank not in by_rank or fit.loss < by_rank[fit.rank].loss:
            by_rank[fit.rank] = fit
        return by_rank[fit.rank]

    best, last, idle = first, first, 0
    while last.rank < problem.largest and (cap is None or best.rank <= cap) and problem.may_grow(best):
        ceiling = problem.largest if cap is None else min(problem.largest, max(cap, last.rank) + 1)
        added = min(max(1, last.rank // 4), ceiling - last.rank)
        previous, last = last, fitted(problem.enlarged(last, added), best)
        if problem.significance(best, last) > 1:
            best, idle = last, 0
        elif (idle := idle + 1) > problem.patience or problem.explains(best):
            break
        if last.rank <= previous.rank:
            break

    top = best
    while prune and best.rank > problem.smallest:
        trimmed = problem.reduced(best, best.rank - 1)
        # An extra operator may only have led the others out of a local optimum, so a grown top is always tested.
        is_firm = problem.significance(trimmed, top) > (1 if trimmed.loss > DECISIVE * top.loss else DECISIVE)
        if is_firm and not (cap is not None and best.rank == cap + 1):
            break
        smaller = fitted(trimmed.parameters)
        is_needed = not all(problem.significance(smaller, larger) <= 1 for larger in (top, best))
        if is_needed or (problem.explains(top) and not problem.explains(smaller)):
            break
        best = smaller
    if cap is None or best.rank <= cap:
        return RankPath(best, best, by_rank)
    return RankPath(best, by_rank.get(cap) or fitted(problem.reduced(best, cap).parameters), by_rank, capped=True)
