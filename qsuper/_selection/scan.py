"""What a scan may need beside its named terms: heating, misreading, a shifted origin, or further terms."""

import math
from collections.abc import Iterator

import numpy as np

from qsuper._likelihoods.gaussian import Gaussian
from qsuper._maps.factors import zero_map
from qsuper._maps.pauli_channel import weights_of
from qsuper._models.parameters import FLOOR, Parameters
from qsuper._models.scan import AFTER_ZERO, EVERY_TIME
from qsuper._noise.dissipators import JUMPS
from qsuper._noise.table import GENERATOR_NOISE
from qsuper._optimise.curvature import unit_diagonal
from qsuper._optimise.objective import Objective
from qsuper._selection import chance
from qsuper._selection.decisions import Larger, if_significant
from qsuper._selection.search import Fitted
from qsuper._selection.thresholds import RANK_LEVEL
from qsuper._stages.blocks import Block, Blocks
from qsuper._support.arrays import Array

_DECAY, _HEATING, _DEPHASING = range(3)


def free(terms: Array, values: Array | None = None) -> Block:
    return Block(terms, np.zeros(len(terms)) if values is None else values, -math.inf)


def with_hamiltonian(parameters: Parameters, values: Array) -> Parameters:
    return parameters.with_block("hamiltonian", parameters.blocks["hamiltonian"]._replace(values=values))


def first_guess(objective: Objective, terms: Array, bench: Blocks) -> Parameters:
    """No H, and a little decay and dephasing of each qubit."""
    model = objective.model
    jumps = (len(JUMPS) * np.arange(model.sites)[:, None] + [_DECAY, _DEPHASING]).ravel()
    rates = Block(jumps, np.full(len(jumps), 0.1 / model.times.max()))
    return Parameters(zero_map(model.dim), {"hamiltonian": free(terms), GENERATOR_NOISE.name: rates, **bench})


def unknown_readout(objective: Objective, parameters: Parameters) -> tuple[str, Block] | None:
    """The block for each qubit's misreading, unless that is stated or already among the parameters."""
    model, experiment = objective.model, objective.model.experiment
    if not experiment.on_qubits or parameters.bench or "contrast" in parameters.blocks:
        return None
    if isinstance(objective.likelihood, Gaussian):
        return "contrast", Block(np.arange(2 * model.sites), np.zeros(2 * model.sites))
    return ("bench", experiment.bench.block(tilted=False, mixed=False)) if experiment.operator.readout is None else None


def _extensions(objective: Objective, parameters: Parameters) -> Iterator[tuple[str, Block]]:
    model = objective.model
    if len(parameters.blocks["hamiltonian"].terms):
        for kind in (EVERY_TIME, AFTER_ZERO)[: 1 + (model.times.min() == 0)]:
            # Only the eigenvectors can run time backwards.
            earliest = model.times[(model.times > 0) | (kind == EVERY_TIME)].min()
            yield (
                "origin",
                Block(np.array([kind]), np.zeros(1), -model.times.max() / 10 if model.has_jacobian else -earliest),
            )
    yield GENERATOR_NOISE.name, Block(len(JUMPS) * np.arange(model.sites) + _HEATING, np.zeros(model.sites))


def _if_needed(fit: Fitted, name: str, block: Block) -> Fitted:
    """The fit with this block, if that beats chance."""
    is_further = name in FLOOR
    if fit.residual.is_exact or (name in fit.parameters.blocks and not is_further):
        return fit
    wider = fit.parameters.with_terms({name: block.terms}) if is_further else fit.parameters.with_block(name, block)
    extension = chance.Extension(max(wider.value_count - fit.parameters.value_count, 1))
    return if_significant(fit.search, fit, Larger(name, wider, extension))


def with_readout(fit: Fitted) -> Fitted:
    readout = unknown_readout(fit.objective, fit.parameters)
    return fit if readout is None else _if_needed(fit, *readout)


def with_extensions(fit: Fitted) -> Fitted:
    """The fit with a shifted origin and with heating, as far as they are needed, and settled."""
    for name, block in _extensions(fit.objective, fit.parameters):
        fit = _if_needed(fit, name, block)
    return fit.search.descend(fit.parameters)


def missing_term(fit: Fitted) -> int | None:
    """The string on one or two qubits whose slope stands out most, if any does beyond doubt."""
    named, every = fit.parameters.blocks["hamiltonian"], np.arange(1, fit.objective.model.dim**2)
    others = np.setdiff1d(every[weights_of(every) <= 2], named.terms)
    if not len(others) or fit.residual.is_exact or fit.dof <= 1:
        return None
    block = free(np.r_[others, named.terms], np.r_[np.zeros(len(others)), named.values])
    iterate, count = fit.objective.at(fit.parameters.with_block("hamiltonian", block)), len(others)
    information = iterate.information(np.empty((0, 0)))
    information += (
        1e-12 * information.diagonal()[: len(block.terms)].max() * np.diag(np.arange(len(information)) < count)
    )
    matrix, scales = unit_diagonal(information, 1e-6)
    left = 1 - (matrix[count:, :count] * np.linalg.solve(matrix[count:, count:], matrix[count:, :count])).sum(axis=0)
    gains = (iterate.gradient / scales)[:count] ** 2 / np.maximum(left, 1e-2)
    extension, best = chance.Extension(1, 1.0, RANK_LEVEL / 10 / count), int(np.argmax(gains))
    after = max(fit.loss - gains[best], fit.loss / 100)
    return int(others[best]) if chance.significance(fit.loss, after, extension, fit.dof - 1, None) > 1 else None
