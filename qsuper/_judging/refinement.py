"""From a start to the optimum on all the raw values, at the rank and with the floor that the data ask for."""

from collections.abc import Callable
from typing import NamedTuple

from qsuper._judging import thresholds as limits
from qsuper._judging.floors import floor_size, significant_floor, simplest, with_floor
from qsuper._judging.ladder import Ladder, climb
from qsuper._judging.search import Fitted, Search
from qsuper._sensing.model import NO_FLOOR, Point
from qsuper._sensing.scatter import Gaussian
from qsuper._sensing.variance_law import at_fitted_values
from qsuper._support.arrays import Array
from qsuper._support.descent import StopReason


class Wanted(NamedTuple):
    cap: int | None
    floor: bool | None
    """True always fits a floor, False never, and None where it beats chance and the rank is free."""
    unit_floor: Array = NO_FLOOR

    @property
    def tests_floor(self) -> bool:
        return self.floor is None and self.cap is None


def choose(search: Search, start: Point, wanted: Wanted) -> Ladder[Point]:
    """The floor goes first, since it takes the place of many weak operators. It is tried again at the final rank."""
    # Positivity keeps needless operators small in a likelihood, so there a given rank is kept.
    prune = wanted.cap is None or search.objective.scatter.is_quadratic
    if wanted.floor:
        fit = with_floor(search, search.descend(start), wanted.unit_floor)
    elif wanted.tests_floor and not start.floor.size:
        fit = _first_fit(search, start, wanted.unit_floor)
    else:
        fit = search.descend(start)
    ladder = climb(search, fit, wanted.cap, prune=prune and (search.eager or fit.point.floor.size > 0))
    if not wanted.tests_floor:
        return ladder
    untried = ladder.best is not fit and not ladder.best.point.floor.size
    if untried and (floored := significant_floor(search, ladder.best, wanted.unit_floor)) is not None:
        ladder = climb(search, floored, None)
    return simplest(search, ladder, wanted.unit_floor) if ladder.best.point.floor.size else ladder


def _first_fit(search: Search, start: Point, unit_floor: Array) -> Fitted:
    """A floor is tried without the doubtful operators, which may only be standing in for it."""
    fit = search.sketch(start)
    if (firm := _firm_part(search, fit)) is fit:
        fit = search.finished(fit)
        return significant_floor(search, fit, unit_floor) or fit
    return significant_floor(search, search.descend(firm.point), unit_floor) or search.finished(fit)


def _firm_part(search: Search, fit: Fitted) -> Fitted:
    firm = fit
    while search.eager and firm.size > search.smallest and not search.is_exact(fit):
        fewer = search.reduced(firm, firm.size - 1)
        if search.evidence(fewer, firm) > limits.FIRM:
            break
        firm = fewer
    return firm


def refine(
    search: Search, start: Point, wanted: Wanted, again: Callable[[Fitted], Point] | None
) -> tuple[Search, Ladder[Point]]:
    """Returns the search too, since the weights of the values may have changed."""
    ladder = choose(search, start, wanted)
    for _ in range(limits.RESTARTS):
        old = ladder.best
        if again is None or ladder.capped or (search.explains(old) and old.stop is StopReason.CONVERGED):
            break
        other = search.sketch(old.point._replace(core=again(old).core))
        if not search.prefers(other, old) or other.agrees_with(old):
            break
        ladder = choose(search, other.point, wanted)
    if isinstance(scatter := search.objective.scatter, Gaussian):
        corrected = at_fitted_values(scatter, search.site(ladder.best).response.values)
        if corrected is not None:
            search = search.on(scatter=corrected)
            ladder = choose(search, ladder.chosen.point, wanted)
    if not ladder.capped:
        ladder.best = ladder.chosen = search.polished(ladder.best)
    return search, ladder


def refine_at_rank(search: Search, start: Point) -> Ladder[Point]:
    """For a start that has already found the rank too low."""
    fit = search.descend(start)
    return Ladder(fit, fit, {fit.size: fit}, capped=True)


def hidden_floor(search: Search, fit: Fitted, wanted: Wanted) -> float:
    """The size of a floor that the data show, but that the caller's options left out; otherwise zero."""
    if wanted.floor or wanted.tests_floor:
        return 0.0
    floored = significant_floor(search, fit, wanted.unit_floor, limits.ALARM_LEVEL)
    return 0.0 if floored is None else floor_size(floored)
