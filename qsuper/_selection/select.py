"""From a start to the optimum on all the raw values, at the rank and with the floor that the data ask for."""

from collections.abc import Callable
from typing import NamedTuple

from qsuper._maps.factors import Factors
from qsuper._models.parameters import Parameters
from qsuper._optimise.constraints import CONSTRAINTS, LossyChannel
from qsuper._optimise.optimiser import ROUGH
from qsuper._selection.chance import Extension
from qsuper._selection.floors import simplest, with_floor, with_further_terms
from qsuper._selection.rank_path import RankPath, choose_rank
from qsuper._selection.search import Fitted, Search
from qsuper._selection.thresholds import DECISIVE, GROSS, RESTARTS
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
    firm, is_settled = fit, search.generic and search.is_least_squares and search.explains(fit)  # by the start
    while firm.rank > search.smallest and not (fit.residual.is_exact or is_settled):
        if search.significance(fewer := search.reduced(firm, firm.rank - 1), firm) > DECISIVE:
            break
        firm = fewer
    return firm


def _first_fits(search: Search, start: Parameters, wanted: Wanted) -> tuple[Fitted, Fitted]:
    """The fit to go on from, which has a floor if it needs one; and the fit that the floor had to beat."""
    if not wanted.tests_floor:
        fit = search.renewed(search.fit(start))
        return with_floor(search, fit, forced=True) if wanted.floor else fit, fit
    # On counts a doubtful operator takes most of the steps, so it is not fitted to the end before it is needed.
    is_rough = not search.is_least_squares
    whole = search.descend(start, tolerance=ROUGH if is_rough else None)
    bare = _firm_part(search, whole)
    search.anchor(bare.parameters)
    if is_rough or bare is not whole:
        bare = search.fit(bare.parameters)
    if (floored := with_floor(search, bare)).parameters.floor or bare.rank == whole.rank:
        return floored, bare
    return search.fit(whole.parameters) if is_rough else whole, bare


def _has_empty_floor(fit: Fitted) -> bool:
    floor = fit.parameters.floor.values()
    return bool(floor) and not any(block.values.any() for block in floor)


def _choose(search: Search, start: Parameters, wanted: Wanted) -> RankPath[Fitted]:
    """The floor goes first, since it takes the place of many weak operators. It is tried again at the final rank."""
    fit, bare = _first_fits(search, start, wanted)
    fit = with_further_terms(search, fit)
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
    was_tested = path.best is fit or path.best.agrees_with(bare)
    if not was_tested and (floored := with_floor(search, path.best)) is not path.best:
        path = choose_rank(search, with_further_terms(search, floored), None)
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
    return search, path if path.capped else path.ending_in(search.polished(search.renewed(path.best)))


def without_loss(search: Search, path: RankPath[Fitted]) -> tuple[Search, RankPath[Fitted]]:
    """Where the detectors account for all the lost shots, the map keeps the trace."""
    fit, dim = path.chosen, search.objective.model.dim
    if path.capped or not isinstance(search.objective.constraint, LossyChannel) or not fit.rank:
        return search, path
    if fit.parameters.core.weights.sum() < (1 - GROSS) * dim:
        return search, path
    whole = search.on(constraint=CONSTRAINTS["channel"])
    kept = whole.fit(fit.parameters.with_core(whole.objective.constraint.adopt(fit.parameters.core)))
    return (whole, path.ending_in(kept)) if whole.test(kept, fit, Extension(dim**2)) <= 1 else (search, path)
