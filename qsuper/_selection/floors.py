"""Whether a fit needs a floor, and which of its terms. A new kind of noise joins in `floor_terms`."""

import math
from collections.abc import Iterator

import numpy as np

from qsuper._maps import dissipators, expansion
from qsuper._maps.factors import Factors, canonical, frobenius_norm
from qsuper._maps.pauli_channel import DEPOLARISATION, local_terms
from qsuper._models.model import Once
from qsuper._models.parameters import Block, Parameters
from qsuper._optimise.bounded import bounded_solution
from qsuper._optimise.curvature import unit_diagonal
from qsuper._optimise.objective import Objective
from qsuper._selection import chance
from qsuper._selection.rank_path import RankPath, choose_rank
from qsuper._selection.search import Fitted, Search
from qsuper._selection.thresholds import FEW_RATES, FIRM, RANK_LEVEL
from qsuper._support.arrays import Array, inner

Terms = dict[str, Array]
"""For each block of the floor, the numbers of some of its terms."""


def floor_terms(objective: Objective) -> Iterator[Terms]:
    """The groups of terms that a floor may have, the likeliest first."""
    model, has_qubits = objective.model, 2**objective.model.sites == objective.model.dim
    if objective.constraint.name != "lindbladian":
        # On one qubit, global depolarisation is no different from the three rates.
        yield {"pauli": np.r_[local_terms(model.sites * has_qubits), [DEPOLARISATION] * (model.dim > 2)].astype(int)}
    elif has_qubits or not isinstance(model, Once):
        # Where levels are far apart, no times show how their decays are phased. A ladder's floor then supplies that.
        terms = np.arange(model.sites * len(dissipators.JUMPS)).reshape(model.sites, -1)
        yield {"dissipators": terms[:, :3].ravel()}
        yield {"dissipators": terms[:, 3:].ravel()}


def rate_count(parameters: Parameters) -> int:
    return sum(len(block.terms) for block in parameters.floor.values())


def _leans_to_depolarisation(search: Search, fit: Fitted) -> bool:
    """Any floor moves the values towards those of a depolarised state, and one pass over them tests that."""
    iterate = search.iterate(fit)
    fitted, weigh = iterate.prediction.values, iterate.weights.weigh
    direction = (search.objective.model.baseline() - fitted).astype(fitted.dtype, copy=False)
    if not search.objective.constraint.is_physical:  # a general core can shrink by itself
        direction -= inner(direction, weigh(fitted)) / (inner(fitted, weigh(fitted)) or math.inf) * fitted
    gain = max(inner(direction, iterate.score), 0) ** 2 / (inner(direction, weigh(direction)) or math.inf)
    return gain > fit.residual.variance * chance.of_rates(1).most_gain


def with_floor(search: Search, fit: Fitted, level: float = RANK_LEVEL, forced: bool = False) -> Fitted:
    """The fit with each further group of terms that beats chance; or itself. The first group may be `forced`."""
    for terms in floor_terms(search.objective):
        wider = fit.parameters.with_terms(terms)
        extension = chance.of_rates(added := rate_count(wider) - rate_count(fit.parameters), level)
        if not added:
            continue
        if forced and not fit.parameters.floor:
            fit = search.descend(wider)
            continue
        is_needless = search.generic and search.explains(fit) and not _leans_to_depolarisation(search, fit)
        if fit.residual.is_exact or fit.rank >= search.full_rank or is_needless:
            break
        if search.test(fit, larger := search.challenge(wider, fit, extension), extension) > 1:
            fit = larger
        elif not fit.parameters.floor:
            break
    return fit


def _needed_terms(search: Search, fit: Fitted) -> Array | None:
    """The places of a few rates that stand far out, if all the others together gain only by chance."""
    rates = np.concatenate([block.values for block in fit.parameters.floor.values()])
    matrix, scales = unit_diagonal(search.iterate(fit).block_information()[: len(rates), : len(rates)], 1e-9)
    side, kept = matrix @ (rates * scales), list[int]()
    objective = search.objective
    variance = max(
        fit.residual.variance, objective.model.exact_share**2 * objective.signal / objective.likelihood.count
    )
    whole = left = side @ (rates * scales) / variance
    solution, pauli = np.zeros(0), fit.parameters.blocks.get("pauli")
    spread_out = [] if pauli is None else np.flatnonzero(pauli.terms == DEPOLARISATION).tolist()  # it has full rank
    while left > chance.of_rates(len(rates) - len(kept), RANK_LEVEL / 10).most_gain:
        if len(kept) == min(len(rates) - len(spread_out), len(rates) if fit.residual.is_exact else FEW_RATES):
            return None
        slopes = side - matrix[:, kept] @ solution
        slopes[kept + spread_out] = -np.inf
        kept.append(int(np.argmax(slopes)))
        solution = bounded_solution(matrix[kept][:, kept], side[kept], np.zeros(len(kept)))[0]
        left = whole - side[kept] @ solution / variance
    # Where the kept rates are themselves barely seen, the others may matter as much.
    stands_out = whole > FIRM * chance.of_rates(len(kept)).most_gain
    return np.array(kept, int) if stands_out or not kept else None


def _only(parameters: Parameters, places: Array) -> Parameters:
    floor, first = {}, 0
    for name, block in parameters.floor.items():
        if (kept := np.isin(first + np.arange(len(block.terms)), places)).any():
            floor[name] = Block(block.terms[kept], block.values[kept])
        first += len(block.terms)
    return parameters.with_floor(floor)


def whole_map(objective: Objective, parameters: Parameters) -> Factors:
    """The core and the floor as one list of operators."""
    if "pauli" not in parameters.blocks:
        return objective.model.summed(parameters)
    return expansion.expanded(parameters.core, parameters.blocks["pauli"].rates)[0]


def simplest(search: Search, path: RankPath[Fitted]) -> RankPath[Fitted]:
    """A floor of a few terms may be a map of low rank in disguise, which then comes out with that rank."""
    fit, objective = path.best, search.objective
    if (fit.rank > FEW_RATES and not search.explains(fit)) or (needed := _needed_terms(search, fit)) is None:
        return path
    few = _only(fit.parameters, needed)
    dropped = chance.of_rates(rate_count(fit.parameters) - len(needed), RANK_LEVEL / 10)
    if isinstance(objective.model, Once):
        core = objective.constraint.project(
            canonical(whole_map(objective, few)), min(fit.rank + len(needed), search.largest)
        )
        plain = choose_rank(search, search.polished(search.fit(few.with_core(core).with_floor({}))), None)
        if search.test(plain.best, fit, dropped) <= 1 and with_floor(search, plain.best, dropped.level) is plain.best:
            return plain
    fewer = search.fit(few)
    return path.ending_in(fewer) if search.test(fewer, fit, dropped) <= 1 else path


def floor_size(objective: Objective, parameters: Parameters) -> float:
    """The share of the map by which the floor changes it."""
    if "dissipators" not in parameters.blocks:
        return float(-np.expm1(-sum(block.values.sum() for block in parameters.floor.values())))
    floor = objective.model.summed(parameters.with_core(parameters.core.take(slice(0))))
    return frobenius_norm(floor) / (frobenius_norm(parameters.core) or math.inf)
