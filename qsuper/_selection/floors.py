"""Whether a fit needs a floor, and which of its terms. A new kind of noise joins in `floor_terms`."""

import math
from collections.abc import Iterable, Iterator
from itertools import combinations, islice, pairwise

import numpy as np

from qsuper._maps import dissipators, expansion
from qsuper._maps.factors import Factors, canonical, frobenius_norm
from qsuper._maps.inner_noise import inner_map
from qsuper._maps.pauli_channel import DEPOLARISATION, NO_RATES, local_terms
from qsuper._models.experiments import PLAIN_UP_TO
from qsuper._models.once import Once
from qsuper._models.parameters import Parameters
from qsuper._models.repeats import Repeats
from qsuper._optimise.bounded import bounded_solution
from qsuper._optimise.curvature import unit_diagonal
from qsuper._optimise.objective import Iterate, Objective
from qsuper._selection import chance
from qsuper._selection.rank_path import RankPath, choose_rank
from qsuper._selection.search import Fitted, Search
from qsuper._selection.thresholds import DECISIVE, FEW_RATES, RANK_LEVEL
from qsuper._stages.blocks import Block
from qsuper._support.arrays import Array, inner
from qsuper._support.linalg import add_multiple

_EVERY_PAIR_UP_TO = 7  # qubits

Terms = dict[str, Array]
"""For each block of the floor, the numbers of some of its terms."""


def _strings_of_weight_two(pairs: Iterable[tuple[int, int]], qubits: int) -> Array:
    local = local_terms(qubits).reshape(-1, 3)
    return np.array([local[first, :, None] + local[second] for first, second in pairs], int).ravel()


def _further_terms(qubits: int) -> Iterator[Terms]:
    """Errors on several qubits and decay, then errors that the gate spreads; as many as the size allows."""
    if qubits > _EVERY_PAIR_UP_TO:
        yield {"pauli": _strings_of_weight_two(pairwise(range(qubits)), qubits)}
        return
    pairs, is_small = _strings_of_weight_two(combinations(range(qubits), 2), qubits), 2**qubits <= PLAIN_UP_TO
    yield {"pauli": np.arange(1, 4**qubits) if is_small else pairs, "decay": np.arange(qubits)}
    if qubits > 1:
        yield {"before": np.r_[local_terms(qubits), pairs] if is_small else local_terms(qubits)}


def floor_terms(objective: Objective) -> Iterator[Terms]:
    """The groups of terms that a floor may have, the likeliest first."""
    model, has_qubits = objective.model, 2**objective.model.sites == objective.model.dim
    if objective.constraint.name != "lindbladian":
        # On one qubit, global depolarisation is no different from the three rates.
        yield {"pauli": np.r_[local_terms(model.sites * has_qubits), [DEPOLARISATION] * (model.dim > 2)].astype(int)}
        if model.experiment.on_qubits and objective.constraint.is_physical:
            yield from _further_terms(model.sites)
    elif has_qubits or not isinstance(model, Once):
        # Where levels are far apart, no times show how their decays are phased. A ladder's floor then supplies that.
        terms = np.arange(model.sites * len(dissipators.JUMPS)).reshape(model.sites, -1)
        yield {"dissipators": terms[:, :3].ravel()}
        yield {"dissipators": terms[:, 3:].ravel()}


def rate_count(parameters: Parameters) -> int:
    return sum(len(block.terms) for block in parameters.floor.values())


def _is_plainly_needless(search: Search, fit: Fitted) -> bool:
    """Any floor moves the values towards those of a depolarised state. On a generic design one pass tests that."""
    if not (search.generic and search.explains(fit)) or fit.parameters.bench:  # misreadings can hide a floor
        return False
    iterate = search.iterate(fit)
    fitted, weigh = iterate.prediction.values, iterate.weights.weigh
    direction = np.subtract(search.objective.model.baseline(), fitted, dtype=fitted.dtype, order="C")
    if not search.objective.constraint.is_physical:  # a general core can shrink by itself
        add_multiple(direction, -inner(direction, weigh(fitted)) / (inner(fitted, weigh(fitted)) or math.inf), fitted)
    gain = max(inner(direction, iterate.score), 0) ** 2 / (inner(direction, weigh(direction)) or math.inf)
    return gain <= fit.residual.variance * chance.of_rates(1).most_gain


def _if_significant(search: Search, fit: Fitted, wider: Parameters, level: float = RANK_LEVEL) -> Fitted:
    extension = chance.of_rates(rate_count(wider) - rate_count(fit.parameters), level)
    larger = search.challenge(wider, fit, extension)
    return larger if search.test(fit, larger, extension) > 1 else fit


def _may_widen(search: Search, fit: Fitted) -> bool:
    return not fit.residual.is_exact and fit.rank < search.full_rank


def with_floor(search: Search, fit: Fitted, level: float = RANK_LEVEL, forced: bool = False) -> Fitted:
    """The fit with a floor, if the first group of terms beats chance or is `forced`; or else the fit itself."""
    wider = fit.parameters.with_terms(next(floor_terms(search.objective), {}))
    if rate_count(wider) == rate_count(fit.parameters):
        return fit
    if forced:
        return search.descend(wider)
    if not _may_widen(search, fit) or _is_plainly_needless(search, fit):
        return fit
    return _if_significant(search, fit, wider, level)


def with_further_terms(search: Search, fit: Fitted) -> Fitted:
    """The fit with the other groups of terms, as far as its floor calls for them."""
    for terms in islice(floor_terms(search.objective), 1, None):
        size, wider = floor_size(search.objective, fit.parameters), fit.parameters.with_terms(terms)
        if not size or not _may_widen(search, fit) or rate_count(wider) == rate_count(fit.parameters):
            continue
        if "dissipators" in terms:
            fit = fit if _is_plainly_needless(search, fit) else _if_significant(search, fit, wider)
        elif size**2 < fit.residual.isotropic_error:  # data that show more can find the weak operators themselves
            # A weak prior leaves to the earlier terms whatever both could explain.
            width = size / (fit.residual.variance**0.5 if search.is_least_squares else 1.0)
            wider = fit.parameters.with_terms(terms, width)
            search.anchor(fit.parameters)
            # Each Pauli rate is too weak to test, but their sum matters, and a needless one stays near zero.
            fit = search.descend(wider) if "pauli" in terms else _if_significant(search, fit, wider, 1 / 2)
    return fit


def floor_information(iterate: Iterate, count: int) -> Array:
    """That on the first `count` values of the blocks, when the others are free to make up for them."""
    matrix = iterate.block_information()
    rest, scales = unit_diagonal(matrix[count:, count:], 1e-9)
    across = matrix[count:, :count] / scales[:, None]
    return matrix[:count, :count] - across.T @ np.linalg.solve(rest, across)


def _without(fit: Fitted, kept: int) -> chance.Extension:
    """What a fit loses with all its rates but a few. Only those above zero have gained anything."""
    active = sum(int(np.count_nonzero(block.values)) for block in fit.parameters.floor.values())
    return chance.Extension(max(active - kept, 1), 1.0, RANK_LEVEL / 10)


def _needed_terms(search: Search, fit: Fitted) -> Array | None:
    """The places of a few rates that stand far out, if all the others together gain only by chance."""
    rates = np.concatenate([block.values for block in fit.parameters.floor.values()])
    matrix, scales = unit_diagonal(floor_information(search.iterate(fit), len(rates)), 1e-9)
    side, kept = matrix @ (rates * scales), list[int]()
    objective = search.objective
    variance = max(
        fit.residual.variance, objective.model.exact_share**2 * objective.signal / objective.likelihood.count
    )
    whole = left = side @ (rates * scales) / variance
    solution, pauli = np.zeros(0), fit.parameters.blocks.get("pauli")
    spread_out = [] if pauli is None else np.flatnonzero(pauli.terms == DEPOLARISATION).tolist()  # it has full rank
    most = len(rates) if fit.residual.is_exact else FEW_RATES * (2 if "decay" in fit.parameters.blocks else 1)
    while left > _without(fit, len(kept)).most_gain:
        if len(kept) == min(len(rates) - len(spread_out), most):
            return None
        slopes = side - matrix[:, kept] @ solution
        slopes[kept + spread_out] = -np.inf
        kept.append(int(np.argmax(slopes)))
        solution = bounded_solution(matrix[kept][:, kept], side[kept], np.zeros(len(kept)))[0]
        left = whole - side[kept] @ solution / variance
    # Where the kept rates are themselves barely seen, the others may matter as much.
    is_plausible = len(kept) <= FEW_RATES and not fit.parameters.bench  # a real device has no exactly low rank
    stands_out = whole > DECISIVE * (chance.of_rates(len(kept)) if is_plausible else _without(fit, 0)).most_gain
    return np.array(kept, int)[solution > 0] if stands_out or not kept else None


def _only(parameters: Parameters, places: Array) -> Parameters:
    floor, first = {}, 0
    for name, block in parameters.floor.items():
        if (kept := np.isin(first + np.arange(len(block.terms)), places)).any():
            floor[name] = Block(block.terms[kept], block.values[kept])
        first += len(block.terms)
    return parameters.with_floor(floor)


def whole_map(objective: Objective, parameters: Parameters) -> Factors:
    """The core and the floor as one list of operators."""
    if "dissipators" in parameters.blocks or not parameters.floor:
        return objective.model.summed(parameters)
    rates = {name: block.rates for name, block in parameters.floor.items()}
    return expansion.expanded(inner_map(parameters.core, rates), rates.get("pauli", NO_RATES))[0]


def simplest(search: Search, path: RankPath[Fitted]) -> RankPath[Fitted]:
    """A floor of a few terms may be a map of low rank in disguise, which then comes out with that rank."""
    fit, objective = path.best, search.objective
    if isinstance(objective.model, Repeats):  # they see sums of rates best, for which any few rates can stand in
        return path
    if (fit.rank > FEW_RATES and not search.explains(fit)) or (needed := _needed_terms(search, fit)) is None:
        return path
    few = _only(fit.parameters, needed)
    dropped = _without(fit, len(needed))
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
