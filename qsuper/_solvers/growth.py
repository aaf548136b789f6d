"""Where a fit lacks an operator: the extreme eigenvectors of its back-projected residual."""

import math
from collections.abc import Callable

import numpy as np

from qsuper._maps.factors import Factors, canonical, dual_on_identity, zero_map
from qsuper._sensing.model import Change, Frame, Point
from qsuper._solvers.krylov import ritz_pairs
from qsuper._solvers.objective import Objective, Site
from qsuper._support.arrays import Array, complex_normal, inner
from qsuper._support.linalg import times

_LANCZOS_STEPS = 12


def leading_operators(
    back_project: Callable[[Array], Array],
    frame: Frame,
    known: Array,
    count: int,
    positive: bool,
    rng: np.random.Generator,
) -> Factors:
    """Up to `count` eigenvectors of a back-projection outside the span of `known`, in the metric of the frame."""
    dim = known.shape[-1]
    span = np.empty((0, dim**2), complex)
    if len(known):
        span = np.linalg.qr(times(known, frame.root).reshape(len(known), -1).T)[0].T

    def outside(operator: Array) -> Array:
        return operator - ((span @ operator.ravel().conj()).conj() @ span).reshape(operator.shape)

    def whitened(vector: Array) -> Array:
        return outside(times(back_project(times(outside(vector), frame.inverse_root)), frame.inverse_root))

    start = outside(complex_normal(rng, 1, dim, dim))
    steps = min(_LANCZOS_STEPS + 4 * count, max(dim**2 - len(span), 1))
    eigenvalues, vectors = ritz_pairs(whitened, start, steps)
    best = np.argsort(-eigenvalues if positive else -abs(eigenvalues))[:count]
    return Factors(times(vectors[best, 0], frame.inverse_root), eigenvalues[best])


def _missing(site: Site, count: int, rng: np.random.Generator) -> Factors:
    chart, form = site.chart, site.objective.form
    multiplier = chart.multiplier(site.ascent.step) if chart.keeps_trace else None

    def back_project(operator: Array) -> Array:
        pulled = site.response.derivative(operator, rough=True).adjoint(site.pull, sides=False).step
        return pulled if multiplier is None else pulled - times(operator, multiplier)

    found = leading_operators(back_project, site.frame, chart.partners, count, form.constrained, rng)
    return Factors(found.operators, abs(found.weights)) if form.constrained else found


def enlarged(site: Site, count: int, rng: np.random.Generator) -> Point:
    """The site's point with up to `count` more operators, at the strength that the residual asks for."""
    chart, added = site.chart, _missing(site, count, rng)
    partners, step = added.operators, added.weights[:, None, None] * added.operators
    if chart.keeps_trace:
        partners = np.concatenate([partners, chart.partners])
        step = np.concatenate([step, chart.repair(dual_on_identity(added))])
    image = site.response.derivative(partners, rough=True).forward(Change(step))
    # A needless operator still gets the size of the noise, since a descent cannot start from zero.
    strength = abs(inner(image, site.pull)) / (site.objective.scatter.energy(image) or math.inf)

    def with_strength(factor: float) -> Point:
        core = canonical(site.point.core.plus(added.scaled(factor * strength)))
        return site.point._replace(core=site.objective.form.project(core, site.point.size + count))

    if site.objective.scatter.is_quadratic:
        return with_strength(1)
    # A likelihood is far from quadratic where an outcome is rare.
    return min(map(with_strength, (1, 1e-1, 1e-2)), key=lambda point: site.objective.at(point).loss)


def back_projected(objective: Objective, count: int, rng: np.random.Generator) -> Factors:
    """The strongest operators in the back-projected data of a linear model."""
    empty, scatter = zero_map(objective.model.dim), objective.scatter
    response = objective.model.at(Point(empty))
    pull, frame = scatter.misfit(response.values)[1], objective.model.frame(Point(empty), response, scatter.weights)

    def back_project(operator: Array) -> Array:
        return response.derivative(operator, rough=True).adjoint(pull).step

    found = leading_operators(back_project, frame, empty.operators, count, objective.form.name == "channel", rng)
    image = objective.model.at(Point(found)).values
    return canonical(found.scaled(inner(image, pull) / (scatter.energy(image) or math.inf)))
