"""Three ways to turn a gradient into a step. Each solves with the Fisher information, as exactly as it can afford."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from itertools import islice, pairwise

import numpy as np

from qsuper._likelihoods.multinomial import Multinomial
from qsuper._optimise.bounded import bounded_solution, solution_holding
from qsuper._optimise.objective import Iterate
from qsuper._optimise.preconditioning import ConstrainedInverse, FramedSolver, IsotropicInverse, damping
from qsuper._support.arrays import Array, inner, interleaved
from qsuper._support.descent import Memory
from qsuper._support.krylov import MOST_INNER_STEPS, Progress

_LEAST_RIDGE = 1e-10
_PRODUCTS_IN_A_PASS = 20_000_000  # a pass of a small problem is mostly Python, and takes about a millisecond
_FORCING = 1e-4  # an inner step that adds less than this share of the gain is lost in the outer step's own error


def unit_diagonal(matrix: Array, ridge: float) -> tuple[Array, Array]:
    """Return a positive matrix scaled to a diagonal of 1 + ridge, and the scales by which its rows were divided.

    Its rows may have any units.
    """
    scales = np.sqrt(np.maximum(matrix.diagonal(), 1e-200))
    scaled = np.divide(matrix, scales * scales[:, None], order="C")
    scaled.reshape(-1)[:: len(matrix) + 1] += ridge
    return scaled, scales


class Curvature(ABC):
    """A source of descent directions. The latest steps correct its solve, as in L-BFGS."""

    window = 0
    """How many of the last gains must be negligible too, where the predicted gain cannot be trusted."""
    is_settled = False
    """Whether the last direction led to the very bottom of the quadratic model."""

    def __init__(self) -> None:
        self.memory = Memory()
        self.passes = 0  # the work done so far, in passes over the data
        self._held = np.empty(0, bool)  # which values of the blocks the next step holds at their bounds
        self._chooses_held = True

    @abstractmethod
    def _solver(self, iterate: Iterate) -> Callable[[Array], Array]:
        """Return a function that applies an approximate inverse of the information to a flat vector."""

    def direction(self, iterate: Iterate) -> Array:
        """Return the next step, (size,), which keeps the constraint and the bounds."""
        solve = self._solver(iterate)
        self._chooses_held = True
        if not self.memory:
            return iterate.feasible(solve(-iterate.gradient))

        # The gradient alone chooses which values stay at their bounds. The memory corrects only the others.
        if iterate.blocks:
            self._choose_held(iterate, solve)
        self._chooses_held = False
        held = iterate.core_size + np.flatnonzero(self._held)
        direction = self.memory.direction(iterate.gradient, solve, held=held)
        direction[held] = iterate.lowest[self._held]
        return iterate.feasible(direction)

    def _choose_held(self, iterate: Iterate, solve: Callable[[Array], Array]) -> None:
        solve(-iterate.gradient)

    def _bounded(self, matrix: Array, side: Array, lowest: Array, ridge: float) -> Array:
        """Return the solution of matrix @ x = side, as nearly as the bounds `lowest` on its last entries allow."""
        unbounded_count = len(side) - len(lowest)
        bounds = np.concatenate([np.full(unbounded_count, -np.inf), lowest])
        scaled, scales = unit_diagonal(matrix, ridge)
        if not self._chooses_held:
            held = np.concatenate([np.zeros(unbounded_count, bool), self._held])
            return solution_holding(scaled, side / scales, bounds * scales, held) / scales
        solution, held = bounded_solution(scaled, side / scales, bounds * scales)
        self._held = held[unbounded_count:]
        return solution / scales

    def learn(self, iterate: Iterate, trial: Iterate, step: Array, length: float, as_predicted: bool) -> None:
        """Take note of the step from `iterate` to `trial`, which was the share `length` of the direction."""
        self.passes += 1
        self.memory.remember(step, trial.gradient - iterate.gradient)

    def retreat(self) -> bool:
        """Become more cautious after a direction that led nowhere, and return whether there is a safer one to try."""
        had_memory = bool(self.memory)
        self.memory.clear()
        return had_memory


class Preconditioned(Curvature):
    """L-BFGS. Its preconditioner treats the core as in an isotropic design, and the blocks apart from the core."""

    def __init__(self, is_generic: bool) -> None:
        """On a generic design that is nearly right, and no slow direction hides behind a small predicted gain."""
        super().__init__()
        self.window = 1 if is_generic else 4
        self._block_information = np.empty((0, 0))
        self._loss_at_update = np.inf
        self._core_scale = 1.0

    def _solver(self, iterate: Iterate) -> Callable[[Array], Array]:
        """Return the preconditioner at this iterate."""
        # The states of counts are even. Others may favour one so much that the constraint must be solved for.
        is_even = isinstance(iterate.objective.likelihood, Multinomial)
        core_inverse = (IsotropicInverse if is_even else ConstrainedInverse)(iterate, damping(iterate))
        self._update_block_information(iterate)
        self._update_core_scale(iterate, core_inverse)
        blocks = slice(iterate.core_size, None)

        def solve(side: Array) -> Array:
            solution = np.empty_like(side)
            iterate.steps(solution)[:] = self._core_scale * core_inverse(iterate.steps(side))
            if iterate.blocks:
                solution[blocks] = self._solve_blocks(iterate, side[blocks])
            return solution

        return solve

    def _choose_held(self, iterate: Iterate, solve: Callable[[Array], Array]) -> None:
        """The core has no say here."""
        self._solve_blocks(iterate, -iterate.gradient[iterate.core_size :])

    def _solve_blocks(self, iterate: Iterate, side: Array) -> Array:
        return self._bounded(self._block_information, side, iterate.lowest, 1e-6)

    def _update_block_information(self, iterate: Iterate) -> None:
        """Compute the information on the blocks at the start, and for counts again whenever the loss has fallen.

        The information that counts hold on a rate falls fast as the rate leaves zero, and then settles.
        """
        has_counts = isinstance(iterate.objective.likelihood, Multinomial)
        if self.passes and not (has_counts and iterate.loss < 0.8 * self._loss_at_update):
            return
        information = iterate.block_information()
        # The rows that were sampled may miss a rate which the others see.
        diagonal = information.diagonal()
        is_seen = diagonal > 1e-9 * diagonal.sum()
        information += np.diag(np.where(is_seen, 0, diagonal.sum()))
        self._block_information = information
        self._loss_at_update = iterate.loss

    def _update_core_scale(self, iterate: Iterate, core_inverse: IsotropicInverse) -> None:
        """Scale the core's inverse to agree with the curvature along the latest step, if that was positive."""
        if not self.memory:
            return
        step, gradient_change = map(iterate.steps, self.memory.latest)
        observed = max(inner(step, gradient_change), 0)
        predicted = inner(gradient_change, core_inverse(gradient_change)) or np.inf
        self._core_scale = observed / predicted or self._core_scale


class ConjugateGradients(Curvature):
    """Gauss-Newton steps for least squares in the core alone. It solves until `negligible(loss)` is left to gain."""

    def __init__(self, negligible: Callable[[float], float]) -> None:
        super().__init__()
        self._negligible = negligible

    def direction(self, iterate: Iterate) -> Array:
        """Return the next step, (size,). Unless the memory corrects it, the solve keeps the constraint already."""
        if self.memory:
            return super().direction(iterate)
        solve = self._solver(iterate)
        return -solve(iterate.gradient)

    def _solver(self, iterate: Iterate) -> Callable[[Array], Array]:
        """Return a function that solves with the damped information, in the frame of its preconditioner."""
        dampings = damping(iterate)
        # Beside an operator's own information, slight damping would only spoil the predicted gain.
        is_slight = dampings < 0.1 * iterate.preconditioner.mean * iterate.around.overlaps.diagonal().real
        dampings[is_slight] = 0
        iterate.forget_score()
        solver = FramedSolver(iterate, dampings)

        def solve(gradient: Array) -> Array:
            steps = iterate.steps(gradient)
            solution = self._until_negligible(solver.iterates(steps), iterate.loss)
            return np.zeros(len(gradient)) if solution is None else interleaved(solver.step(solution)).ravel()

        return solve

    def _until_negligible(self, progress: Iterator[Progress], loss: float) -> Array | None:
        """Return the first iterate, (r, N, N), after which little is left to gain. `loss` is that before the first."""
        solution = None
        gains: list[float] = []
        is_done = True
        for found in islice(progress, MOST_INNER_STEPS):
            solution = found.solution
            gains.append(found.gain)

            # If one more step would end the solve, its extrapolation saves a pass.
            foreseen = [*gains, found.gain_ahead]
            if len(gains) > 2 and _geometric_tail(foreseen) <= self._negligible(loss - sum(foreseen)):
                solution = solution + found.ahead.unit * found.ahead.array
                gains = foreseen

            last_fifth = sum(gains[-1 - len(gains) // 5 :])  # where the gains fall slowly, the last alone hides much
            remaining = min(_geometric_tail(gains), last_fifth)
            is_done = len(gains) > 1 and remaining <= self._negligible(loss - sum(gains))
            if is_done or remaining <= _FORCING * sum(gains):
                break
        self.passes += len(gains) + 5
        self.is_settled = is_done and not self.memory
        return solution

    def learn(self, iterate: Iterate, trial: Iterate, step: Array, length: float, as_predicted: bool) -> None:
        """Remember the step only while the information mispredicts the gain."""
        if as_predicted:
            self.memory.clear()
        else:
            super().learn(iterate, trial, step, length, as_predicted)


def _geometric_tail(gains: list[float]) -> float:
    """Return the sum of the gains still to come if they have been falling fast, or else infinity."""
    ratios = [later / earlier for earlier, later in pairwise(gains)]
    if len(ratios) < 2:
        return np.inf
    ratio = max(ratios)
    return gains[-1] * ratio / (1 - ratio) if ratio < 0.6 else np.inf


Information = tuple[Array, Array]
"""A basis for the core's steps, and the Fisher information in it."""


def information_at(iterate: Iterate) -> Information:
    """Return a basis for the core's steps that keep the constraint, and the information in it, (size, size)."""
    basis = iterate.around.basis()
    return basis, iterate.information(basis)


def matrix_cost(iterate: Iterate) -> int:
    """Return roughly how many passes take as long as forming and factorising the information."""
    products = (iterate.objective.likelihood.values.size + iterate.size) * iterate.size**2
    return 5 + products // _PRODUCTS_IN_A_PASS


class WholeMatrix(Curvature):
    """Levenberg-Marquardt steps. One matrix serves until it misleads, and has been used enough to pay for another."""

    window = 1

    def __init__(self, information: Information | None = None) -> None:
        super().__init__()
        self._information = information
        self._age = 0  # steps since the matrix was formed
        self._ridge = _LEAST_RIDGE

    def _solver(self, iterate: Iterate) -> Callable[[Array], Array]:
        """Return a function that solves with the damped matrix, within the bounds."""
        if self._information is None:
            self._information = information_at(iterate)
            self._age = 0
            self.passes += matrix_cost(iterate)
        self.passes += iterate.size**3 // _PRODUCTS_IN_A_PASS
        basis, matrix = self._information
        damped = matrix + np.diag(_diagonal_damping(iterate, basis, matrix))

        def solve(side: Array) -> Array:
            side = np.concatenate([basis @ side[: iterate.core_size], side[iterate.core_size :]])
            solution = self._bounded(damped, side, iterate.lowest, self._ridge)
            return np.concatenate([solution[: len(basis)] @ basis, solution[len(basis) :]])

        return solve

    def learn(self, iterate: Iterate, trial: Iterate, step: Array, length: float, as_predicted: bool) -> None:
        """Lower the ridge after a full step and raise it after a short one. Drop the matrix if it misleads."""
        super().learn(iterate, trial, step, length, as_predicted)
        self._age += 1
        if length == 1:
            self._ridge = max(self._ridge / 10, _LEAST_RIDGE)
        else:
            self._ridge /= length**2
        has_paid = self._age > iterate.size // 16
        if not as_predicted and (length < 1 or has_paid):
            self._information = None
            self.memory.clear()

    def retreat(self) -> bool:
        """Ask for a new matrix with a much larger ridge, and return whether that ridge still allows a step."""
        super().retreat()
        self._information = None
        self._ridge *= 1e4
        return self._ridge < 1e3


def _diagonal_damping(iterate: Iterate, basis: Array, matrix: Array) -> Array:
    """Return what to add to the diagonal of the information, (size,): the operators' damping, and a little more.

    Some rows of a basis are mere rounding errors, and so are the slopes of a rate that no value sees. The little more
    keeps them from causing a step.
    """
    diagonal = matrix.diagonal()
    of_core = basis**2 @ np.repeat(damping(iterate), 2 * iterate.objective.model.dim**2)
    of_core += 1e-16 * diagonal[: len(basis)].max(initial=0)
    parts = [of_core]
    # A generator's terms and rates have the same unit, so that either tells what is rounding in the other.
    of_terms = {name: diagonal[iterate.places[name]].max() for name in iterate.parameters.terms if not len(basis)}
    for name, place in iterate.places.items():
        largest = max(of_terms.values()) if name in of_terms else diagonal[place].max(initial=0)
        parts.append(np.full(len(diagonal[place]), 1e-13 * largest))
    return np.concatenate(parts)
