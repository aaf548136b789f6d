"""A large core fits some of the shot noise, which makes the outcomes look sharper than they are.

Noise in the core blurs the outcomes as a floor would, so the floor comes out weaker by as much. At eight qubits and
1,000 shots that takes two thirds of it. The cure is to take the expected pull of that blur off the gradient (Firth,
1993), much as a variance is divided by n - p.
"""

from dataclasses import replace

import numpy as np

from qsuper._likelihoods.multinomial import Multinomial
from qsuper._maps.pauli_channel import Rates
from qsuper._models.experiments import PLAIN_UP_TO
from qsuper._models.once import Once
from qsuper._models.parameters import Parameters
from qsuper._optimise.objective import Iterate, Objective
from qsuper._support.arrays import Array, complex_normal, inner

_NUDGE = 0.1  # relative to the leading operator; its square must be well above the rounding of single precision


def _blur_from_noise(iterate: Iterate, rng: np.random.Generator) -> Array:
    """Return the mean change of the values, (rows, outcomes), that the noise in the leading operator causes.

    It is of second order in a random turn. Noise turns the operator until the loss has risen by one for each of its
    N^2 parameters.
    """
    dim = iterate.objective.model.dim
    turn = np.zeros(iterate.size)
    iterate.steps(turn)[0] = _NUDGE / dim**0.5 * complex_normal(rng, dim, dim)
    turn = iterate.feasible(turn)
    ahead = iterate.moved(turn).prediction.values
    behind = iterate.moved(-turn).prediction.values
    first_order = (ahead - behind) / 2
    second_order = (ahead + behind) / 2 - iterate.prediction.values
    return second_order * (dim**2 / inner(first_order, iterate.weights.weigh(first_order)))


def without_overfit(objective: Objective, parameters: Parameters, rng: np.random.Generator) -> Objective:
    """Return the objective whose gradient lacks that pull, as it is near these parameters. Small cores have none."""
    is_large_gate = isinstance(objective.model, Once) and objective.model.dim > PLAIN_UP_TO
    if not (parameters.floor and is_large_gate and isinstance(objective.likelihood, Multinomial)):
        return objective
    iterate = objective.at(parameters)
    blur = _blur_from_noise(iterate, rng)
    # An outcome that the gate all but forbids is at least as likely as the blur makes it.
    weights = objective.likelihood.weights(iterate.prediction.values + np.maximum(blur, 0))
    slopes = iterate.prediction.adjoint(weights.weigh(blur))
    pulls = {name: Rates(block.terms, -slopes[name]) for name, block in parameters.blocks.items()}
    pulled = replace(objective, pulls=pulls)
    shift = pulled.at(parameters).loss_of_pulls - iterate.loss_of_pulls
    return replace(pulled, offset=objective.offset + shift)
