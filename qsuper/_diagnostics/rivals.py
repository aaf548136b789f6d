"""What else fits? The error is local, so it misses a distant map of higher rank that gives the very same values."""

import math
from itertools import combinations, product

import numpy as np

from qsuper._diagnostics.spread import SINGULAR, Spread, covariance_root, matrix_spread
from qsuper._maps.factors import Factors, canonical, composed, frobenius_norm
from qsuper._maps.hermitian_basis import packed, unpacked
from qsuper._maps.pauli_channel import local_terms
from qsuper._models.parameters import Parameters
from qsuper._noise import dissipators
from qsuper._noise.table import outer_rates
from qsuper._optimise.objective import Iterate
from qsuper._optimise.preconditioning import ConstrainedInverse
from qsuper._selection.floors import is_generator, whole_map
from qsuper._selection.search import Fitted
from qsuper._selection.thresholds import ALLOWANCE, CLEARLY, HARMLESS, SUSPECT
from qsuper._support.arrays import Array, complex_normal, dagger, energy, hermitian_part
from qsuper._support.linalg import exceeds_spectrum

_EVERY_MAP_UP_TO = 4  # the dimension up to which the information on all N^4 entries of a map is cheap
_MAX_STEPS = 80
_FAR = 10.0  # standard errors


def unseen_changes(iterate: Iterate) -> Array:
    """Return orthonormal changes of the Choi matrix, (count, N^2, N^2), that keep the constraint and all values."""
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
    """Return the distance from a positive matrix to the analytic centre of all those that these changes lead to.

    Args:
        slack: How far noise may have taken an eigenvalue below zero.
        enough: A distance beyond which the answer does not matter.
    """
    place = np.zeros(len(changes))
    for _ in range(_MAX_STEPS if len(changes) else 0):
        eigenvalues, vectors = np.linalg.eigh(choi + np.tensordot(place, changes, 1))
        whitening = vectors / np.sqrt(np.maximum(eigenvalues + slack, slack * 1e-9))
        whitened = dagger(whitening) @ changes @ whitening
        flat = whitened.reshape(len(changes), -1).view(float)
        slope = np.einsum("kii->k", whitened).real
        step = np.linalg.lstsq(flat @ flat.T, slope)[0]
        decrement = float(abs(step @ slope)) ** 0.5
        place += step / (1 + decrement)  # Nesterov's damping keeps Newton's method on log det inside the cone
        if decrement < 0.1 or np.linalg.norm(place) > enough:
            break
    return float(np.linalg.norm(place))


def _reach_of_positivity(fit: Fitted, changes: Array, error: float) -> float:
    """Return how far the unseen changes can take the map, relative to its size; infinite if that dwarfs the noise."""
    whole = whole_map(fit.objective, fit.parameters)
    positive_part = np.eye(whole.dim**2)
    if is_generator(fit.objective):  # only its part between traceless operators is positive
        positive_part = np.linalg.svd(np.eye(whole.dim).reshape(1, -1))[2][1:]
    choi = positive_part @ whole.choi() @ positive_part.T / frobenius_norm(whole)
    changes = positive_part @ changes @ positive_part.T
    far = 2 * CLEARLY * max(error, HARMLESS)
    reach = distance_to_centre(choi, changes, max(error, SINGULAR) / whole.dim**2 / ALLOWANCE, far)
    return reach if reach <= far else math.inf


def _hides_an_operator(fit: Fitted) -> bool:
    """Return whether the information at one rank more is singular. No count tells: values can follow from others."""
    core = fit.parameters.core
    rng = fit.search.rng
    added = complex_normal(rng, 1, core.dim, core.dim) / core.dim
    wider = canonical(core.plus(Factors(added, np.array([HARMLESS * frobenius_norm(core)]))))
    return math.isinf(matrix_spread(fit.objective.at(fit.parameters.with_core(wider)), 0.0, rng).gain)


def rival_distance(fit: Fitted, largest: int, error: float) -> float:
    """Return how far away a map of higher rank could fit as well; infinite where nothing holds it near.

    A rank counts as found only if the design could have seen one more operator, or two if the noise is unknown.
    Above two qubits that is only counted, so the answer is zero or infinity.
    """
    constraint = fit.objective.constraint
    dim = fit.objective.model.dim
    full_rank = fit.search.full_rank
    rival_rank = min(fit.rank + (1 if fit.residual.is_verified else 2), full_rank)
    is_countable = rival_rank <= constraint.largest(dim, fit.objective.likelihood.count)
    if dim > _EVERY_MAP_UP_TO:
        is_harmless = fit.dof >= dim and fit.residual.isotropic_error <= HARMLESS
        would_be_seen = is_countable and rival_rank <= largest
        return 0.0 if fit.rank >= full_rank or is_harmless or would_be_seen else math.inf
    if not is_countable:
        return math.inf
    changes = unseen_changes(fit.iterate)
    if not len(changes):
        return 0.0
    if constraint.is_physical:
        return _reach_of_positivity(fit, changes, min(error, fit.residual.isotropic_error))
    return math.inf if _hides_an_operator(fit) else 0.0


def unseen_coherences(fit: Fitted, error: float) -> float:
    """Return the relative error from terms that a Pauli floor leaves out, where sparse values could not show them.

    Decay, for one, is X and Y errors with a coherence between them, which positivity holds below their mean rate.
    """
    model = fit.objective.model
    core = fit.parameters.core
    pauli_rates = outer_rates(fit.parameters.blocks)
    if fit.search.policy.is_generic or not len(pauli_rates.terms) or not model.qubits:
        return 0.0
    rates = pauli_rates.dense(model.dim**2)[local_terms(model.qubits)].reshape(-1, 3)
    total = 0.0
    for qubit, (first, second), phase in product(range(model.qubits), combinations(range(3), 2), (1, 1j)):
        reach = 2 * math.sqrt(rates[qubit, first] * rates[qubit, second])
        if reach <= error:
            continue
        matrices = np.zeros((model.qubits, 3, 3), complex)
        matrices[qubit, first, second] = reach * phase
        move = canonical(composed(dissipators.generator(hermitian_part(matrices), (2,) * model.qubits), core))
        if fit.objective.likelihood.energy(model.at(Parameters(move)).values) <= fit.residual.variance:
            total += frobenius_norm(move) ** 2
    return math.sqrt(total) / frobenius_norm(core) if total else 0.0


def _moved_by_noise(fit: Fitted, spread: Spread) -> Iterate:
    """Return the fit's point after a random step as long as its error, leaving out that of the weakest direction."""
    iterate = fit.iterate
    norms = np.sqrt(iterate.around.overlaps.diagonal().real)[:, None, None]
    steps = ConstrainedInverse(iterate)(norms * complex_normal(fit.search.rng, *iterate.around.kraus.shape))
    least = fit.residual.isotropic_error * frobenius_norm(fit.parameters.core)  # a probe may see the weakest alone
    squared_error = fit.residual.variance * (spread.gain - spread.weakest) or least**2
    steps *= math.sqrt(2 * squared_error / energy(norms * steps))
    # An operator near the noise would turn all the way, and so mix directions that are merely unequal.
    turns = np.linalg.norm(steps, axis=(1, 2), keepdims=True) / norms / 2
    turns[: iterate.around.linear_slots] = 0
    shift = np.zeros(iterate.size)
    iterate.steps(shift)[:] = steps / np.maximum(10 * turns, 1)
    return iterate.moved(iterate.feasible(shift))


def _information_along(direction: Array, iterate: Iterate) -> float:
    tangent = direction.copy()
    iterate.steps(tangent)[:] = iterate.around.tangent(iterate.steps(direction))
    return iterate.objective.likelihood.energy(iterate.prediction.derivative(iterate.change(tangent)))


def is_valley(fit: Fitted, spread: Spread) -> bool:
    """Return whether the weakest direction is flat at the true map, and has its slope from the fit's own error alone.

    The information along it then doubles when noise moves the point once more.
    """
    stands_out = spread.weakest * fit.objective.parameter_count(fit.parameters) > SUSPECT * spread.gain
    if spread.direction is None or not stands_out:
        return False
    if fit.objective.model.dim <= _EVERY_MAP_UP_TO and not len(unseen_changes(fit.iterate)):
        return False
    after_noise = _information_along(spread.direction, _moved_by_noise(fit, spread))
    return after_noise > CLEARLY**0.5 * _information_along(spread.direction, fit.iterate)


def levels_off(fit: Fitted, spread: Spread, variance: float) -> bool:
    """Return whether a map far along the weakest direction fits about as well, once the rest has adjusted to it.

    Over time, a term that commutes with all that is measured shows only through the noise in the other terms. The fit
    then sits in a dip that the noise has made, whose curvature tells nothing.
    """
    direction = spread.direction
    if direction is None or spread.root is None or spread.weakest < spread.gain / 2:
        return False
    if _information_along(direction, fit.iterate) < 1 / 2:  # positivity holds that direction, and not the data
        return False
    for sign in (1, -1):
        step = fit.iterate.feasible(sign * _FAR * variance**0.5 * direction)
        expected_rise = (step @ direction) ** 2 / energy(direction @ spread.root)
        far = fit.iterate.moved(step)
        if math.isinf(far.loss) or expected_rise < _FAR**2 * variance / 2:
            continue
        if far.loss - _gain_across(far, direction, variance) - fit.loss < expected_rise / ALLOWANCE:
            return True
    return False


def _gain_across(iterate: Iterate, direction: Array, variance: float) -> float:
    """Return what a Newton step at right angles to a direction would gain."""
    gradient = iterate.gradient.copy()
    of_blocks = gradient[iterate.core_size :]
    of_blocks[(iterate.lowest == 0) & (of_blocks > 0)] = 0
    root = covariance_root(iterate, variance)[0]
    slopes = gradient @ root
    along = direction @ root
    return float(energy(slopes) - (slopes @ along) ** 2 / energy(along))
