"""Where a fit lacks an operator: the extreme eigenvectors of its back-projected residual."""

import math
from functools import cache

import numpy as np

from qsuper._maps.factors import Factors, canonical, zero_map
from qsuper._models.parameters import Parameters
from qsuper._optimise.objective import Iterate, Objective
from qsuper._support.arrays import Array, inner
from qsuper._support.linalg import times
from qsuper.sensing._operators.eigen import leading_operators


def gradient_spectrum(iterate: Iterate, count: int, rng: np.random.Generator) -> Factors:
    """Return up to `count` further operators along which the loss falls fastest, weighted by their slopes."""
    around = iterate.around
    positive = iterate.objective.constraint.is_physical
    gradient = iterate.prediction.adjoint(iterate.score)["core"]
    multiplier = around.multiplier(gradient(around.kraus))

    def back_project(operator: Array) -> Array:
        return gradient(operator) - times(operator, multiplier)

    return leading_operators(back_project, iterate.preconditioner, around.kraus, count, positive, rng)


def _missing(iterate: Iterate, count: int, rng: np.random.Generator) -> Factors:
    """Return up to `count` operators that the fit lacks, with the weights that an isotropic design would ask for."""
    operators, gains = gradient_spectrum(iterate, count, rng)
    if iterate.objective.constraint.is_physical:
        # A needless operator still gets the size of the noise, since a descent cannot start from zero.
        gains = abs(gains)
    return Factors(operators, gains / 2 / np.linalg.norm(operators, axis=(1, 2)) ** 2)


def enlarged(iterate: Iterate, count: int, rng: np.random.Generator) -> Parameters:
    """Return the parameters with up to `count` more operators, at the strength that fits best within a factor of 4."""
    objective = iterate.objective
    parameters = iterate.parameters
    added = _missing(iterate, count, rng)

    @cache
    def candidate(power: int) -> Parameters:
        core = canonical(parameters.core.plus(added.scaled(4.0**power)))
        return parameters.with_core(objective.constraint.project(core, parameters.rank + count))

    @cache
    def loss(power: int) -> float:
        return objective.at(candidate(power)).loss

    # Over a long series a jump adds up where a term of H turns away, so it starts weak. A strong one is slow to follow.
    power = -3 if objective.model.is_over_time else 0
    direction = -1 if loss(power - 1) <= loss(power) else 1
    while abs(power) < 4 and loss(power + direction) <= loss(power):
        power += direction
    return candidate(power)


def back_projected(objective: Objective, count: int, rng: np.random.Generator) -> Factors:
    """Return the `count` strongest operators in the back-projected values of a map that acts once, scaled to fit."""
    model = objective.model
    likelihood = objective.likelihood
    empty = zero_map(model.dim)
    score = likelihood.evaluate(np.zeros(likelihood.values.shape))[1]
    back_project = model.fused(Parameters(empty)).adjoint(score)["core"]
    metric = model.preconditioner(empty, score, likelihood.typical_weights)
    positive = objective.constraint.name == "channel"
    found = leading_operators(back_project, metric, empty.operators, count, positive, rng)
    image = model.at(Parameters(found)).values
    best_scale = inner(image, score) / (likelihood.energy(image) or math.inf)
    return canonical(found.scaled(best_scale))
