"""What a fit may need beside its named terms: heating, misreading, a response, a shifted origin, or further terms."""

import math
from collections.abc import Iterator
from itertools import combinations, pairwise

import numpy as np

from qsuper._dynamics.response import possible_responses, with_solved_response
from qsuper._dynamics.scan import AFTER_ZERO, EVERY_TIME, FLIPS_UP_TO
from qsuper._likelihoods.gaussian import Gaussian
from qsuper._likelihoods.multinomial import Multinomial
from qsuper._maps.factors import zero_map
from qsuper._maps.pauli_channel import local_terms
from qsuper._models.parameters import Parameters
from qsuper._noise.kinds import EVERY_PAIR_UP_TO
from qsuper._noise.pauli_strings import pair_terms
from qsuper._noise.terms import HAMILTONIAN, JUMPS
from qsuper._optimise.curvature import WholeMatrix
from qsuper._optimise.objective import Iterate, Objective
from qsuper._selection import chance
from qsuper._selection.decisions import Larger, Smaller, if_significant, try_smaller
from qsuper._selection.score import Lacking, steepest_term
from qsuper._selection.search import Fitted
from qsuper._selection.thresholds import CLEARLY, RANK_LEVEL
from qsuper._stages.blocks import Block, Blocks
from qsuper._support.arrays import Array, inner


def free(terms: Array, values: Array | None = None) -> Block:
    """Return a block whose values may have either sign. They are zero by default."""
    return Block(terms, np.zeros(len(terms)) if values is None else values, -math.inf)


def with_hamiltonian(parameters: Parameters, values: Array) -> Parameters:
    return parameters.with_block(HAMILTONIAN, parameters.blocks[HAMILTONIAN]._replace(values=values))


def hamiltonian_of(fit: Fitted) -> Array:
    return fit.parameters.blocks[HAMILTONIAN].values


def first_guess(objective: Objective, terms: Array, bench: Blocks, jumps: Array | None = None) -> Parameters:
    """Return the parameters with these terms of H at zero. Over time, each jump starts with a small rate."""
    model = objective.model
    jumps = model.terms.likely_jumps if jumps is None else jumps
    rates = np.zeros(len(jumps))
    if model.is_over_time:
        rates += 0.1 / model.times.max() / model.speeds(JUMPS, jumps)
    return Parameters(zero_map(model.dim), {HAMILTONIAN: free(terms), JUMPS: Block(jumps, rates), **bench})


def unknown_readout(objective: Objective, parameters: Parameters) -> tuple[str, Block] | None:
    """Return the block for the errors of a scan's bench that are neither stated nor among the parameters yet."""
    model = objective.model
    experiment = model.experiment
    if not (model.is_over_time and model.qubits and experiment.on_qubits):
        return None
    if parameters.bench or "contrast" in parameters.blocks:
        return None
    if isinstance(objective.likelihood, Gaussian):
        return "contrast", Block(np.arange(2 * model.qubits), np.zeros(2 * model.qubits))
    has_flips = model.has_product_states and model.dim <= FLIPS_UP_TO
    if experiment.operator.readout is None:
        return "bench", experiment.bench.block(tilted=False, mixed=has_flips)
    return ("bench", experiment.bench.of_preparation()) if has_flips else None


def hoped_loss(iterate: Iterate) -> float:
    """Return the loss that the first step of a descent expects to reach."""
    if math.isinf(iterate.loss):
        return math.inf
    return iterate.loss + inner(iterate.gradient, WholeMatrix().direction(iterate))


def _if_needed(fit: Fitted, name: str, wider: Parameters, least_hope: float = 0.0) -> Fitted:
    """Return the fit from these wider parameters if that beats chance, or else the fit itself.

    They are tried only if the first step hopes to gain a good part of what chance allows, and `least_hope`.
    """
    added = wider.value_count - fit.parameters.value_count
    if fit.residual.is_exact or added <= 0:
        return fit
    extension = chance.Extension(added)
    hope = fit.loss - hoped_loss(fit.objective.at(wider))
    if hope < max(fit.residual.variance * extension.most_gain / 3, least_hope):
        return fit
    return if_significant(fit.search, fit, Larger(name, wider, extension))


def _with_heating(fit: Fitted) -> Fitted:
    """Any rate chips at a systematic residual, so there heating must remove half of it, or beat chance threefold."""
    residual = fit.residual
    heating = fit.objective.model.terms.heating
    misfit = fit.loss - residual.dof * (residual.stated or residual.variance)
    least_hope = min(misfit / 2, 3 * residual.variance * chance.Extension(max(len(heating), 1)).most_gain)
    return _if_needed(fit, "heating", fit.parameters.with_terms({JUMPS: heating}), least_hope)


def with_likely_readout(objective: Objective, start: Parameters) -> Parameters:
    """Return a start that has the unknown readout too, if that is expected to gain far more than chance would."""
    readout = unknown_readout(objective, start)
    if readout is None or not isinstance(objective.likelihood, Multinomial):
        return start
    wider = start.with_block(*readout)
    gain = hoped_loss(objective.at(start)) - hoped_loss(objective.at(wider))
    return wider if gain > CLEARLY * chance.Extension(len(readout[1].terms)).most_gain else start


def _with_less_readout(fit: Fitted) -> Smaller[Fitted] | None:
    """Offer the fit with fewer pairs, or without the bench, that a start took on. They may have stood in for decay."""
    blocks = fit.parameters.blocks
    name = "response" if "response" in blocks else "bench"
    if name not in blocks or (name == "bench" and fit.objective.calibration is not None):
        return None
    smaller = fit.parameters.without(name)
    if name == "response" and len(blocks[name].terms) > 2:
        smaller = with_solved_response(fit.objective, smaller.with_block(name, possible_responses(fit.objective)[0]))
    extension = chance.Extension(fit.parameters.value_count - smaller.value_count)
    if hoped_loss(fit.objective.at(smaller)) > fit.loss + 3 * fit.residual.variance * extension.most_gain:
        return None
    refit = fit.search.descend(smaller)
    return Smaller(f"the {name}", refit, fit.search.test(refit, fit, extension))


def with_readout(fit: Fitted) -> Fitted:
    """Return the fit with the errors of each qubit's bench, and with contrasts and offsets, as far as it needs them."""
    fit = try_smaller(fit, _with_less_readout).best
    readout = unknown_readout(fit.objective, fit.parameters)
    if readout is not None:
        fit = _if_needed(fit, "the bench", fit.parameters.with_block(*readout))
    for response in possible_responses(fit.objective):
        wider = with_solved_response(fit.objective, fit.parameters.with_block("response", response))
        fit = _if_needed(fit, "a response", wider)
    return fit


def _origins(fit: Fitted) -> Iterator[Block]:
    """Yield the ways in which the origin of the times may be shifted."""
    model = fit.objective.model
    if not model.is_over_time or not len(fit.parameters.blocks[HAMILTONIAN].terms):
        return
    for kind in (EVERY_TIME, AFTER_ZERO)[: 1 + (model.times.min() == 0)]:
        # Only the eigenvectors can run time backwards.
        earliest = model.times[(model.times > 0) | (kind == EVERY_TIME)].min()
        yield Block(np.array([kind]), np.zeros(1), -model.times.max() / 10 if model.has_jacobian else -earliest)


def with_extensions(fit: Fitted) -> Fitted:
    """Return the settled fit, with a shifted origin and with heating as far as they are needed."""
    for origin in _origins(fit):
        fit = _if_needed(fit, "a shifted origin", fit.parameters.with_block("origin", origin))
    fit = _with_heating(fit)
    return fit.search.descend(fit.parameters)


def missing_term(fit: Fitted) -> Lacking | None:
    """Return the Pauli string or the jump that stands out most, if any does clearly."""
    model = fit.objective.model
    qubits = model.qubits
    if not qubits or (model.terms.hamiltonian and not model.experiment.on_qubits):
        return None
    pairs = combinations(range(qubits), 2) if qubits <= EVERY_PAIR_UP_TO else pairwise(range(qubits))
    candidates = {HAMILTONIAN: np.r_[local_terms(qubits), pair_terms(pairs, qubits)], JUMPS: model.terms.rare_jumps}
    return steepest_term(fit, candidates, RANK_LEVEL / 10)
