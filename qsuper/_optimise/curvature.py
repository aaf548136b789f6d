"""Three ways to turn a gradient into a step. Each solves with the Fisher information, as exactly as it can afford."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from itertools import islice, pairwise

import numpy as np

from qsuper._likelihoods.multinomial import Multinomial
from qsuper._measurement.preconditioner import SINGLE_FROM
from qsuper._optimise.bounded import bounded_solution
from qsuper._optimise.krylov import conjugate_gradients
from qsuper._optimise.objective import Iterate
from qsuper._optimise.preconditioning import ConstrainedInverse, IsotropicInverse, damping
from qsuper._support.arrays import Array, inner, interleaved, narrowed, widened
from qsuper._support.descent import Memory

_LEAST_RIDGE = 1e-10
_MAX_INNER_STEPS = 100
_PRODUCTS_IN_A_PASS = 20_000_000  # a pass of a small problem is mostly Python, and takes about a millisecond
_FORCING = 1e-4  # an inner step that adds less than this share of the gain is lost in the outer step's own error


def unit_diagonal(matrix: Array, ridge: float) -> tuple[Array, Array]:
    """A positive matrix whose rows may have any units, scaled to a diagonal of 1 + ridge; and the scales."""
    scales = np.sqrt(np.maximum(matrix.diagonal(), 1e-200))
    scaled = np.divide(matrix, scales * scales[:, None], order="C")
    scaled.reshape(-1)[:: len(matrix) + 1] += ridge
    return scaled, scales


class Curvature(ABC):
    """Proposes directions. The latest steps correct its solve, as in L-BFGS."""

    window = 0
    """How many of the last gains must be negligible too, where promises cannot be trusted."""
    is_settled = False
    """Whether the last direction led to the very bottom of the quadratic model."""

    def __init__(self) -> None:
        self.memory, self.passes, self._held = Memory(), 0, np.empty(0, bool)

    @abstractmethod
    def _solver(self, iterate: Iterate) -> Callable[[Array], Array]: ...

    def direction(self, iterate: Iterate) -> Array:
        direction = self.memory.direction(iterate.gradient, self._solver(iterate))
        direction[iterate.core_size :][self._held] = -np.inf  # the memory must not lift a rate off its bound
        return iterate.feasible(direction)

    def _bounded(self, matrix: Array, side: Array, lowest: Array, ridge: float) -> Array:
        """The last entries have these bounds."""
        scaled, scales = unit_diagonal(matrix, ridge)
        bounds = np.concatenate([np.full(len(side) - len(lowest), -np.inf), lowest])
        solution, held = bounded_solution(scaled, side / scales, bounds * scales)
        self._held = held[len(side) - len(lowest) :]
        return solution / scales

    def learn(self, iterate: Iterate, trial: Iterate, step: Array, length: float, as_promised: bool) -> None:
        self.passes += 1
        self.memory.remember(step, trial.gradient - iterate.gradient)

    def retreat(self) -> bool:
        """After a direction that led nowhere: whether there is a safer one to try."""
        had_memory = bool(self.memory)
        self.memory.clear()
        return had_memory


class Preconditioned(Curvature):
    """The core as in an even design, and the blocks on their own. The memory supplies all else."""

    window = 4

    def __init__(self) -> None:
        super().__init__()
        self._blocks, self._scale, self._loss = np.empty((0, 0)), 1.0, np.inf

    def _solver(self, iterate: Iterate) -> Callable[[Array], Array]:
        core, split = IsotropicInverse(iterate, damping(iterate)), iterate.core_size
        # The information that counts hold on a rate falls fast as the rate leaves zero, and then settles.
        has_fallen = isinstance(iterate.objective.likelihood, Multinomial) and iterate.loss < 0.8 * self._loss
        if not self.passes or has_fallen:
            self._blocks, self._loss = iterate.block_information(), iterate.loss
            # The rows that were sampled may miss a rate which the others see.
            self._blocks += np.diag(np.where((seen := self._blocks.diagonal()) > 1e-9 * seen.sum(), 0, seen.sum()))
        if self.memory:
            step, change = (iterate.steps(vector) for vector in self.memory.latest)
            self._scale = max(inner(step, change), 0) / (inner(change, core(change)) or np.inf) or self._scale

        def solve(side: Array) -> Array:
            solution = np.empty_like(side)
            iterate.steps(solution)[:] = self._scale * core(iterate.steps(side))
            if iterate.blocks:
                solution[split:] = self._bounded(self._blocks, side[split:], iterate.lowest, 1e-6)
            return solution

        return solve


class ConjugateGradients(Curvature):
    """For least squares in the core alone. It solves until what is left to gain is `negligible(loss)`."""

    def __init__(self, negligible: Callable[[float], float]) -> None:
        super().__init__()
        self._negligible = negligible

    def direction(self, iterate: Iterate) -> Array:
        """Its solve keeps the constraint already."""
        return super().direction(iterate) if self.memory else -self._solver(iterate)(iterate.gradient)

    def _solver(self, iterate: Iterate) -> Callable[[Array], Array]:
        dampings, single = damping(iterate), _fits_in_single(iterate)
        # Beside an operator's own information, slight damping would only spoil the promise of the step.
        dampings[dampings < 0.1 * iterate.preconditioner.mean * iterate.around.overlaps.diagonal().real] = 0
        inverse = ConstrainedInverse(iterate, dampings)
        information = iterate.information_in(inverse.frame)

        def curvature(steps: Array) -> Array:
            image = information(steps)
            for slot in np.flatnonzero(dampings):
                image[slot] += dampings[slot] * inverse.enter(inverse.leave(steps[slot]))
            return image

        def solve(gradient: Array) -> Array:
            (side, unit), gains = narrowed(iterate.steps(gradient), single), list[float]()
            solution, is_done = np.zeros_like(side), True
            progress = conjugate_gradients(curvature, inverse.enter(side), inverse.in_frame)
            for found in islice(progress, _MAX_INNER_STEPS):
                solution = found.solution
                gains.append(found.gain * unit**2)
                foreseen = [*gains, found.gain_ahead * unit**2]
                if len(gains) > 2 and _geometric_tail(foreseen) <= self._negligible(iterate.loss - sum(foreseen)):
                    solution, gains = solution + found.ahead.unit * found.ahead.array, foreseen
                left = min(_geometric_tail(gains), sum(gains[-1 - len(gains) // 5 :]))  # slow gains hide much
                is_done = len(gains) > 1 and left <= self._negligible(iterate.loss - sum(gains))
                if is_done or left <= _FORCING * sum(gains):
                    break
            self.passes, self.is_settled = self.passes + len(gains) + 5, is_done and not self.memory
            return interleaved(widened(inverse.leave(solution), unit)).ravel()

        return solve

    def learn(self, iterate: Iterate, trial: Iterate, step: Array, length: float, as_promised: bool) -> None:
        """The memory is only needed while the information misleads."""
        if as_promised:
            self.memory.clear()
        else:
            super().learn(iterate, trial, step, length, as_promised)


def _fits_in_single(iterate: Iterate) -> bool:
    """Whether the values are in single precision, and the factors of the curvature lie well within its range."""
    sizes = iterate.preconditioner.mean, *iterate.around.overlaps.diagonal().real
    model = iterate.objective.model
    return model.single and model.dim >= SINGLE_FROM and all(1e-10 < size < 1e10 for size in sizes)


def _geometric_tail(gains: list[float]) -> float:
    """What is still to gain, while the gains fall fast; or else infinity."""
    ratios = [later / earlier for earlier, later in pairwise(gains)]
    return gains[-1] * ratio / (1 - ratio) if len(ratios) > 1 and (ratio := max(ratios)) < 0.6 else np.inf


Information = tuple[Array, Array]
"""A basis for the core's steps, and the Fisher information in it."""


def information_at(iterate: Iterate) -> Information:
    return (basis := iterate.around.basis()), iterate.information(basis)


def matrix_cost(iterate: Iterate) -> int:
    """Roughly how many passes take as long as forming and factorising the information."""
    return 5 + (iterate.objective.likelihood.values.size + iterate.size) * iterate.size**2 // _PRODUCTS_IN_A_PASS


class WholeMatrix(Curvature):
    """Levenberg-Marquardt steps. One matrix serves until it misleads, and has been used enough to pay for another."""

    window = 1

    def __init__(self, information: Information | None = None) -> None:
        super().__init__()
        self._information, self._age, self._ridge = information, 0, _LEAST_RIDGE

    def _solver(self, iterate: Iterate) -> Callable[[Array], Array]:
        if self._information is None:
            self._information, self._age = information_at(iterate), 0
            self.passes += matrix_cost(iterate)
        self.passes += iterate.size**3 // _PRODUCTS_IN_A_PASS
        (basis, matrix), split = self._information, iterate.core_size
        diagonal = basis**2 @ np.repeat(damping(iterate), 2 * iterate.objective.model.dim**2)
        diagonal += 1e-16 * matrix.diagonal()[: len(basis)].max(initial=0)  # some rows of a basis are rounding dust
        own = matrix.diagonal()
        dust = [np.full(len(own[place]), 1e-13 * own[place].max(initial=0)) for place in iterate.places.values()]
        damped = matrix + np.diag(np.concatenate([diagonal, *dust]))  # as are the slopes of a rate that no value sees

        def solve(side: Array) -> Array:
            side = np.concatenate([basis @ side[:split], side[split:]])
            solution = self._bounded(damped, side, iterate.lowest, self._ridge)
            return np.concatenate([solution[: len(basis)] @ basis, solution[len(basis) :]])

        return solve

    def learn(self, iterate: Iterate, trial: Iterate, step: Array, length: float, as_promised: bool) -> None:
        super().learn(iterate, trial, step, length, as_promised)
        self._age += 1
        self._ridge = max(self._ridge / 10, _LEAST_RIDGE) if length == 1 else self._ridge / length**2
        if not as_promised and (length < 1 or self._age > iterate.size // 16):
            self._information = None
            self.memory.clear()

    def retreat(self) -> bool:
        super().retreat()
        self._information, self._ridge = None, 1e4 * self._ridge
        return self._ridge < 1e3
