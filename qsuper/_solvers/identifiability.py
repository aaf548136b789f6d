"""How well the data pin down the maps near a fitted one: a stochastic Cramer-Rao bound."""

import math
from itertools import islice
from typing import NamedTuple

import numpy as np

from qsuper._sensing.protocol import Model
from qsuper._solvers.forms import Form, Preconditioner
from qsuper._solvers.krylov import conjugate_gradients
from qsuper._support.arrays import Array, complex_normal, dagger, energy, hermitian_part, inner
from qsuper._values.factors import Factors

_MAX_STEPS = 800
_SINGULAR = 1e7


class Sensitivity(NamedTuple):
    """Both are infinite if some change of the map cannot be seen."""

    gain: float
    """The mean squared Frobenius error that values of unit variance cause."""
    imbalance: float
    """That gain over the one of a design with the same information, spread evenly."""


def _white_direction(partners: Array, form: Form, rng: np.random.Generator) -> Array:
    """A random gradient, white in the Frobenius metric of maps, with no part that only remixes the operators."""
    rows = partners.reshape(len(partners), -1)
    drawn = complex_normal(rng, *rows.shape)
    within = drawn @ dagger(rows)
    direction = ((drawn - within @ rows) / 2**0.5 + hermitian_part(within) @ rows).reshape(partners.shape)
    return Preconditioner(np.eye(partners.shape[-1], dtype=complex), partners, form.constrained)(direction)[0]


def sensitivity(
    model: Model, form: Form, point: Factors, weights: Array | None, rng: np.random.Generator
) -> Sensitivity:
    """Estimate the trace of the inverse Fisher information F as g F^-1 g, for a random direction g.

    An unseen direction holds 1 / parameters of g's energy, so the solve must get well below that.
    """
    partners = form.partners(point)
    tangent, direction = model.tangent(point, partners), _white_direction(partners, form, rng)

    def fisher(step: Array) -> Array:
        image = tangent.forward(step)
        return tangent.adjoint(image if weights is None else weights * image)

    even = energy(direction) ** 2 / (inner(direction, fisher(direction)) or math.nan)
    allowed, gain = 1e-3 * energy(direction) / form.parameters(model.dim, point.size), 0.0
    precondition = Preconditioner(model.frame(point, weights), partners, form.constrained)
    for iterate in islice(conjugate_gradients(fisher, direction, precondition), _MAX_STEPS):
        gain += iterate.gain
        if not gain <= _SINGULAR * even:
            break
        if energy(iterate.residual) <= allowed:
            return Sensitivity(gain, gain / even)
    return Sensitivity(math.inf, math.inf)
