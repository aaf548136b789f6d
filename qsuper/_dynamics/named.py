"""What a fit may need beside its named terms: heating, misreading, a shifted origin, or further terms."""

import math
from collections.abc import Iterator
from itertools import combinations, pairwise

import numpy as np

from qsuper._dynamics.scan import AFTER_ZERO, EVERY_TIME, FLIPS_UP_TO
from qsuper._likelihoods.gaussian import Gaussian
from qsuper._maps import pauli_basis
from qsuper._maps.factors import zero_map
from qsuper._maps.pauli_channel import local_terms
from qsuper._models.experiments import PLAIN_UP_TO
from qsuper._models.parameters import Parameters
from qsuper._noise.kinds import EVERY_PAIR_UP_TO
from qsuper._noise.pauli_strings import pair_terms
from qsuper._noise.terms import HAMILTONIAN, JUMPS
from qsuper._optimise.curvature import WholeMatrix, unit_diagonal
from qsuper._optimise.objective import Iterate, Objective
from qsuper._selection import chance
from qsuper._selection.decisions import Larger, if_significant
from qsuper._selection.search import Fitted
from qsuper._selection.thresholds import RANK_LEVEL
from qsuper._stages.blocks import Block, Blocks
from qsuper._support.arrays import Array, inner

_STEEPEST = 3  # strings that are tested in full, where one pass gives the slopes of all


def free(terms: Array, values: Array | None = None) -> Block:
    """Return a block whose values may have either sign. They are zero by default."""
    return Block(terms, np.zeros(len(terms)) if values is None else values, -math.inf)


def with_hamiltonian(parameters: Parameters, values: Array) -> Parameters:
    return parameters.with_block(HAMILTONIAN, parameters.blocks[HAMILTONIAN]._replace(values=values))


def first_guess(objective: Objective, terms: Array, bench: Blocks) -> Parameters:
    """Return the parameters with these terms of H at zero. Over time, each jump starts with a small rate."""
    model = objective.model
    jumps = model.terms.usual_jumps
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


def _hoped_loss(iterate: Iterate) -> float:
    """Return the loss that the first step of a descent expects to reach."""
    return iterate.loss + inner(iterate.gradient, WholeMatrix().direction(iterate))


def _if_needed(fit: Fitted, name: str, wider: Parameters, least_hope: float = 0.0) -> Fitted:
    """Return the fit from these wider parameters if that beats chance, or else the fit itself.

    They are tried only if the first step hopes to gain a good part of what chance allows, and `least_hope`.
    """
    added = wider.value_count - fit.parameters.value_count
    if fit.residual.is_exact or added <= 0:
        return fit
    extension = chance.Extension(added)
    hope = fit.loss - _hoped_loss(fit.objective.at(wider))
    if hope < max(fit.residual.variance * extension.most_gain / 3, least_hope):
        return fit
    return if_significant(fit.search, fit, Larger(name, wider, extension))


def with_readout(fit: Fitted) -> Fitted:
    readout = unknown_readout(fit.objective, fit.parameters)
    return fit if readout is None else _if_needed(fit, "the bench", fit.parameters.with_block(*readout))


def _origins(fit: Fitted) -> Iterator[Block]:
    """Yield the ways in which the origin of the times may be shifted."""
    model = fit.objective.model
    if not model.is_over_time or not len(fit.parameters.blocks[HAMILTONIAN].terms):
        return
    for kind in (EVERY_TIME, AFTER_ZERO)[: 1 + (model.times.min() == 0)]:
        # Only the eigenvectors can run time backwards.
        earliest = model.times[(model.times > 0) | (kind == EVERY_TIME)].min()
        yield Block(np.array([kind]), np.zeros(1), -model.times.max() / 10 if model.has_jacobian else -earliest)


def _with_heating(fit: Fitted) -> Fitted:
    """Heating takes the states out of a small subspace. A large scan pays for that only if it may explain the data."""
    model = fit.objective.model
    is_costly = model.is_over_time and model.dim > PLAIN_UP_TO
    misfit = fit.loss - fit.residual.dof * (fit.residual.stated or fit.residual.variance)
    return _if_needed(fit, "heating", fit.parameters.with_terms({JUMPS: model.terms.heating}), is_costly * misfit / 2)


def with_extensions(fit: Fitted) -> Fitted:
    """Return the settled fit, with a shifted origin and with heating as far as they are needed."""
    for origin in _origins(fit):
        fit = _if_needed(fit, "a shifted origin", fit.parameters.with_block("origin", origin))
    fit = _with_heating(fit)
    return fit.search.descend(fit.parameters)


def _candidates(fit: Fitted) -> tuple[Array, int]:
    """Return the Pauli strings that are worth a test as further terms of H, and among how many they were picked."""
    model = fit.objective.model
    qubits = model.qubits
    pairs = combinations(range(qubits), 2) if qubits <= EVERY_PAIR_UP_TO else pairwise(range(qubits))
    strings = np.setdiff1d(
        np.r_[local_terms(qubits), pair_terms(pairs, qubits)], fit.parameters.blocks[HAMILTONIAN].terms
    )
    if model.is_over_time or len(strings) <= _STEEPEST:
        return strings, len(strings)
    identity = np.eye(model.dim, dtype=complex)[None]
    slopes = pauli_basis.coefficients(fit.iterate.prediction.adjoint(fit.iterate.score)["core"](identity))[0].imag
    return strings[np.argsort(-abs(slopes[strings]))[:_STEEPEST]], len(strings)


def _gains(iterate: Iterate, places: Array) -> Array:
    """Return what each of these coordinates would gain alone, as far as the other parameters cannot do the same."""
    model = iterate.objective.model
    information = iterate.information(np.empty((0, 0)))
    of_terms = iterate.blocks[HAMILTONIAN].terms
    per_speed = information.diagonal()[: len(of_terms)] / model.speeds(HAMILTONIAN, of_terms) ** 2
    information[places, places] += 1e-10 * per_speed.max()
    matrix, scales = unit_diagonal(information, 1e-6)
    others = np.setdiff1d(np.arange(iterate.size), places)
    across = matrix[np.ix_(others, places)]
    share_left = 1 - (across * np.linalg.solve(matrix[np.ix_(others, others)], across)).sum(axis=0)
    slopes = (iterate.gradient / scales)[places]
    is_allowed = (slopes < 0) | (iterate.lowest[places] < 0)  # a rate cannot fall below zero
    return is_allowed * slopes**2 / np.maximum(share_left, 1e-2)


def with_zeros(parameters: Parameters, block: str, numbers: Array) -> Parameters:
    """Return the same generator in a model that has these further terms in a block, each at zero."""
    if block == JUMPS:
        return parameters.with_terms({JUMPS: numbers})
    old = parameters.blocks[block]
    return parameters.with_block(block, free(np.r_[old.terms, numbers], np.r_[old.values, np.zeros(len(numbers))]))


def missing_term(fit: Fitted) -> tuple[str, int] | None:
    """Return the block and number of the Pauli string or the jump that stands out most, if any does clearly."""
    model = fit.objective.model
    is_on_qubits = model.qubits and (model.experiment.on_qubits or not model.terms.hamiltonian)
    if not is_on_qubits or fit.residual.is_exact or fit.dof <= 1:
        return None
    strings, tried = _candidates(fit)
    if not len(strings):
        return None
    jumps = np.setdiff1d(model.terms.own_numbers(JUMPS), fit.parameters.blocks[JUMPS].terms)
    iterate = fit.objective.at(with_zeros(with_zeros(fit.parameters, HAMILTONIAN, strings), JUMPS, jumps))
    candidates = [(HAMILTONIAN, int(number)) for number in strings] + [(JUMPS, int(number)) for number in jumps]
    places = [iterate.places[block].start + list(iterate.blocks[block].terms).index(at) for block, at in candidates]
    gains = _gains(iterate, np.array(places))

    best = int(np.argmax(gains))
    after = max(fit.loss - gains[best], fit.loss / 100)
    extension = chance.Extension(1, 1.0, RANK_LEVEL / 10 / (tried + len(jumps)))
    return candidates[best] if chance.significance(fit.loss, after, extension, fit.dof - 1, None) > 1 else None
