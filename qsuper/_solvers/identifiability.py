"""Whether the data pin down a map near the fitted one."""

from itertools import islice

import numpy as np

from qsuper._sensing.protocol import Model
from qsuper._solvers.forms import Form, Preconditioner
from qsuper._solvers.krylov import conjugate_gradients
from qsuper._support.arrays import Array, complex_normal, energy
from qsuper._values.factors import Factors

_MAX_STEPS = 600


def _change_energy(step: Array, partners: Array) -> float:
    """Twice the squared Frobenius norm of the change in the map, for orthonormal partners."""
    overlaps = partners.reshape(len(step), -1).conj() @ step.reshape(len(step), -1).T
    return energy(step) + float(np.trace(overlaps @ overlaps).real)


def is_determined(model: Model, form: Form, point: Factors, rng: np.random.Generator) -> bool:
    """Change the map at random, and try to get the change back from what it does to the values.

    A single direction that the design cannot see holds about 1 / parameters of the change's energy.
    """
    partners = form.partners(point)
    tangent = model.tangent(point, partners)
    planted = complex_normal(rng, *partners.shape)
    planted = Preconditioner(np.eye(model.dim, dtype=complex), partners, form.constrained)(planted)[1]
    allowed = 1e-3 * _change_energy(planted, partners) / form.parameters(model.dim, point.size)

    def normal(step: Array) -> Array:
        return tangent.adjoint(tangent.forward(step))

    precondition = Preconditioner(model.frame(point, None), partners, form.constrained)
    iterates = islice(conjugate_gradients(normal, normal(planted), precondition), _MAX_STEPS)
    return any(_change_energy(found - planted, partners) <= allowed for found, _ in iterates)
