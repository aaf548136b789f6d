"""Where a fit lacks an operator: the extreme eigenvectors of its back-projected residual."""

import numpy as np

from qsuper._sensing.protocol import Model
from qsuper._solvers.forms import Form, Preconditioner
from qsuper._solvers.krylov import ritz_pairs
from qsuper._support.arrays import Array, complex_normal, hermitian_power
from qsuper._support.linalg import times
from qsuper._values.factors import Factors, sum_of_products

_LANCZOS_STEPS = 14


def missing_operators(
    model: Model, form: Form, point: Factors, pull: Array, weights: Array | None, count: int, rng: np.random.Generator
) -> Array:
    """Up to `count` unit operators outside the point's span along which the values would move most with `pull`."""
    partners, dim = form.partners(point), model.dim
    metric = Preconditioner(model.metric(point, weights), partners, form.constrained)
    multiplier = np.zeros((dim, dim), complex)
    if form.constrained:
        multiplier = metric.multiplier(model.tangent(point, partners).adjoint(pull))
    span = np.empty((0, dim**2), complex)
    if len(partners):
        whitened = times(partners, hermitian_power(sum_of_products(metric.root[None], metric.root[None]), -0.5))
        span = np.linalg.qr(whitened.reshape(len(partners), -1).T)[0].T

    def outside(operator: Array) -> Array:
        return operator - ((span.conj() @ operator.ravel()) @ span).reshape(operator.shape)

    def back_projection(vector: Array) -> Array:
        operator = times(outside(vector), metric.root)
        pulled = model.tangent(point, operator).adjoint(pull) - times(operator, multiplier)
        return outside(times(pulled, metric.root))

    start = outside(complex_normal(rng, 1, dim, dim))
    eigenvalues, vectors = ritz_pairs(back_projection, start, _LANCZOS_STEPS + 4 * count)
    best = np.argsort(-eigenvalues if form.constrained else -abs(eigenvalues))[:count]
    operators = times(vectors[best, 0], metric.root)
    return operators / np.linalg.norm(operators, axis=(1, 2), keepdims=True)
