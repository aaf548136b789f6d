"""How well the data pin down the maps near a fitted one: a stochastic Cramer-Rao bound."""

import math
from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from qsuper._sensing.protocol import Metric, Model
from qsuper._solvers.forms import Form, Preconditioner
from qsuper._solvers.krylov import conjugate_gradients
from qsuper._support.arrays import Array, complex_normal, dagger, energy, hermitian_part, inner
from qsuper._values.factors import Factors

_MAX_STEPS = 800
_SINGULAR = 1e7
_MOST_PROBES = 6
_CLOSE = 4.0


class Sensitivity(NamedTuple):
    """Both are infinite if some change of the map cannot be seen."""

    gain: float
    """The mean squared Frobenius error that values of unit variance cause."""
    imbalance: float
    """That gain over the one of a design with the same information, spread evenly."""


def _with_unit_metric(stack: Array, partners: Array, constrain: Preconditioner) -> Array:
    """Makes the norm of a step that of the map's change, and of white noise a gradient that is white in that norm.

    The part that only remixes the operators is dropped.
    """
    rows, stacked = partners.reshape(len(partners), -1), stack.reshape(len(partners), -1)
    within = stacked @ dagger(rows)
    scaled = ((stacked - within @ rows) / 2**0.5 + hermitian_part(within) @ rows).reshape(partners.shape)
    return constrain(scaled)[0]


def _probes(
    model: Model, form: Form, point: Factors, weights: Array | None, rng: np.random.Generator
) -> Iterator[tuple[float, float, float]]:
    """For random directions g: g F^-1 g, the same for an even design, and a lower bound on the top eigenvalue of F^-1.

    An unseen direction holds 1 / parameters of g's energy, so the solve must get well below that.
    """
    partners = form.partners(point)
    fisher = partial(model.tangent(point, partners).normal, weights=weights)
    precondition = Preconditioner(model.metric(point, weights), partners, form.constrained)
    identity = np.eye(model.dim, dtype=complex)
    constrain = Preconditioner(Metric(identity, identity), partners, form.constrained)

    while True:
        direction = _with_unit_metric(complex_normal(rng, *partners.shape), partners, constrain)
        even = energy(direction) ** 2 / (inner(direction, fisher(direction)) or math.nan)
        allowed, gain, solution = 1e-3 * energy(direction) / form.parameters(model.dim, point.size), 0.0, None
        for iterate in islice(conjugate_gradients(fisher, direction, precondition), _MAX_STEPS):
            gain += iterate.gain
            if not gain <= _SINGULAR * even:
                break
            if energy(iterate.residual) <= allowed:
                solution = iterate.solution
                break
        if solution is None:
            return
        yield gain, even, energy(_with_unit_metric(solution, partners, constrain)) / gain


def sensitivity(
    model: Model, form: Form, point: Factors, weights: Array | None, limit: float, rng: np.random.Generator
) -> Sensitivity:
    """Estimate the trace of the inverse Fisher information F, well enough to compare the imbalance with a limit.

    Where one weak direction makes up the trace, a probe may all but miss it. Its solution still points that way,
    which bounds the trace from below, and more probes are drawn while the comparison is close.
    """
    probes = []
    for probe in _probes(model, form, point, weights, rng):
        probes.append(probe)
        gains, evens, bounds = np.transpose(probes)
        gain = float(max(gains.mean(), bounds.max()))
        imbalance = gain / float(evens.mean())
        if len(probes) == _MOST_PROBES or not limit / _CLOSE ** (2 / len(probes)) < imbalance < limit * _CLOSE:
            return Sensitivity(gain, imbalance)
    return Sensitivity(math.inf, math.inf)
