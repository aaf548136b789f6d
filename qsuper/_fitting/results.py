"""Between the parameters of a fit and the map that a user gets."""

import numpy as np

from qsuper._maps import dissipators
from qsuper._maps.factors import Factors, canonical
from qsuper._maps.floored import Floored, FlooredChannel, FlooredGenerator
from qsuper._maps.pauli_channel import NO_RATES
from qsuper._maps.superoperator import Superoperator, factors_of, from_factors
from qsuper._models.parameters import Parameters
from qsuper._optimise.objective import Objective
from qsuper._selection.floors import floor_terms
from qsuper._stages.blocks import Block, Blocks


def as_map(parameters: Parameters, objective: Objective, dims: tuple[int, ...] | None) -> Superoperator:
    (operators, weights), dim = objective.constraint.reported(parameters.core), objective.model.dim
    core = from_factors(Factors(operators * dim**0.5, weights / dim), dims)
    rates = {name: block.rates for name, block in parameters.floor.items()}
    if not any(part.values.any() for part in rates.values()):
        return core
    if "dissipators" in rates:
        return FlooredGenerator(core, dissipators.as_matrices(rates["dissipators"], objective.model.sites))
    return FlooredChannel(core, {"pauli": NO_RATES} | rates)


def as_parameters(superoperator: Superoperator, objective: Objective, bench: Blocks) -> Parameters:
    """A start at a fitted map. Of a generator's floor it has only the decay, heating and dephasing."""
    core, floor = factors_of(superoperator._core if isinstance(superoperator, Floored) else superoperator), {}
    if isinstance(superoperator, FlooredChannel):
        floor = {name: Block(*rates) for name, rates in superoperator._rates.items() if len(rates.terms)}
    if isinstance(superoperator, FlooredGenerator):
        terms = next(floor_terms(objective))["dissipators"]
        floor = {"dissipators": Block(terms, np.maximum(dissipators.rates_along(superoperator._matrices, terms), 0))}
    return Parameters(objective.constraint.project(canonical(core), 2 * core.size + 2), bench).with_floor(floor)
