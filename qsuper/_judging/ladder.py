"""The choice of rank: add operators while they explain more than chance would, then try without the weakest."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, TypeVar

from qsuper._judging.thresholds import FIRM, PATIENCE
from qsuper._support.descent import StopReason

Point = TypeVar("Point")


class RankTrial(NamedTuple):
    """One rank that was fitted: its loss, and its gain on the rank tried before it. Above 1 is beyond chance."""

    rank: int
    loss: float
    significance: float


@dataclass(eq=False)
class Candidate(Generic[Point]):
    """A local optimum at one rank. `dof` counts the real values left over after its parameters."""

    point: Point
    size: int
    loss: float
    dof: float
    stop: StopReason = StopReason.CONVERGED
    losses: list[float] = field(default_factory=list)

    @property
    def variance(self) -> float:
        return self.loss / max(self.dof, 1)

    def agrees_with(self, other: "Candidate[Point]") -> bool:
        """Once two starts reach one optimum, more will not help."""
        return self.size == other.size and abs(self.loss - other.loss) <= 1e-3 * self.loss


class Problem(ABC, Generic[Point]):
    smallest: int
    largest: int
    """The highest rank that the number of values can support."""
    patience: int = PATIENCE
    """How many idle operators to look past while the data stay unexplained."""

    @abstractmethod
    def descend(self, start: Point) -> Candidate[Point]: ...

    def challenge(self, start: Point, holder: Candidate[Point]) -> Candidate[Point]:
        """A descent that may stop once it is clear whether it beats the holder."""
        return self.descend(start)

    def is_sketch(self, candidate: Candidate[Point]) -> bool:
        """Whether its descent stopped short of the optimum."""
        return False

    def finished(self, candidate: Candidate[Point]) -> Candidate[Point]:
        """The optimum itself, for a sketch."""
        return candidate

    @abstractmethod
    def enlarged(self, candidate: Candidate[Point], count: int) -> Point: ...

    @abstractmethod
    def reduced(self, candidate: Candidate[Point], size: int) -> Candidate[Point]:
        """The strongest operators alone, without a refit."""

    @abstractmethod
    def evidence(self, low: Candidate[Point], high: Candidate[Point]) -> float:
        """What high gains over low, relative to chance: above 1 is significant, and NaN is unknown."""

    @abstractmethod
    def explains(self, candidate: Candidate[Point]) -> bool:
        """Whether the residual passes for noise."""

    def may_grow(self, candidate: Candidate[Point]) -> bool:
        """False where a cheap test shows that a higher rank is not worth fitting."""
        return True

    def prefers(self, new: Candidate[Point], old: Candidate[Point]) -> bool:
        if new.size == old.size:
            return new.loss < old.loss
        return self.evidence(old, new) > 1 if new.size > old.size else self.evidence(new, old) <= 1


@dataclass
class Ladder(Generic[Point]):
    """`best` is what the data ask for, and `chosen` the best within the caller's cap on the rank."""

    best: Candidate[Point]
    chosen: Candidate[Point]
    rungs: dict[int, Candidate[Point]]
    capped: bool

    def trials(self, problem: Problem[Point]) -> tuple[RankTrial, ...]:
        rungs = [self.rungs[size] for size in sorted(self.rungs)]
        gains = [math.nan, *(problem.evidence(low, high) for low, high in zip(rungs, rungs[1:], strict=False))]
        return tuple(RankTrial(rung.size, rung.loss, gain) for rung, gain in zip(rungs, gains, strict=True))


def climb(
    problem: Problem[Point], start: Point | Candidate[Point], cap: int | None, *, prune: bool = True
) -> Ladder[Point]:
    rungs: dict[int, Candidate[Point]] = {}

    def fitted(point: Point, holder: Candidate[Point] | None = None) -> Candidate[Point]:
        candidate = problem.descend(point) if holder is None else problem.challenge(point, holder)
        if candidate.size not in rungs or candidate.loss < rungs[candidate.size].loss:
            rungs[candidate.size] = candidate
        return rungs[candidate.size]

    def finished(candidate: Candidate[Point]) -> Candidate[Point]:
        if problem.is_sketch(candidate):
            candidate = problem.finished(candidate)
            rungs[candidate.size] = candidate
        return candidate

    best = last = rungs.setdefault(start.size, start) if isinstance(start, Candidate) else fitted(start)
    idle = 0
    while last.size < problem.largest and (cap is None or best.size <= cap) and problem.may_grow(best):
        ceiling = problem.largest if cap is None else min(problem.largest, max(cap, last.size) + 1)
        added = min(max(1, last.size // 4), ceiling - last.size)
        previous, last = last, fitted(problem.enlarged(last, added), best)
        if not problem.is_sketch(last):
            best = finished(best)  # or the challenger would be credited with what the holder left
        if problem.evidence(best, last) > 1:
            best, idle = last, 0
        elif (idle := idle + 1) > problem.patience or problem.explains(best):
            break
        if last.size <= previous.size:
            break

    top = best = finished(best)
    while prune and best.size > problem.smallest:
        trimmed = problem.reduced(best, best.size - 1)
        # An extra operator may only have led the others out of a local optimum, so a grown top is always tested.
        firm = problem.evidence(trimmed, top) > (1 if trimmed.loss > FIRM * top.loss else FIRM)
        if firm and not (cap is not None and best.size == cap + 1):
            break
        smaller = fitted(trimmed.point)
        if not problem.evidence(smaller, top) <= 1 or (problem.explains(top) and not problem.explains(smaller)):
            break
        best = smaller
    chosen = best
    if cap is not None and best.size > cap:
        chosen = finished(rungs[cap]) if cap in rungs else fitted(problem.reduced(best, cap).point)
    return Ladder(best, chosen, rungs, chosen is not best)
