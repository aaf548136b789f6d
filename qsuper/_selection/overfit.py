"""A large core fits some of the shot noise, which makes the outcomes look sharper than they are.

Noise in the core blurs the outcomes as a floor would, so the floor comes out weaker by as much. At eight qubits and
1,000 shots that takes two thirds of it. The cure is to take the expected pull of that blur off the gradient (Firth,
1993), much as a variance is divided by n - p.

Where most outcomes are all but forbidden, the core also fits each stray count on its own. A small rotation that caused
those counts then comes out too small, by a sixth on six qubits. A blurred likelihood does not chase single counts.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse

from qsuper._likelihoods.multinomial import Multinomial
from qsuper._maps import pauli_basis
from qsuper._maps.factors import Factors
from qsuper._maps.pauli_channel import Rates, weights_of
from qsuper._models.experiments import PLAIN_UP_TO
from qsuper._models.once import Once
from qsuper._models.parameters import Parameters
from qsuper._optimise.objective import Iterate, Objective
from qsuper._selection.search import Fitted
from qsuper._selection.thresholds import GROSS
from qsuper._support.arrays import Array, complex_normal, dagger, inner
from qsuper._support.linalg import matmul

_NUDGE = 0.1  # relative to the leading operator; its square must be well above the rounding of single precision


_BLUR_COUNTS = 10.0  # added to each outcome; with fewer some bias stays, and with more the rotations scatter
_MOSTLY_FORBIDDEN = 0.75  # the share of the outcomes that can scatter, below which the bias exceeds an error bar


def _is_large_gate(objective: Objective) -> bool:
    is_large = isinstance(objective.model, Once) and objective.model.dim > PLAIN_UP_TO
    return is_large and isinstance(objective.likelihood, Multinomial)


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
    if not (parameters.floor and _is_large_gate(objective)):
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


def with_unbiased_rotations(fit: Fitted) -> Fitted:
    """Return the gate with its rotations on one and two qubits taken from a blurred likelihood, if those are biased.

    All else stays, since the outcomes that never occur are what makes the rest of the map precise.
    """
    model = fit.objective.model
    likelihood = fit.objective.likelihood
    operators, weights = fit.parameters.core
    is_near_unitary = model.qubits and weights[0] > (1 - GROSS) * model.dim
    if not (_is_large_gate(fit.objective) and is_near_unitary and fit.residual.dof < _MOSTLY_FORBIDDEN * fit.dof):
        return fit
    assert isinstance(likelihood, Multinomial)
    blurred = likelihood.blurred(_BLUR_COUNTS * model.dim / float(likelihood.shots.max()))
    other = fit.search.on(likelihood=blurred, pulls={}).descend(fit.parameters).parameters.core
    turn = pauli_basis.coefficients(matmul(other.operators[0], dagger(operators[0]))[None])[0]
    is_local = np.isin(weights_of(np.arange(model.dim**2)), (1, 2))
    rotation = scipy.linalg.expm(1j * pauli_basis.combined(is_local * (turn / turn[0]).imag[None])[0])
    turned = fit.search.unfitted(fit.parameters.with_core(Factors(matmul(rotation[None], operators), weights)))
    return replace(turned, stop=fit.stop, losses=fit.losses)
