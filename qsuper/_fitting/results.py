"""Between the parameters of a fit and the map that a user gets."""

import numpy as np

from qsuper._maps.factors import canonical
from qsuper._maps.superoperator import Superoperator, factors_of, finished_map
from qsuper._models.parameters import Parameters
from qsuper._noise import dissipators
from qsuper._noise.floored import FlooredChannel, FlooredGenerator, core_of, floor_of, gate_rates
from qsuper._noise.table import generator_rates
from qsuper._noise.terms import JUMPS, NamedFit
from qsuper._optimise.objective import Objective
from qsuper._selection.floors import first_terms, is_generator
from qsuper._stages.blocks import Block, Blocks


def as_map(parameters: Parameters, objective: Objective, dims: tuple[int, ...] | None) -> Superoperator:
    """Return the finished map, whose core has orthogonal operators with tr(A^H A) = N."""
    dim = objective.model.dim
    if is_generator(objective) and objective.model.terms.dims != dissipators.subsystems(dim, dims):
        dims = objective.model.terms.dims  # those of the user's operators
    core = finished_map(objective.constraint.reported(parameters.core), dims)
    terms = objective.model.terms
    listed = terms.each(parameters.floor_rates)
    jumps = [value**0.5 * jump for term, value in listed if term.name in terms.own_jumps for jump in term.jumps]
    if is_generator(objective) and terms.jumps:
        return FlooredGenerator(core, None, jumps)
    if not any(block.values.any() for block in parameters.floor.values()):
        return core
    if is_generator(objective):
        return FlooredGenerator(core, dissipators.as_matrices(generator_rates(parameters.blocks), terms.sites), jumps)
    return FlooredChannel(core, parameters.floor_rates)


def as_parameters(
    superoperator: Superoperator, named: NamedFit | None, bench: Blocks, objective: Objective
) -> Parameters:
    """Return a start at a fitted map. Of a generator's floor that release 1.2 saved, it has only the first terms."""
    floor = {name: Block(*rates) for name, rates in gate_rates(superoperator).items() if len(rates.terms)}
    if isinstance(superoperator, FlooredGenerator) and named is not None:
        floor[JUMPS] = Block(*named.blocks[JUMPS])
    elif isinstance(superoperator, FlooredGenerator):
        matrices = np.asarray(floor_of(superoperator))
        for name, terms in first_terms(objective).items():
            if len(matrices) == objective.model.terms.sites:
                floor[name] = Block(terms, np.maximum(dissipators.rates_along(matrices, terms), 0))
    core = factors_of(core_of(superoperator))
    return Parameters(objective.constraint.project(canonical(core), 2 * core.size + 2), bench).with_floor(floor)
