"""Starts for designs with no structure to use: pairs and counts."""

import math
from dataclasses import replace

import numpy as np

from qsuper._likelihoods.multinomial import Multinomial
from qsuper._maps.factors import Factors, canonical
from qsuper._models.parameters import Parameters
from qsuper._optimise.objective import Objective
from qsuper._optimise.optimiser import minimise
from qsuper._selection.operators import back_projected
from qsuper._selection.search import Fitted
from qsuper._starts.start import RANDOM_BLUR, Start
from qsuper._support.arrays import complex_normal


def _largest(objective: Objective) -> int:
    constraint = objective.constraint
    return max(constraint.largest(objective.model.dim, objective.likelihood.count), constraint.smallest)


def _drawn(dim: int, rank: int, rng: np.random.Generator) -> Factors:
    return canonical(Factors(complex_normal(rng, rank, dim, dim), np.ones(rank)))


def spectral_start(objective: Objective, cap: int | None, rng: np.random.Generator, guess: Factors | None) -> Start:
    """Return a start at the strongest operators of the back-projected values, and after that random ones."""
    constraint = objective.constraint
    largest = _largest(objective)

    def restart(fit: Fitted) -> Factors:
        drawn = _drawn(objective.model.dim, min(cap or fit.rank + 1, largest, objective.model.dim**2), rng)
        size = objective.likelihood.energy(objective.model.at(Parameters(drawn)).values)
        return constraint.project(drawn.scaled(math.sqrt(objective.signal / (size or 1.0))), drawn.size)

    if guess is None or guess.size == 0:
        guess = back_projected(objective, min(cap or constraint.smallest, largest), rng)
    return Start(Parameters(constraint.project(guess, max(guess.size, constraint.smallest))), restart=restart)


def blurred_start(objective: Objective, cap: int | None, rng: np.random.Generator, is_generic: bool) -> Start:
    """Return the optimum of a blurred likelihood, from a random channel. The true one has more local optima."""
    assert isinstance(objective.likelihood, Multinomial)
    blurred = replace(objective, likelihood=objective.likelihood.blurred(RANDOM_BLUR), calibration=None, offset=0.0)
    # It need only reach the right valley, and many random settings leave no plateau to rest on before that.
    tolerance = 0.4 if is_generic else 0.1

    def of_rank(rank: int) -> Factors:
        rank = min(rank, _largest(objective))
        core = objective.constraint.project(_drawn(objective.model.dim, rank, rng), rank)
        return minimise(blurred.at(Parameters(core)), tolerance).iterate.around.canonical()

    return Start(Parameters(of_rank(cap or 2)), is_generic=is_generic, restart=lambda fit: of_rank(fit.rank))
