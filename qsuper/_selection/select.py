"""From a start to the optimum on all the raw values, at the rank and with the floor that the data ask for.

`choose_model` tries the floor, then further operators, then the floor again, and last whether a few rates will do.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

from qsuper._maps.factors import Factors
from qsuper._models.parameters import Parameters
from qsuper._selection.decisions import Smaller, try_smaller
from qsuper._selection.floors import with_floor, with_further_terms
from qsuper._selection.outliers import screened
from qsuper._selection.rank_path import RankPath, best_path, choose_rank
from qsuper._selection.search import Fitted, Search
from qsuper._selection.simplest import simplest
from qsuper._selection.thresholds import DECISIVE, FAR_ABOVE_NOISE, RESTARTS, REWEIGHTINGS
from qsuper._support.descent import StopReason


def choose_model(search: Search, start: Parameters | Fitted) -> RankPath[Fitted]:
    """Return the optimum at the rank and with the floor that the data ask for, as far as the user leaves them open.

    The start may be the search's optimum already.
    """
    is_free = search.policy.wanted.is_free
    if isinstance(start, Parameters):
        start = search.about(start).descend(start, tolerance=search.policy.first_tolerance if is_free else None)
    if is_free:
        return _rank_and_floor(start)
    fit = start.renewed()
    if search.policy.wanted.floor:
        fit = with_floor(fit, forced=True)
    return _terms_and_rank(fit)


def _terms_and_rank(fit: Fitted) -> RankPath[Fitted]:
    """Return the choice of the floor's further terms and of the rank. At a higher rank, the terms are asked again."""
    if fit.search.policy.lacks_basis and fit.parameters.floor:
        return RankPath(fit, fit)
    path = _rank_beside_floor(with_further_terms(fit, is_early=True))
    if path.capped or path.best.rank <= fit.rank:
        return path
    wider = with_further_terms(path.best)
    return path if wider.parameters.value_count == path.best.parameters.value_count else _rank_beside_floor(wider)


def _rank_and_floor(first: Fitted) -> RankPath[Fitted]:
    """The floor goes first, since it takes the place of many weak operators. It is tried again at the final rank."""
    search = first.search
    fit, bare = _floor_or_weak_operators(first)
    path = _terms_and_rank(fit)

    # An operator that takes the floor's place altogether competes with the fit that has neither.
    beyond = path.beyond
    if beyond is not None and _has_empty_floor(beyond) and search.significance(bare, beyond) > 1:
        return choose_rank(beyond.search, beyond.search.fit(beyond.parameters.with_floor({})), None)

    if path.best is not fit and not path.best.agrees_with(bare):
        floored = with_floor(path.best)
        if floored is not path.best:
            path = _terms_and_rank(floored)
    return simplest(path) if search.policy.seeks_low_rank and not search.policy.lacks_basis else path


def _floor_or_weak_operators(whole: Fitted) -> tuple[Fitted, Fitted]:
    """Return the fit to go on from, which has a floor if it needs one; and the bare fit that the floor had to beat."""
    search = whole.search
    is_rough = search.policy.first_tolerance is not None
    bare = without_doubtful_operators(whole)
    if is_rough or bare is not whole:
        whole.release()
        search = whole.search if bare is whole else whole.search.about(bare.parameters)
        bare = search.fit(bare.parameters)
    floored = with_floor(bare)
    if floored.parameters.floor and floored.loss > FAR_ABOVE_NOISE * whole.loss:  # they stood in for no floor
        return with_floor(whole), whole
    if floored.parameters.floor or bare.rank == whole.rank:
        return floored, bare
    bare.release()
    return (search.fit(whole.parameters) if is_rough else whole), bare


def without_doubtful_operators(fit: Fitted) -> Fitted:
    """Return the fit without the operators that may only be standing in for a floor. It is not refitted."""
    search = fit.search
    if fit.residual.is_exact or (search.policy.trusts_start and fit.residual.is_noise):
        return fit

    def one_less(best: Fitted) -> Smaller[Fitted] | None:
        if best.rank <= search.smallest:
            return None
        fewer = search.reduced(best, best.rank - 1)
        return Smaller(f"rank {best.rank}, beyond doubt", fewer, search.significance(fewer, best) / DECISIVE)

    return try_smaller(fit, one_less).best


def _rank_beside_floor(fit: Fitted) -> RankPath[Fitted]:
    """Return the choice of rank from this fit on, with its floor or lack of one left as it is."""
    policy = fit.search.policy
    start_has_pruned = policy.start_has_pruned and not fit.parameters.floor
    return choose_rank(
        fit.search, fit, policy.wanted.cap, prune=policy.prunes and not (start_has_pruned or fit.leaves_sea)
    )


def _has_empty_floor(fit: Fitted) -> bool:
    floor = fit.parameters.floor.values()
    return bool(floor) and not any(block.values.any() for block in floor)


def with_settled_weights(path: RankPath[Fitted]) -> RankPath[Fitted]:
    """Return the choice made again without outliers, and with standard errors taken at the fitted values."""
    for _ in range(REWEIGHTINGS):
        fit = screened(path.best)
        search = fit.search.reweighted(fit)
        if search is None and fit is path.best:
            break
        search = search or fit.search
        search = replace(search, policy=replace(search.policy, start_has_pruned=False))
        path = choose_model(search, (path.chosen if path.capped else fit).parameters)
    return path


def _restarted(path: RankPath[Fitted], restart: Callable[[Fitted], Factors]) -> Iterator[RankPath[Fitted]]:
    """Yield the path, and then those from further starts for as long as each is better."""
    yield path
    for _ in range(RESTARTS):
        old = path.best
        start = old.parameters.with_core(restart(old))
        other = old.search.about(start).fit(start)
        if not old.search.prefers(other, old) or other.agrees_with(old):
            return
        path = choose_model(old.search, other.parameters)
        yield path


def with_restarts(path: RankPath[Fitted], restart: Callable[[Fitted], Factors] | None) -> RankPath[Fitted]:
    """Return the best of a few further starts, if the first leaves the data unexplained."""
    if restart is None:
        return path

    def explains(fit: Fitted) -> bool:
        return fit.residual.is_noise and fit.stop is StopReason.CONVERGED

    return best_path(path.best.search, _restarted(path, restart), explains)


def finished(path: RankPath[Fitted]) -> RankPath[Fitted]:
    """Return the path after a last descent, about its own core and with all the care that the policy asks for."""
    return path if path.capped else path.ending_in(path.best.renewed().polished())
