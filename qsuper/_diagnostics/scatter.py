"""From the Fisher information to the changes of the map that a budget's error bars are read from."""

import math

import numpy as np

from qsuper._budget.map_covariance import MapCovariance
from qsuper._diagnostics.error import Spread, covariance_root, inverse_root, noise_variance, positivity_prior
from qsuper._maps.factors import frobenius_norm
from qsuper._maps.pauli_channel import Rates
from qsuper._optimise.objective import Iterate
from qsuper._selection.floors import floor_terms, rate_count
from qsuper._selection.search import Fitted, Search
from qsuper._support.arrays import Array

_MOST_CHANGES = 256  # random mixtures of more give each standard error to 4%


def _widened(search: Search, fit: Fitted, error: float, variance: float) -> Iterate:
    """A floor that was too weak to keep may still be there, and must widen the error bars."""
    objective, iterate = search.objective, search.iterate(fit)
    is_cheap = objective.model.experiment.on_qubits or objective.model.has_jacobian
    if not is_cheap or (search.generic and not iterate.blocks):
        return iterate
    unit = (
        1.0 if objective.constraint.name != "lindbladian" else frobenius_norm(fit.parameters.core) / objective.model.dim
    )
    wider = fit.parameters.with_terms(next(floor_terms(objective), {}), error * unit / math.sqrt(variance))
    return objective.at(wider) if rate_count(wider) > rate_count(fit.parameters) else iterate


def even_scatter(iterate: Iterate, error: float) -> MapCovariance:
    """For a large core, whose design is about even."""
    objective, kraus, core = iterate.objective, iterate.around.kraus, iterate.around.core
    size = (
        frobenius_norm(core)
        if iterate.around.linear_slots
        else np.linalg.norm(core.weights * np.linalg.norm(core.rows, axis=1) ** 2)
    )
    variance = float(error * size) ** 2 / objective.constraint.parameter_count(core.dim, core.size)
    return MapCovariance(kraus, np.empty((0, *kraus.shape), complex), {}, variance)


def scatter_of(search: Search, fit: Fitted, error: float, spread: Spread) -> MapCovariance | None:
    if not math.isfinite(error) or not (variance := noise_variance(search, fit)):
        return None
    iterate = _widened(search, fit, error, variance)
    split, scatter = iterate.core_size, even_scatter(iterate, error)
    if spread.root is not None:
        root = spread.root if iterate is search.iterate(fit) else covariance_root(iterate, variance)[0]
        changes = _fewer(root.T * variance**0.5, search.rng)
        steps = np.ascontiguousarray(changes[:, :split]).view(complex).reshape(-1, *scatter.kraus.shape)
        scatter, changes = scatter._replace(steps=steps, isotropic=0.0), changes[:, split:]
    elif iterate.blocks:
        matrix = iterate.block_information() + np.diag(positivity_prior(iterate, variance)[split:])
        changes = _fewer(inverse_root(matrix)[0].T * variance**0.5, search.rng)
    floor = {}
    for name, block in iterate.parameters.floor.items():
        floor[name] = Rates(
            block.terms, changes[:, iterate.places[name].start - split : iterate.places[name].stop - split]
        )
    return scatter._replace(floor=floor)


def _fewer(changes: Array, rng: np.random.Generator) -> Array:
    if len(changes) <= _MOST_CHANGES:
        return changes
    return (
        np.linalg.qr(rng.standard_normal((len(changes), _MOST_CHANGES)))[0].T
        @ changes
        * (len(changes) / _MOST_CHANGES) ** 0.5
    )
