"""A floor of a few terms may be a map of low rank in disguise. The fit then comes out with that rank, and no floor."""

import math

import numpy as np
from scipy.special import ndtri

from qsuper._maps.factors import Factors, canonical
from qsuper._models.once import Once
from qsuper._models.parameters import Parameters
from qsuper._noise.table import FLOOR_NOISES
from qsuper._noise.terms import JUMPS
from qsuper._optimise.bounded import bounded_solution
from qsuper._optimise.curvature import unit_diagonal
from qsuper._optimise.optimiser import affords_matrix
from qsuper._selection import chance
from qsuper._selection.decisions import Larger, Smaller, try_smaller, unless_needed
from qsuper._selection.floors import first_terms, floor_information, is_generator, whole_map, with_floor
from qsuper._selection.rank_path import RankPath, choose_rank
from qsuper._selection.search import Fitted, Search
from qsuper._selection.thresholds import DECISIVE, FEW_RATES, RANK_LEVEL, UNITARY_LEVEL
from qsuper._stages.blocks import Block
from qsuper._support.arrays import Array, dagger

_MOST_NOISE = 0.1  # the share of weak operators that may be noise; about half of it biases their weight


def _other_rates(fit: Fitted, kept: int) -> chance.Extension:
    """Return what a fit has beyond a few of its rates. Only those above zero have gained anything."""
    active = sum(int(np.count_nonzero(block.values)) for block in fit.parameters.floor.values())
    if is_generator(fit.objective):  # its start has the floor already, so this is the only test that it meets
        active = max(active, sum(len(block.values) for block in fit.parameters.floor.values()) // 2)
    return chance.Extension(max(active - kept, 1), level=RANK_LEVEL / 10)


def _needed_terms(fit: Fitted) -> Array | None:
    """Return the places of a few rates that stand far out, if all the others together gain only by chance.

    The rates are picked one by one on the quadratic model of the loss, so this takes no pass over the data.
    """
    floor = fit.parameters.floor
    objective = fit.objective
    rates = np.concatenate([block.values for block in floor.values()])
    has_full_rank = np.concatenate([FLOOR_NOISES[name].has_full_rank(block.terms) for name, block in floor.items()])
    information, scales = unit_diagonal(floor_information(fit.iterate, len(rates)), 1e-9)
    side = information @ (rates * scales)
    rounding = objective.model.exact_share**2 * objective.signal / objective.likelihood.count
    variance = max(fit.residual.variance, rounding)
    whole_gain = side @ (rates * scales) / variance

    most = int(np.count_nonzero(~has_full_rank))
    if not fit.residual.is_exact:
        most = min(most, FEW_RATES * min(len(floor), 2))
    kept: list[int] = []
    solution = np.zeros(0)
    while whole_gain - side[kept] @ solution / variance > _other_rates(fit, len(kept)).most_gain:
        if len(kept) == most:
            return None
        slopes = side - information[:, kept] @ solution
        slopes[kept] = -np.inf
        slopes[has_full_rank] = -np.inf
        kept.append(int(np.argmax(slopes)))
        solution = bounded_solution(information[kept][:, kept], side[kept], np.zeros(len(kept)))[0]

    # Where the kept rates are themselves barely seen, the others may matter as much.
    is_plausible = len(kept) <= FEW_RATES and not fit.parameters.bench  # a real device has no exactly low rank
    by_chance = chance.of_rates(len(kept)) if is_plausible else _other_rates(fit, 0)
    if kept and whole_gain <= DECISIVE * by_chance.most_gain:
        return None
    if fit.parameters.bench and fit.rank == 1 and not kept and _shows_sum_of_rates(fit, ~has_full_rank):
        return None
    return np.array(kept, int)[solution > 0]


def _shows_sum_of_rates(fit: Fitted, is_local: Array) -> bool:
    """Return whether equal errors on every qubit beat chance.

    A learnt bench can take the blame for each rate, so that a noisy gate passes for a unitary. It hardly hides the sum.
    """
    floor = fit.parameters.floor
    first = first_terms(fit.objective)
    rates = np.concatenate([block.values for block in floor.values()])
    is_first = np.concatenate([np.isin(block.terms, first.get(name, [])) for name, block in floor.items()])
    equal = 1.0 * (is_first & is_local)
    # The direction in which the rates rise alike, while the bench makes up for that as well as it can.
    information = fit.iterate.block_information()
    count = len(rates)
    of_bench = np.linalg.lstsq(information[count:, count:], -information[count:, :count] @ equal)[0]
    direction = np.r_[equal, of_bench]
    slope_at_zero = direction @ (information[:, :count] @ rates - fit.iterate.gradient[fit.iterate.core_size :])
    return bool(slope_at_zero > ndtri(1 - UNITARY_LEVEL) * math.sqrt(direction @ information @ direction))


def _only(parameters: Parameters, places: Array) -> Parameters:
    """Return the parameters with only those rates of the floor that have these places, counted through its blocks."""
    floor = {}
    first = 0
    for name, block in parameters.floor.items():
        is_kept = np.isin(first + np.arange(len(block.terms)), places)
        if is_kept.any():
            floor[name] = Block(block.terms[is_kept], block.values[is_kept])
        first += len(block.terms)
    return parameters.with_floor(floor)


def _unless_rest_is_needed(fit: Fitted, simpler: Fitted, dropped: chance.Extension) -> Fitted:
    """Return the simpler fit if the rates that it lacks gain only by chance, or else the fit itself."""
    return unless_needed(fit, Smaller("the rest of the floor", simpler, fit.search.test(simpler, fit, dropped)))


def _careful_fit(search: Search, start: Parameters) -> Fitted:
    """Return the optimum, polished where that is quick. A needless operator of a large map takes long to die away."""
    fit = search.fit(start)
    return fit.polished() if affords_matrix(fit.iterate) else fit


def _weight_outside(core: Factors, span: Factors) -> float:
    """Return the weight of a core's operators that lies outside the span of others. Both sets are orthonormal."""
    shares_inside = (abs(core.rows @ dagger(span.rows)) ** 2).sum(axis=1)
    return float(abs(core.weights) @ (1 - shares_inside))


def _as_operators(search: Search, few_rates: Parameters) -> RankPath[Fitted] | None:
    """Return the choice of rank for a map with no floor, which starts with one operator for each of the few rates.

    It is None if the data fix those operators only as rates. Set free, they would fill with noise, which adds to their
    weight and so to the infidelity.
    """
    terms = {name: block.terms for name, block in few_rates.floor.items()}
    count = sum(map(len, terms.values()))
    whole = canonical(whole_map(search.objective, few_rates))
    core = search.objective.constraint.project(whole, min(few_rates.rank + count, search.largest))

    def one_less(best: Fitted) -> Smaller[Fitted] | None:
        """An operator that is known beforehand shows far sooner than one that must be found, so the rates test it."""
        if best.rank <= few_rates.rank:
            return None
        fewer = _careful_fit(search, search.reduced(best, best.rank - 1).parameters)
        # Their descent also gains what the core's has left, which counts as that many more parameters.
        left = 2 * search.policy.tolerance * search.objective.parameter_count(fewer.parameters)
        again = Larger("the few rates", fewer.parameters.with_terms(terms), chance.of_rates(count + int(2 * left)))
        found = search.challenge(again, fewer)
        # A needless operator goes on absorbing noise in that descent, which is no gain of the rates.
        rivals = fewer, search.unfitted(found.parameters.with_floor({}))
        return Smaller(again.name, fewer, min(search.compare(again, rival, found) for rival in rivals))

    best = try_smaller(_careful_fit(search, few_rates.with_core(core).with_floor({})), one_less).best
    of_rates = abs(whole.weights[few_rates.rank :]).sum()
    if best.rank > few_rates.rank and _weight_outside(canonical(best.parameters.core), whole) > _MOST_NOISE * of_rates:
        return None
    return choose_rank(search, best.polished(), None, prune=best.rank <= few_rates.rank)


def _without_needless_heating(path: RankPath[Fitted]) -> RankPath[Fitted]:
    """Return the path to a generator without those rates of heating that do not beat chance."""
    fit = path.best
    rates = fit.parameters.blocks[JUMPS]
    information, scales = unit_diagonal(floor_information(fit.iterate, len(rates.terms)), 1e-9)
    gains = (rates.values * scales) ** 2 / np.linalg.inv(information).diagonal()
    is_kept = gains > fit.residual.variance * chance.of_rates(1, RANK_LEVEL / len(gains)).most_gain
    is_kept |= ~np.isin(rates.terms, fit.objective.model.terms.heating)
    dropped = int(np.count_nonzero(rates.values[~is_kept]))
    fewer = fit.search.fit(_only(fit.parameters, np.flatnonzero(is_kept)))
    return path.ending_in(_unless_rest_is_needed(fit, fewer, chance.Extension(max(dropped, 1))))


def simplest(path: RankPath[Fitted]) -> RankPath[Fitted]:
    """Return the path to a map with no floor, or with few rates, if that explains the data as well."""
    fit = path.best
    search = fit.search
    if not fit.parameters.floor or (fit.rank > FEW_RATES and not fit.residual.is_noise):
        return path
    if is_generator(fit.objective) and search.policy.is_generic:
        # A large core that is nearly settled leaves enough to pass for a rate, since the two trade against each other.
        fit = fit.renewed()
        fit = fit.continued(fit.search, tolerance=1 / fit.objective.parameter_count(fit.parameters))
        search = fit.search
        path = path.ending_in(fit)
    needed = _needed_terms(fit)
    if needed is None:
        return _without_needless_heating(path) if is_generator(fit.objective) else path
    few_rates = _only(fit.parameters, needed)
    dropped = _other_rates(fit, len(needed))
    if isinstance(fit.objective.model, Once) and not is_generator(fit.objective):  # a generator's rates have names
        plain = _as_operators(search, few_rates)
        will_do = plain and _unless_rest_is_needed(fit, plain.best, dropped) is plain.best
        if plain and will_do and with_floor(plain.best, dropped.level) is plain.best:
            return plain
    return path.ending_in(_unless_rest_is_needed(fit, search.fit(few_rates), dropped))
