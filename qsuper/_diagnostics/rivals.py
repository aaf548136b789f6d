"""What else fits? The error is local, so it misses a distant map of higher rank that gives the very same values."""

import math
from itertools import combinations, product

import numpy as np

from qsuper._diagnostics.error import SINGULAR, Spread, matrix_spread
from qsuper._maps import dissipators
from qsuper._maps.factors import Factors, canonical, composed, frobenius_norm
from qsuper._maps.hermitian_basis import packed, unpacked
from qsuper._maps.pauli_channel import local_terms
from qsuper._models.parameters import Parameters
from qsuper._optimise.objective import Iterate
from qsuper._optimise.preconditioning import ConstrainedInverse
from qsuper._selection.floors import whole_map
from qsuper._selection.search import Fitted, Search
from qsuper._selection.thresholds import ALLOWANCE, CLEARLY, HARMLESS, SUSPECT
from qsuper._support.arrays import Array, complex_normal, dagger, energy, hermitian_part
from qsuper._support.linalg import exceeds_spectrum

_EVERY_MAP_UP_TO = 4  # the dimension up to which the information on all N^4 entries of a map is cheap
_MAX_STEPS = 80


def unseen_changes(iterate: Iterate) -> Array:
    """Orthonormal changes of the Choi matrix, (count, N^2, N^2), that keep the constraint and change no value."""
    dim = iterate.objective.model.dim
    units = np.eye(dim**2, dtype=complex).reshape(-1, dim, dim)
    slopes = iterate.objective.model.plain(iterate.parameters).jacobian(units)["core"].view(complex)
    information = iterate.weights.gram(packed(slopes.reshape(*slopes.shape[:2], dim**2, -1).swapaxes(2, 3)))
    information /= information.diagonal().max() or 1.0
    if iterate.around.keeps_trace:
        leaks = packed(np.kron(np.eye(dim), unpacked(np.eye(dim**2))))
        information += leaks.T @ leaks / dim
    if exceeds_spectrum(-10 * SINGULAR, -information.astype(complex)):
        return np.empty((0, dim**2, dim**2), complex)
    eigenvalues, vectors = np.linalg.eigh(information)
    return unpacked(vectors.T[eigenvalues <= 10 * SINGULAR])


def distance_to_centre(choi: Array, changes: Array, slack: float, enough: float) -> float:
    """The distance from a positive matrix to the analytic centre of all those that these changes lead to.

    Args:
        slack: How far noise may have taken an eigenvalue below zero.
        enough: A distance beyond which the answer does not matter.
    """
    place = np.zeros(len(changes))
    for _ in range(_MAX_STEPS if len(changes) else 0):
        eigenvalues, vectors = np.linalg.eigh(choi + np.tensordot(place, changes, 1))
        whitening = vectors / np.sqrt(np.maximum(eigenvalues + slack, slack * 1e-9))
        whitened = dagger(whitening) @ changes @ whitening
        flat, slope = whitened.reshape(len(changes), -1).view(float), np.einsum("kii->k", whitened).real
        step = np.linalg.lstsq(flat @ flat.T, slope)[0]
        decrement = float(abs(step @ slope)) ** 0.5
        place += step / (1 + decrement)  # Nesterov's damping keeps Newton's method on log det inside the cone
        if decrement < 0.1 or np.linalg.norm(place) > enough:
            break
    return float(np.linalg.norm(place))


def _reach_of_positivity(search: Search, fit: Fitted, changes: Array, error: float) -> float:
    """How far the unseen changes can take the map, relative to its size; infinite if that dwarfs the noise."""
    whole = whole_map(search.objective, fit.parameters)
    norm, positive = frobenius_norm(whole), np.eye(whole.dim**2)
    if search.objective.constraint.name == "lindbladian":  # only its part between traceless operators is positive
        positive = np.linalg.svd(np.eye(whole.dim).reshape(1, -1))[2][1:]
    choi, changes = positive @ whole.choi() @ positive.T / norm, positive @ changes @ positive.T
    far = 2 * CLEARLY * max(error, HARMLESS)
    reach = distance_to_centre(choi, changes, max(error, SINGULAR) / whole.dim**2 / ALLOWANCE, far)
    return reach if reach <= far else math.inf


def _hides_an_operator(search: Search, fit: Fitted) -> bool:
    """Whether the information at one rank more is singular. Some values follow from others, so no count tells."""
    core = fit.parameters.core
    added = complex_normal(search.rng, 1, core.dim, core.dim) / core.dim
    wider = canonical(core.plus(Factors(added, np.array([HARMLESS * frobenius_norm(core)]))))
    return math.isinf(matrix_spread(search.objective.at(fit.parameters.with_core(wider)), 0.0, search.rng).gain)


def rival_distance(search: Search, fit: Fitted, largest: int, error: float) -> float:
    """How far away a map of higher rank could fit as well; infinite where nothing holds it near.

    A rank counts as found only if the design could have seen one more operator, or two if the noise is unknown.
    """
    constraint, dim = search.objective.constraint, search.objective.model.dim
    wanted = min(fit.rank + (1 if fit.residual.is_verified else 2), search.full_rank)
    is_countable = wanted <= constraint.largest(dim, search.objective.likelihood.count)
    if dim > _EVERY_MAP_UP_TO:
        is_harmless = fit.dof >= dim and fit.residual.isotropic_error <= HARMLESS
        return 0.0 if fit.rank >= search.full_rank or is_harmless or (is_countable and wanted <= largest) else math.inf
    if not is_countable:
        return math.inf
    if not len(changes := unseen_changes(search.iterate(fit))):
        return 0.0
    if constraint.is_physical:
        return _reach_of_positivity(search, fit, changes, min(error, fit.residual.isotropic_error))
    return math.inf if _hides_an_operator(search, fit) else 0.0


def unseen_coherences(search: Search, fit: Fitted, error: float) -> float:
    """The relative error from terms that a Pauli floor leaves out, where sparse values could not show them.

    Decay, for one, is X and Y errors with a coherence between them, which positivity holds below their mean rate.
    """
    model, core = search.objective.model, fit.parameters.core
    if (
        search.generic
        or not search.is_least_squares
        or "pauli" not in fit.parameters.blocks
        or 2**model.sites != model.dim
    ):
        return 0.0
    rates, total = (
        fit.parameters.blocks["pauli"].rates.dense(model.dim**2)[local_terms(model.sites)].reshape(-1, 3),
        0.0,
    )
    for qubit, (first, second), phase in product(range(model.sites), combinations(range(3), 2), (1, 1j)):
        if 2 * (reach := math.sqrt(rates[qubit, first] * rates[qubit, second])) <= error:
            continue
        matrices = np.zeros((model.sites, 3, 3), complex)
        matrices[qubit, first, second] = 2 * reach * phase
        move = canonical(composed(dissipators.generator(hermitian_part(matrices), model.dim), core))
        if search.objective.likelihood.energy(model.at(Parameters(move)).values) <= fit.residual.variance:
            total += frobenius_norm(move) ** 2
    return math.sqrt(total) / frobenius_norm(core)


def is_valley(search: Search, fit: Fitted, spread: Spread) -> bool:
    """Whether the weakest direction is flat at the true map, and has its slope from the fit's own error alone.

    The information along it then doubles when noise moves the point once more.
    """
    iterate, direction = search.iterate(fit), spread.direction
    stands_out = spread.weakest * search.objective.parameter_count(fit.parameters) > SUSPECT * spread.gain
    if direction is None or not (stands_out and search.is_least_squares):
        return False
    if iterate.objective.model.dim <= _EVERY_MAP_UP_TO and not len(unseen_changes(iterate)):
        return False
    sizes, shift = np.sqrt(iterate.around.overlaps.diagonal().real)[:, None, None], np.zeros(iterate.size)
    steps = ConstrainedInverse(iterate)(sizes * complex_normal(search.rng, *iterate.around.kraus.shape))
    steps *= math.sqrt(2 * fit.residual.variance * (spread.gain - spread.weakest) / energy(sizes * steps))
    # An operator near the noise would turn all the way, and so mix directions that are merely unequal.
    turns = np.linalg.norm(steps, axis=(1, 2), keepdims=True) / sizes / 2
    turns[: iterate.around.linear_slots] = 0
    iterate.steps(shift)[:] = steps / np.maximum(10 * turns, 1)

    def information(at: Iterate) -> float:
        along = direction.copy()
        at.steps(along)[:] = at.around.tangent(at.steps(direction))
        return search.objective.likelihood.energy(at.prediction.derivative(at.change(along)))

    return information(iterate.moved(iterate.feasible(shift))) > CLEARLY**0.5 * information(iterate)
