"""How far noise moves the fitted map: error^2 = variance tr(B F^-1 B^T). Here are three ways to get that trace.

F is the Fisher information of all the parameters, and B takes a change of them to the change of the map's matrix.
Positivity keeps each weak operator and each rate from moving far beyond its own size, which enters F as a prior.

A random plan leaves some rates unseen. Each then has a prior of their sum over the root of their number.
"""

import math
from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpotrf

from qsuper._optimise.curvature import unit_diagonal
from qsuper._optimise.objective import Iterate
from qsuper._optimise.preconditioning import ConstrainedInverse, FramedSolver
from qsuper._stages.chain import Chain
from qsuper._support.arrays import Array, complex_normal, dagger, energy
from qsuper._support.krylov import Progress, conjugate_gradients
from qsuper._support.linalg import matmul
from qsuper.sensing._operators.block_passes import ColumnSteps
from qsuper.sensing._operators.blockwise import BlockwiseOperator

SINGULAR = 1e-12  # the least ratio of two eigenvalues of the information that rounding leaves meaningful
_MAX_STEPS = 600
_MOST_PROBES = 6
_SAMPLED_COLUMNS = 16
_FORESEEN = 0.2  # the share of a quick solve that may be extrapolated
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
    """Return what positivity adds to the diagonal of the information, (coordinates,)."""
    squared_norms = iterate.around.overlaps.diagonal().real.copy()
    squared_norms[: iterate.around.linear_slots] = math.inf
    squared_widths = np.full(iterate.size, math.inf)
    squared_widths[: iterate.core_size] = np.repeat(squared_norms, iterate.core_size // len(squared_norms))
    floor = iterate.parameters.floor
    total = sum(block.values.sum() for block in floor.values())
    count = sum(len(block.values) for block in floor.values())
    if iterate.around.linear_slots:  # a generator's jumps can hand their weight to its floor
        total += squared_norms[1:].sum() / iterate.objective.model.dim
    if total:
        for name in floor:
            squared_widths[iterate.places[name]] = total**2 / count
    return variance / np.maximum(squared_widths, 1e-100)


def inverse_root(matrix: Array) -> tuple[Array, Array]:
    """Return R with R R^T = matrix^-1, and the root of the ridge that each row needed."""
    for ridge in (SINGULAR, SINGULAR**0.5):
        scaled, scales = unit_diagonal(matrix, ridge)
        triangle, failed = dpotrf(scaled)
        if not failed:
            break
    return solve_triangular(triangle, np.eye(len(scaled))) / scales[:, None], ridge**0.5 * scales


def covariance_root(iterate: Iterate, variance: float) -> tuple[Array, Array]:
    """Return R with R R^T = F^-1, (coordinates, directions); and M such that R M rests on a ridge alone."""
    basis = iterate.around.basis()
    prior = positivity_prior(iterate, variance)
    matrix = iterate.information(basis)
    rounding = 1e-16 * matrix.diagonal()[: len(basis)].max()  # some rows of a basis are zero but for that
    matrix += np.diag(np.r_[basis**2 @ prior[: iterate.core_size] + rounding, prior[iterate.core_size :]])
    root, ridges = inverse_root(matrix)
    ridges[: len(basis)] += rounding**0.5
    return np.vstack([basis.T @ root[: len(basis)], root[len(basis) :]]), root.T * ridges


def matrix_spread(iterate: Iterate, variance: float, rng: np.random.Generator) -> Spread:
    """Return the spread from the whole information. Above two qubits a random corner of the map stands in for B."""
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
    mixture /= np.linalg.norm(mixture)
    return Spread(energy(moves), energy(moves @ mixture), root @ mixture, root)


def _gain_to_come(found: Progress) -> float:
    """Return what the further steps of a solve will gain, if their gains go on falling as they do."""
    ratio = found.gain_ahead / found.gain
    return found.gain_ahead / (1 - ratio) if ratio < 1 else math.inf


class InformationSolver:
    """Solves with the Fisher information by conjugate gradients, where the matrix is too large to form."""

    def __init__(self, iterate: Iterate, variance: float) -> None:
        self._iterate = iterate
        self._prior = positivity_prior(iterate, variance)
        self._core_inverse = ConstrainedInverse(iterate)
        of_blocks = iterate.block_information() + np.diag(self._prior[iterate.core_size :])
        scaled, scales = unit_diagonal(of_blocks, 1e-6)
        self._blocks_inverse = np.linalg.inv(scaled) / scales / scales[:, None]

    def _precondition(self, residual: Array) -> Array:
        of_core = self._core_inverse(self._iterate.steps(residual)).view(float).ravel()
        return np.r_[of_core, self._blocks_inverse @ residual[self._iterate.core_size :]]

    def _information(self, direction: Array) -> Array:
        return self._iterate.information_times(direction) + self._prior * direction

    def solve(self, side: Array, tolerance: float) -> tuple[Array, float] | None:
        """Return F^-1 side and side^T F^-1 side; None if F is singular along the side."""
        gains = []
        for found in islice(conjugate_gradients(self._information, side, self._precondition), _MAX_STEPS):
            gains.append(found.gain)
            if sum(gains) * SINGULAR**0.6 > gains[0]:
                break
            if found.left <= tolerance:
                return found.solution, sum(gains) + min(_gain_to_come(found), 5 * found.gain_ahead)
        return None


def probed_spread(iterate: Iterate, variance: float, rng: np.random.Generator, thorough: bool = True) -> Spread:
    """Return Hutchinson's estimate of the spread. If `thorough`, it also finds a single direction that is not seen.

    Such a direction holds 1 / size of a probe's energy, so the solve must get well below that.
    """
    model = iterate.objective.model
    solver = InformationSolver(iterate, variance)
    state_count = max(1, 2048 // model.dim**2)
    gains: list[float] = []
    weakest = 0.0
    direction = None
    while len(gains) < _MOST_PROBES and weakest * _ENOUGH_DIRECTIONS >= sum(gains):
        states = rng.standard_normal((state_count, model.dim**2)) / state_count**0.5
        gate = Chain(states, model.gate(iterate.parameters))
        probe = iterate.flat(gate.adjoint(rng.standard_normal(states.shape)))
        solved = solver.solve(probe, 1e-3 / iterate.size if thorough else _FORESEEN / 2)
        if solved is None:
            return Spread(math.inf)
        solution, gain = solved
        gains.append(gain)
        # Where one direction makes up the trace, a probe may all but miss it. Its solution still points that way.
        along_solution = energy(gate.derivative(iterate.change(solution))) / gain
        if along_solution > weakest:
            weakest = along_solution
            direction = solution
    return Spread(max(float(np.mean(gains)), weakest), weakest, direction)


def _extrapolated_gain(progress: Iterator[Progress]) -> float:
    """Return side^T F^-1 side from the first steps of a solve, whose gains fall about geometrically."""
    gains: list[float] = []
    for found in islice(progress, _MAX_STEPS):
        gains.append(found.gain)
        rest = _gain_to_come(found)
        if rest <= _FORESEEN * sum(gains) and found.left <= _FORESEEN:
            return sum(gains) + rest
    return sum(gains) if len(gains) < _MAX_STEPS else math.inf


def _by_sampled_columns(iterate: Iterate, operator: BlockwiseOperator, rng: np.random.Generator) -> float:
    """Given the anchors, each column of the operators is found from its own few states. So some stand for all.

    A constraint takes its share of the directions.
    """
    columns = ColumnSteps(operator, operator.images(iterate.around.kraus, single=True), iterate.weights.diagonal)
    others = np.delete(np.arange(operator.dim), operator.anchors)
    information, moments = columns.beside_anchors(others[:: max(len(others) // _SAMPLED_COLUMNS, 1)])
    overlaps = iterate.around.overlaps
    probe = np.linalg.cholesky(overlaps / 2) @ complex_normal(rng, len(moments), len(overlaps), operator.dim)
    mixing = np.linalg.inv(overlaps) / moments[:, None, None]
    gain = _extrapolated_gain(conjugate_gradients(information, probe, partial(np.matmul, mixing)))
    return gain * iterate.objective.parameter_count(iterate.parameters) / (2 * probe.size)


def quick_spread(iterate: Iterate, rng: np.random.Generator) -> Spread:
    """Return Hutchinson's estimate from one short solve, for a large core in which no direction stands out.

    Outside the span of the operators, B is the root of half their overlaps. Within it lie few directions.
    """
    operator = iterate.objective.model.experiment.operator
    has_columns = isinstance(operator, BlockwiseOperator) and operator.has_only_rows
    if has_columns and operator.dim >= 4 * _SAMPLED_COLUMNS * len(operator.anchors):
        return Spread(_by_sampled_columns(iterate, operator, rng))
    kraus = iterate.around.kraus
    rows = kraus.reshape(len(kraus), -1)
    overlaps = iterate.around.overlaps
    drawn = (2.0 * rng.integers(0, 2, (len(rows), 2 * rows.shape[1]), np.int8) - 1).view(complex)
    drawn -= matmul(np.linalg.solve(overlaps, matmul(rows, dagger(drawn))).conj().T, rows)
    probe = matmul(np.linalg.cholesky(overlaps / 2), drawn).reshape(kraus.shape)
    return Spread(_extrapolated_gain(FramedSolver(iterate).iterates(probe)))
