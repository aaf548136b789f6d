"""Whether a fit needs a floor, and which of its terms. The table of noise says what there is to choose from.

Positivity holds a needless rate near zero, so further terms can join untested. Errors before the core must gain more
than needless ones usually do. Expectation values so precise that they show the floor at second order get no further
terms, since they can find the weak operators themselves.
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from qsuper._maps import expansion
from qsuper._maps.factors import Factors, frobenius_norm, identity_map
from qsuper._models.parameters import Parameters
from qsuper._noise.kinds import Rule, Setting
from qsuper._noise.table import Group, floor_groups, inner_map, outer_rates
from qsuper._noise.terms import JUMPS
from qsuper._optimise.bounded import bounded_solution
from qsuper._optimise.curvature import unit_diagonal
from qsuper._optimise.objective import Iterate, Objective
from qsuper._selection import chance
from qsuper._selection.decisions import Climb, Larger, if_significant, try_larger
from qsuper._selection.score import steepest_term
from qsuper._selection.search import Fitted
from qsuper._selection.thresholds import CLEARLY, FAR_ABOVE_NOISE, RANK_LEVEL
from qsuper._stages.blocks import CoreStep
from qsuper._support.arrays import Array, inner, row_blocks


def is_generator(objective: Objective) -> bool:
    return objective.constraint.name == "lindbladian"


def groups_for(objective: Objective) -> list[Group]:
    """Return the groups of terms that the floor of this fit may have, the likeliest first."""
    model = objective.model
    resolves_qubits = model.experiment.on_qubits and objective.constraint.is_physical
    if not is_generator(objective):
        return floor_groups(Setting(model.dim, model.qubits or 1, False, resolves_qubits))
    named_jumps = None if model.terms.jumps is None else len(model.terms.jumps)
    return floor_groups(Setting(model.dim, model.terms.sites, True, resolves_qubits, named_jumps))


def first_terms(objective: Objective) -> dict[str, Array]:
    """Return the terms that every floor of this fit has. There are none if it can have no floor."""
    groups = groups_for(objective)
    return groups[0].terms if groups else {}


def _unblurred(fit: Fitted) -> Array:
    """Return the values that a floor would depolarise. A generator's are the slopes of those of the prepared states."""
    model = fit.objective.model
    return model.fused(Parameters(identity_map(model.dim))).values if is_generator(fit.objective) else fit.values


def _own_shrinkage(fit: Fitted) -> Array | None:
    """Return how the values move if the core shrinks them by itself, as a general one or a free jump can."""
    iterate = fit.iterate
    if not fit.objective.constraint.is_physical:
        return fit.values
    if not is_generator(fit.objective) or len(iterate.around.kraus) == 1:
        return None
    steps = iterate.around.kraus.copy()
    steps[0] = 0
    return iterate.prediction.derivative({"core": CoreStep(iterate.around.tangent(steps), iterate.around.kraus)})


def _is_plainly_needless(fit: Fitted) -> bool:
    """Return whether expectation values ask for no blur at all. On a generic design that takes just one pass.

    Counts get no such test. Where outcomes are rare, a core takes up the slope of a floor that gains thousands.
    """
    if not (fit.search.policy.trusts_start and fit.residual.is_noise):
        return False
    uninformative = fit.objective.model.uninformative_values()
    unblurred = _unblurred(fit)
    own = _own_shrinkage(fit)
    products = np.zeros((2, 3))
    for rows in row_blocks(unblurred):  # no further array as large as the values is formed
        blur = uninformative[rows] - unblurred[rows]
        directions = [blur] if own is None else [blur, own[rows]]
        weighed = [fit.iterate.score[rows], *map(fit.iterate.weights.of_rows(rows).weigh, directions)]
        products[: len(directions), : len(weighed)] += [[inner(one, other) for other in weighed] for one in directions]
    # A descent leaves some slope along what the core can do by itself, which is none of the floor's.
    slope, curvature, _ = products[0] - products[0, 2] / (products[1, 2] or math.inf) * products[1]
    gain = max(slope, 0) ** 2 / (curvature or math.inf)
    return gain <= fit.residual.variance * chance.of_rates(1).most_gain


def _may_widen(fit: Fitted) -> bool:
    return not fit.residual.is_exact and fit.rank < fit.search.full_rank


def first_step_of_floor(fit: Fitted) -> Parameters:
    """Return the parameters after one Newton step in the first terms of a floor, with the core held still."""
    wider = fit.with_terms(first_terms(fit.objective))
    if wider is fit.iterate:
        return fit.parameters
    information, scales = unit_diagonal(wider.block_information(), 1e-6)
    side = -wider.gradient[wider.core_size :] / scales
    step = np.zeros(wider.size)
    step[wider.core_size :] = bounded_solution(information, side, wider.lowest * scales)[0] / scales
    return wider.moved(step).parameters


def with_floor(fit: Fitted, level: float = RANK_LEVEL, forced: bool = False) -> Fitted:
    """Return the fit with a floor if its first terms beat chance or are `forced`; or else the fit itself."""
    wider = fit.parameters.with_terms(first_terms(fit.objective))
    added = wider.value_count - fit.parameters.value_count
    if not added or not (forced or (_may_widen(fit) and not _is_plainly_needless(fit))):
        return fit
    fit.release()
    return if_significant(fit.search, fit, Larger("a floor", wider, chance.of_rates(added, level), forced))


def _waits_for_an_operator(fit: Fitted, gain: float) -> bool:
    """Return whether a free jump would gain clearly more. Named ones would only chip away at it."""
    if fit.residual.is_noise or fit.rank >= min(fit.search.largest, fit.search.policy.wanted.cap or math.inf):
        return False
    return fit.loss - fit.objective.at(fit.search.enlarged(fit, 1)).loss > CLEARLY * gain


def _rare_jumps(is_early: bool, climb: Climb[Fitted]) -> Iterator[Larger]:
    """Offer a generator's further jumps one at a time, the steepest first. Whole groups of them are degenerate."""
    terms = climb.best.objective.model.terms
    while not climb.dropped and _may_widen(climb.best):
        found = steepest_term(climb.best, {JUMPS: terms.rare_jumps})
        if found is None or (is_early and _waits_for_an_operator(climb.best, found.gain)):
            return
        name = terms.term(JUMPS, found.number).name
        yield Larger(name, climb.best.parameters.with_terms(found.terms), chance.of_rates(1))


def _further_terms(climb: Climb[Fitted]) -> Iterator[Larger]:
    """Offer each group of a channel's terms after the first, under its own rule."""
    for group in groups_for(climb.best.objective)[1:]:
        fit = climb.best
        size = floor_size(fit.objective, fit.parameters)
        added = fit.parameters.with_terms(group.terms).value_count - fit.parameters.value_count
        if not (size and added and _may_widen(fit)):
            continue
        if group.rule is Rule.IF_SIGNIFICANT or fit.search.policy.is_noisy or size**2 < fit.residual.isotropic_error:
            # A weak prior leaves to the earlier terms whatever both could explain.
            wider = fit.parameters.with_terms(group.terms, width=size / math.sqrt(fit.residual.variance or 1.0))
        else:  # data that show more can find the weak operators themselves
            continue
        level = 1 / 2 if group.rule is Rule.IF_LIKELY else RANK_LEVEL
        yield Larger(str(group), wider, chance.of_rates(added, level), is_forced=group.rule is Rule.WITH_FLOOR)


def _stands_in_for_operators(fit: Fitted) -> bool:
    """Return whether a channel's floor is most of the map and still explains little, as when the rank is high."""
    is_large = not is_generator(fit.objective) and floor_size(fit.objective, fit.parameters) > 1 / 2
    return is_large and fit.residual.excess > FAR_ABOVE_NOISE


def with_further_terms(fit: Fitted, is_early: bool = False) -> Fitted:
    """Return the fit with the further terms that its floor calls for.

    If it `is_early`, before the rank is chosen, those wait that would only stand in for operators.
    """
    if not fit.parameters.floor or (is_early and _stands_in_for_operators(fit)):
        return fit
    if is_generator(fit.objective):
        fit = fit.renewed() if fit.residual.is_noise else fit
        return try_larger(fit.search, fit, partial(_rare_jumps, is_early)).best
    search = fit.search.about(fit.parameters)
    if search.objective.model is not fit.objective.model:
        fit.release()
    return try_larger(search, fit, _further_terms).best


def floor_information(iterate: Iterate, count: int) -> Array:
    """Return the information on the first `count` values of the blocks, when the others may make up for them."""
    matrix = iterate.block_information()
    rest, scales = unit_diagonal(matrix[count:, count:], 1e-9)
    across = matrix[count:, :count] / scales[:, None]
    return matrix[:count, :count] - across.T @ np.linalg.solve(rest, across)


def whole_map(objective: Objective, parameters: Parameters) -> Factors:
    """Return the core and the floor as one list of operators."""
    if is_generator(objective) or not parameters.floor:
        return objective.model.summed(parameters)
    inner_part = inner_map(parameters.core, parameters.floor_rates)
    return expansion.expanded(inner_part, outer_rates(parameters.blocks))[0]


def floor_size(objective: Objective, parameters: Parameters) -> float:
    """Return the share of the map by which the floor changes it."""
    if not parameters.floor:
        return 0.0
    if not is_generator(objective):
        return float(-np.expm1(-sum(block.values.sum() for block in parameters.floor.values())))
    floor = objective.model.summed(parameters.with_core(parameters.core.take(slice(0))))
    return frobenius_norm(floor) / (frobenius_norm(parameters.core) or math.inf)
