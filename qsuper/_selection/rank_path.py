"""The choice of rank: add operators while they explain more than chance would, then try without the weakest."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, NamedTuple

from qsuper._selection.decisions import (
    Climb,
    Decision,
    Found,
    Larger,
    Smaller,
    decided,
    try_larger,
    try_smaller,
    try_starts,
)
from qsuper._selection.thresholds import DECISIVE, FAR_ABOVE_NOISE, PATIENCE


class RankTrial(NamedTuple):
    """One rank that was tried: its loss, and its gain on the lower rank that it met. Above 1 is beyond chance."""

    rank: int
    loss: float
    significance: float


class RankProblem(ABC, Generic[Found]):
    """A fit whose rank is to be chosen: that of all the values, or that of some block rows for a start."""

    smallest: int
    largest: int
    """The highest rank that the number of values can support."""
    patience: int = PATIENCE
    """How many dropped operators to look past while the data stay unexplained."""

    @abstractmethod
    def fit(self, start: Any, rival: Found | None = None) -> Found:
        """Return the optimum. The descent may stop once it is clear that it cannot beat a rival of lower rank."""

    @abstractmethod
    def enlarged(self, candidate: Found, count: int) -> Any:
        """Return a start with `count` more operators."""

    @abstractmethod
    def reduced(self, candidate: Found, rank: int) -> Found:
        """Return the strongest operators alone, without a refit."""

    @abstractmethod
    def significance(self, low: Found, high: Found) -> float:
        """Return what high gains over low, relative to chance: above 1 is significant, and NaN is unknown."""

    @abstractmethod
    def explains(self, candidate: Found) -> bool:
        """Return whether the residual passes for noise."""

    @abstractmethod
    def may_grow(self, candidate: Found) -> bool:
        """Return False where a cheap test shows that a higher rank is not worth fitting."""

    def refit(self, trimmed: Found, rival: Found | None = None) -> Found:
        """Return the optimum below what `reduced` gave. It may stop once a larger rival clearly stays ahead."""
        return self.fit(trimmed.parameters)

    def challenge(self, larger: Larger, holder: Found) -> Found:
        return self.fit(larger.start, holder)

    def compare(self, larger: Larger, holder: Found, found: Found) -> float:
        return self.significance(holder, found)

    def prefers(self, new: Found, old: Found) -> bool:
        """Return whether the new optimum is better, given that a higher rank must earn its place."""
        if new.rank == old.rank:
            return new.loss < old.loss
        if new.rank > old.rank:
            return self.significance(old, new) > 1
        return self.significance(new, old) <= 1


@dataclass(frozen=True)
class RankPath(Generic[Found]):
    """The outcome of a choice of rank."""

    best: Found
    """What the data ask for."""
    chosen: Found
    """The best within the caller's cap on the rank."""
    decisions: tuple[Decision, ...] = ()
    capped: bool = False
    """Whether the data ask for more than the cap allows."""
    beyond: Found | None = None
    """The higher rank that was tried last and dropped, if any."""

    def ending_in(self, fit: Found) -> "RankPath[Found]":
        return RankPath(fit, fit, self.decisions)

    @property
    def evidence(self) -> tuple[RankTrial, ...]:
        """The decisions as a user sees them: one entry for each rank, from the lowest up."""
        losses: dict[int, float] = {}
        significances = {}
        for decision in self.decisions:
            for rank, loss in ((decision.smaller_rank, decision.smaller_loss), (decision.rank, decision.loss)):
                losses[rank] = min(loss, losses.get(rank, math.inf))
            if decision.rank > decision.smaller_rank:
                significances[decision.rank] = decision.significance
        losses[self.chosen.rank] = self.chosen.loss
        return tuple(RankTrial(rank, losses[rank], significances.get(rank, math.nan)) for rank in sorted(losses))


def _higher_ranks(
    problem: RankProblem[Found], cap: int | None, tried: list[Found], climb: Climb[Found]
) -> Iterator[Larger]:
    """Offer more operators until they stop paying, or until one beyond the cap has been tried."""
    while climb.last.rank < problem.largest and problem.may_grow(climb.best):
        if cap is not None and climb.best.rank > cap:
            return
        last = climb.last
        ceiling = problem.largest if cap is None else min(problem.largest, max(cap, last.rank) + 1)
        added = min(max(1, last.rank // 4), ceiling - last.rank)
        yield Larger(f"rank {last.rank + added}", problem.enlarged(last, added))
        tried.append(climb.last)
        if climb.dropped and (climb.dropped > problem.patience or problem.explains(climb.best)):
            return
        if climb.last.rank <= last.rank:  # the new operators died away
            return


def _one_rank_less(
    problem: RankProblem[Found], top: Found, cap: int | None, tried: list[Found], best: Found
) -> Smaller[Found] | None:
    """Offer the fit without its weakest operator. That may only have led the others out of a local optimum."""
    if best.rank <= problem.smallest:
        return None
    trimmed = problem.reduced(best, best.rank - 1)
    significance = problem.significance(trimmed, top)
    # No refit would make up for the operator if it gains far more than chance, or removes nearly all the loss.
    removes_the_loss = trimmed.loss > FAR_ABOVE_NOISE * top.loss
    is_beyond_doubt = significance > DECISIVE or (removes_the_loss and significance > 1)
    is_just_over_cap = cap is not None and best.rank == cap + 1
    if is_beyond_doubt and not is_just_over_cap:
        return None
    tried.append(problem.refit(trimmed, None if is_just_over_cap else top))
    smaller = min((fit for fit in tried if fit.rank == tried[-1].rank), key=lambda fit: fit.loss)
    adds_up = not problem.significance(smaller, top) <= 1
    is_needed = adds_up or (problem.explains(top) and not problem.explains(smaller))
    return Smaller(f"rank {best.rank}", smaller, problem.significance(smaller, best), is_needed)


def choose_rank(problem: RankProblem[Found], first: Found, cap: int | None, *, prune: bool = True) -> RankPath[Found]:
    """Return the rank that the data ask for: forward selection from a first fit, and then backward elimination."""
    tried = [first]
    climb = try_larger(problem, first, partial(_higher_ranks, problem, cap, tried))
    best = climb.best
    decisions = tuple(climb.decisions)
    if prune:
        pruned = try_smaller(best, partial(_one_rank_less, problem, best, cap, tried))
        best = pruned.best
        decisions += tuple(pruned.decisions)
    if cap is None or best.rank <= cap:
        higher = [fit for fit in tried if fit.rank == best.rank + 1]
        return RankPath(best, best, decisions, beyond=min(higher, key=lambda fit: fit.loss, default=None))
    at_cap = [fit for fit in tried if fit.rank == cap] or [problem.refit(problem.reduced(best, cap))]
    return RankPath(best, min(at_cap, key=lambda fit: fit.loss), decisions, capped=True)


def best_path(
    problem: RankProblem[Found], paths: Iterable[RankPath[Found]], explains: Callable[[Found], bool]
) -> RankPath[Found]:
    """Return the best of the paths from several starts. One that has met the cap on the rank needs no other."""
    path_of = {}

    def attempts() -> Iterator[Found]:
        for path in paths:
            path_of[path.best] = path
            yield path.best

    fits = try_starts(attempts(), lambda fit: path_of[fit].capped or explains(fit), problem.prefers)
    return path_of[fits[0]]


def with_lower_ranks(problem: RankProblem[Found], path: RankPath[Found]) -> RankPath[Found]:
    """Return the path with the evidence for the ranks that its start skipped. Those are not refitted."""
    lowest = path.evidence[0].rank
    fits = [problem.reduced(path.best, rank) for rank in range(1, lowest)]
    fits.append(path.best if lowest == path.best.rank else problem.reduced(path.best, lowest))
    skipped = []
    for low, high in zip(fits, fits[1:], strict=False):
        name = f"rank {high.rank}, which the start's spectrum showed"
        skipped.append(decided(name, low, high, problem.significance(low, high), is_kept=True))
    return replace(path, decisions=(*skipped, *path.decisions))
