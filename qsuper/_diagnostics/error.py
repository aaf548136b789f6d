"""How far noise moves the fitted map: error^2 = variance tr(B F^-1 B^T).

F is the Fisher information of all the parameters, and B takes a change of them to the change of the map's matrix.
Positivity keeps each weak operator and each rate from moving far beyond its own size, which enters F as a prior.
"""

import math
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpotrf

from qsuper._maps.factors import frobenius_norm
from qsuper._optimise.curvature import unit_diagonal
from qsuper._optimise.krylov import conjugate_gradients
from qsuper._optimise.objective import Iterate
from qsuper._optimise.optimiser import affords_matrix
from qsuper._optimise.preconditioning import ConstrainedInverse
from qsuper._selection.chance import student_factor
from qsuper._selection.search import Fitted, Search
from qsuper._selection.thresholds import DECISIVE
from qsuper._stages.chain import Chain
from qsuper._support.arrays import Array, energy

SINGULAR = 1e-12  # the least ratio of two eigenvalues of the information that rounding leaves meaningful
_MAX_STEPS, _MOST_PROBES = 600, 6
_ENOUGH_DIRECTIONS = 50  # a trace that this many share is known to 20% from one probe


class Spread(NamedTuple):
    gain: float
    """tr(B F^-1 B^T). It is infinite if some change of the map cannot be seen."""
    weakest: float = 0.0
    """The part of it that lies in one direction."""
    direction: Array | None = None
    """That direction, where it was looked for."""
    root: Array | None = None
    """R with R R^T = F^-1, where the whole information was formed."""


def positivity_prior(iterate: Iterate, variance: float) -> Array:
    """What positivity adds to the diagonal of the information, in each coordinate of an iterate."""
    squares = iterate.around.overlaps.diagonal().real.copy()
    squares[: iterate.around.linear_slots] = math.inf
    widths = np.full(iterate.size, math.inf)
    widths[: iterate.core_size] = np.repeat(squares, iterate.core_size // len(squares))
    floor = iterate.parameters.floor
    total, count = (sum(map(measure, (block.values for block in floor.values()))) for measure in (np.sum, len))
    if iterate.around.linear_slots:  # a generator's jumps can hand their weight to its floor
        total += squares[1:].sum() / iterate.objective.model.dim
    for name in floor if total else ():
        widths[iterate.places[name]] = total**2 / count
    return variance / np.maximum(widths, 1e-100)


def inverse_root(matrix: Array) -> tuple[Array, Array]:
    """R with R R^T = matrix^-1, and the root of the ridge that each row needed."""
    for ridge in (SINGULAR, SINGULAR**0.5):
        scaled, scales = unit_diagonal(matrix, ridge)
        triangle, failed = dpotrf(scaled)
        if not failed:
            break
    return solve_triangular(triangle, np.eye(len(scaled))) / scales[:, None], ridge**0.5 * scales


def covariance_root(iterate: Iterate, variance: float) -> tuple[Array, Array]:
    """R with R R^T = F^-1, a column for each direction; and M such that R M is the part that rests on a ridge alone."""
    basis, prior = iterate.around.basis(), positivity_prior(iterate, variance)
    matrix = iterate.information(basis)
    dust = 1e-16 * matrix.diagonal()[: len(basis)].max()  # some rows of a basis are zero but for rounding
    matrix += np.diag(np.r_[basis**2 @ prior[: iterate.core_size] + dust, prior[iterate.core_size :]])
    root, ridges = inverse_root(matrix)
    return np.vstack([basis.T @ root[: len(basis)], root[len(basis) :]]), root.T * ridges


def matrix_spread(iterate: Iterate, variance: float, rng: np.random.Generator) -> Spread:
    """From the whole information. B is exact up to two qubits, and above them a random corner of the map stands in."""
    size = iterate.objective.model.dim**2
    states, effects = np.linalg.qr(rng.standard_normal((2, size, min(size, 16))))[0].swapaxes(1, 2)
    gate = Chain(states, iterate.objective.model.gate(iterate.parameters))
    root, on_ridge = covariance_root(iterate, variance)
    moves = iterate.jacobian(gate, effects).reshape(-1, iterate.size) @ root * size / len(states)
    if energy(moves @ on_ridge) > energy(moves) / 10:
        return Spread(math.inf, root=root)
    mixture = rng.standard_normal(moves.shape[1])
    for _ in range(4):  # the power method, which is quick where one direction stands out
        mixture = moves @ mixture @ moves / np.linalg.norm(mixture)
    return Spread(energy(moves), energy(moves @ mixture) / energy(mixture), root @ mixture, root)


def probed_spread(iterate: Iterate, variance: float, rng: np.random.Generator, thorough: bool = True) -> Spread:
    """Hutchinson's estimate. If `thorough`, it also finds a single direction that is not seen at all.

    Such a direction holds 1 / size of a probe's energy, so the solve must get well below that.
    """
    model, split, prior = iterate.objective.model, iterate.core_size, positivity_prior(iterate, variance)
    core, (blocks, scales) = (
        ConstrainedInverse(iterate),
        unit_diagonal(iterate.block_information() + np.diag(prior[split:]), 1e-6),
    )
    blocks = np.linalg.inv(blocks) / scales / scales[:, None]

    def precondition(residual: Array) -> Array:
        return np.r_[core(iterate.steps(residual)).view(float).ravel(), blocks @ residual[split:]]

    def information(direction: Array) -> Array:
        return iterate.information_times(direction) + prior * direction

    gains, weakest, direction, count = list[float](), 0.0, None, max(1, 2048 // model.dim**2)
    while len(gains) < _MOST_PROBES and weakest * _ENOUGH_DIRECTIONS >= sum(gains):
        gate = Chain(rng.standard_normal((count, model.dim**2)) / count**0.5, model.gate(iterate.parameters))
        probe, steps = iterate.flat(gate.adjoint(rng.standard_normal(gate.start.shape))), list[float]()
        for found in islice(conjugate_gradients(information, probe, precondition), _MAX_STEPS):
            steps.append(found.gain)
            if found.left <= (1e-3 / iterate.size if thorough else 1e-2) or sum(steps) * SINGULAR**0.6 > steps[0]:
                break
        if not steps or found.left > (1e-3 / iterate.size if thorough else 1e-2):
            return Spread(math.inf)
        gains.append(sum(steps))
        # Where one direction makes up the trace, a probe may all but miss it. Its solution still points that way.
        if (bound := energy(gate.derivative(iterate.change(found.solution))) / gains[-1]) > weakest:
            weakest, direction = bound, found.solution
    return Spread(max(float(np.mean(gains)), weakest), weakest, direction)


def even_spread(iterate: Iterate) -> Spread:
    """In closed form, for a core on a design whose settings are as good as random."""
    count, dof = iterate.objective.parameter_count(iterate.parameters), iterate.objective.dof(iterate.parameters)
    return Spread(
        count / 2 * float(iterate.preconditioner.inverse.diagonal().real.mean()) * (count + dof) / max(dof, 1)
    )


def _spread(search: Search, fit: Fitted, variance: float) -> Spread:
    iterate = search.iterate(fit)
    if search.generic and search.is_least_squares and not iterate.blocks:
        return even_spread(iterate)
    is_quick = iterate.size <= 300 or (iterate.blocks and (iterate.prediction.is_plain or search.is_least_squares))
    if iterate.objective.model.needs_matrix or (affords_matrix(iterate) and is_quick):
        return matrix_spread(iterate, variance, search.rng)
    is_ample = search.generic and fit.dof > 3 * search.objective.parameter_count(fit.parameters)
    spread = probed_spread(iterate, variance, search.rng, thorough=not is_ample)
    # A probe also fails where the information is merely very uneven.
    return (
        matrix_spread(iterate, variance, search.rng) if math.isinf(spread.gain) and affords_matrix(iterate) else spread
    )


def _unexplained(fit: Fitted) -> float:
    """What little an exact fit leaves may be the map's, unless there is enough of it to show that it is noise."""
    residual = fit.residual
    is_noise = residual.matches_stated or (fit.dof > DECISIVE and not residual.has_pattern)
    return fit.loss if residual.is_exact and not is_noise else 0.0


def noise_variance(search: Search, fit: Fitted) -> float:
    """That of one value, as far as error bars must allow for it."""
    residual = fit.residual
    variance = residual.variance * (student_factor(fit.dof) ** 2 if residual.stated is None and fit.dof > 0 else 1)
    return max(variance, _unexplained(fit) / max(search.objective.parameter_count(fit.parameters), 1))


def expected_error(search: Search, fit: Fitted) -> tuple[float, Spread]:
    """The relative Frobenius error that noise causes; infinite where the data leave the map open."""
    norm, variance = frobenius_norm(search.objective.model.summed(fit.parameters)), noise_variance(search, fit)
    if norm == 0 or fit.dof < 0 or math.isinf((spread := _spread(search, fit, variance)).gain):
        return math.inf, Spread(math.inf)
    square = max(
        spread.gain * variance, spread.weakest * _unexplained(fit)
    )  # as much again may hide where least is seen
    return max(math.sqrt(square) / norm, 1e-14), spread
