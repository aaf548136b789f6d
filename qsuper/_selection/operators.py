"""Where a fit lacks an operator: the extreme eigenvectors of its back-projected residual."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from qsuper._maps.factors import Factors, canonical, zero_map
from qsuper._measurement.preconditioner import Preconditioner
from qsuper._models.parameters import Parameters
from qsuper._optimise.krylov import ritz_pairs
from qsuper._optimise.objective import Iterate, Objective
from qsuper._support.arrays import Array, complex_normal, dagger, inner
from qsuper._support.linalg import times

_LANCZOS_STEPS = 12


def leading_operators(
    back_project: Callable[[Array], Array],
    metric: Preconditioner,
    known: Array,
    count: int,
    positive: bool,
    rng: np.random.Generator,
) -> Factors:
    """Up to `count` eigenvectors of a back-projection outside the span of `known`, in the metric of the inputs."""
    dim, (root, inverse_root) = known.shape[-1], metric.halves
    span = np.linalg.qr(times(known, root).reshape(len(known), dim**2).T)[0].T

    def outside(operator: Array) -> Array:
        return operator - ((span @ operator.ravel().conj()).conj() @ span).reshape(operator.shape)

    def whitened(vector: Array) -> Array:
        return outside(times(back_project(times(outside(vector), dagger(inverse_root))), inverse_root))

    steps = min(_LANCZOS_STEPS + 4 * count, max(dim**2 - len(span), 1))
    eigenvalues, vectors = ritz_pairs(whitened, outside(complex_normal(rng, 1, dim, dim)), steps)
    best = np.argsort(-eigenvalues if positive else -abs(eigenvalues))[:count]
    return Factors(times(vectors[best, 0], dagger(inverse_root)), eigenvalues[best])


def _missing(iterate: Iterate, count: int, rng: np.random.Generator) -> Factors:
    """The operators, with the weights that an even design would ask for."""
    around, positive = iterate.around, iterate.objective.constraint.is_physical
    gradient = iterate.prediction.adjoint(iterate.score)["core"]
    multiplier = around.multiplier(gradient(around.kraus))

    def back_project(operator: Array) -> Array:
        return gradient(operator) - times(operator, multiplier)

    operators, gains = leading_operators(back_project, iterate.preconditioner, around.kraus, count, positive, rng)
    # A needless operator still gets the size of the noise, since a descent cannot start from zero.
    return Factors(operators, (abs(gains) if positive else gains) / 2 / np.linalg.norm(operators, axis=(1, 2)) ** 2)


def enlarged(iterate: Iterate, count: int, rng: np.random.Generator) -> Parameters:
    """The parameters with up to `count` more operators, at the strength that fits best to within a factor of 4."""
    objective, parameters, added = iterate.objective, iterate.parameters, _missing(iterate, count, rng)

    @cache
    def scaled(power: int) -> tuple[float, Parameters]:
        core = canonical(parameters.core.plus(added.scaled(4.0**power)))
        wider = parameters.with_core(objective.constraint.project(core, parameters.rank + count))
        return objective.at(wider).loss, wider

    power, way = 0, -1 if scaled(-1)[0] <= scaled(0)[0] else 1
    while abs(power) < 4 and scaled(power + way)[0] <= scaled(power)[0]:
        power += way
    return scaled(power)[1]


def back_projected(objective: Objective, count: int, rng: np.random.Generator) -> Factors:
    """The strongest operators in the back-projected values of a map that acts once."""
    model, likelihood, empty = objective.model, objective.likelihood, zero_map(objective.model.dim)
    score = likelihood.evaluate(np.zeros(likelihood.values.shape))[1]
    back_project = model.fused(Parameters(empty)).adjoint(score)["core"]
    metric = model.preconditioner(empty, score, likelihood.typical_weights)
    found = leading_operators(back_project, metric, empty.operators, count, objective.constraint.name == "channel", rng)
    image = model.at(Parameters(found)).values
    return canonical(found.scaled(inner(image, score) / (likelihood.energy(image) or math.inf)))
