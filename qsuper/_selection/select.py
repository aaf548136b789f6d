"""From a start to the optimum on all the raw values, at the rank and with the floor that the data ask for."""

from collections.abc import Callable
from typing import NamedTuple

from qsuper._maps.factors import Factors
from qsuper._models.parameters import Parameters
from qsuper._selection.floors import simplest, with_floor
from qsuper._selection.rank_path import RankPath, choose_rank
from qsuper._selection.search import Fitted, Search
from qsuper._selection.thresholds import FIRM, RESTARTS
from qsuper._support.descent import StopReason

_RENEWALS = 3


class Wanted(NamedTuple):
    cap: int | None
    floor: bool | None
    """True always fits a floor, False never, and None where it beats chance and the rank is free."""

    @property
    def tests_floor(self) -> bool:
        return self.floor is None and self.cap is None

    @property
    def allows_floor(self) -> bool:
        return bool(self.floor) or self.tests_floor


def _firm_part(search: Search, fit: Fitted) -> Fitted:
    """The fit without its doubtful operators, which may only be standing in for a floor."""
    firm = fit
    while firm.rank > search.smallest and not fit.residual.is_exact and not (search.generic and search.explains(fit)):
        if search.significance(fewer := search.reduced(firm, firm.rank - 1), firm) > FIRM:
            break
        firm = fewer
    return fit if firm is fit else search.fit(firm.parameters)


def _has_empty_floor(fit: Fitted) -> bool:
    floor = fit.parameters.floor.values()
    return bool(floor) and not any(block.values.any() for block in floor)


def _choose(search: Search, start: Parameters, wanted: Wanted) -> RankPath[Fitted]:
    """The floor goes first, since it takes the place of many weak operators. It is tried again at the final rank."""
    fit = bare = search.fit(start)
    if wanted.floor:
        fit = with_floor(search, fit, forced=True)
    elif wanted.tests_floor and (floored := with_floor(search, bare := _firm_part(search, fit))).parameters.floor:
        fit = floored
    # Positivity keeps needless operators small in a likelihood, so there a given rank is kept.
    prune = wanted.cap is None or search.objective.likelihood.variance != 1 or search.is_least_squares
    is_settled = search.generic and search.is_least_squares and not fit.parameters.floor  # by the start
    path = choose_rank(search, fit, wanted.cap, prune=prune and not is_settled)
    if not wanted.tests_floor:
        return path
    wider = path.by_rank.get(path.best.rank + 1)
    # An operator that takes the floor's place altogether competes with the fit that has neither.
    if wider and _has_empty_floor(wider) and search.significance(bare, wider) > 1:
        return choose_rank(search, search.fit(wider.parameters.with_floor({})), None)
    if path.best is not fit and (floored := with_floor(search, path.best)) is not path.best:
        path = choose_rank(search, floored, None)
    return simplest(search, path) if path.best.parameters.floor else path


def select(
    search: Search, start: Parameters, wanted: Wanted, restart: Callable[[Fitted], Factors] | None
) -> tuple[Search, RankPath[Fitted]]:
    """Returns the search too, since the weights of the values may have changed."""
    path = _choose(search, start, wanted)
    for _ in range(_RENEWALS):
        likelihood = search.objective.likelihood.at_prediction(search.iterate(path.best).prediction.values)
        if likelihood is None:
            break
        search = search.on(likelihood=likelihood)
        path = _choose(search, path.chosen.parameters, wanted)
    for _ in range(RESTARTS):
        old = path.best
        if restart is None or path.capped or (search.explains(old) and old.stop is StopReason.CONVERGED):
            break
        other = search.fit(old.parameters.with_core(restart(old)))
        if not search.prefers(other, old) or other.agrees_with(old):
            break
        path = _choose(search, other.parameters, wanted)
    return search, path if path.capped else path.ending_in(search.polished(path.best))
