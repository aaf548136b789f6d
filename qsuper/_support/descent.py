"""What every iterative method reports, and L-BFGS on complex arrays."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from functools import partial
from typing import Any, Protocol, TypeVar

import numpy as np

from qsuper._support.arrays import Array, inner
from qsuper._support.linalg import add_multiple
from qsuper._support.progress import tick

_MEMORY = 12  # steps that L-BFGS remembers
_LEAST_MEMORY = 4  # steps that it remembers however large they are
_MEMORY_BYTES = 2**25
_BACKTRACKS = 12
_NONE = np.empty(0, int)


class _HasLoss(Protocol):
    @property
    def loss(self) -> float: ...


_Trial = TypeVar("_Trial", bound=_HasLoss)


class StopReason(StrEnum):
    CONVERGED = "converged"
    STALLED = "stalled"
    ITERATION_LIMIT = "iteration_limit"


@dataclass(frozen=True)
class Slope:
    """An objective at one point. `precondition` approximates the inverse Hessian."""

    loss: float
    gradient: Array
    precondition: Callable[[Array], Array]
    extra: Any = None


@dataclass(frozen=True)
class Descent:
    """Where a minimisation ended, the losses on the way, and why it stopped."""

    point: Array
    slope: Slope
    losses: list[float]
    stop: StopReason

    @property
    def loss(self) -> float:
        return self.slope.loss


class Memory:
    """The latest steps and the changes of the gradient along them, which correct a guess at the curvature."""

    def __init__(self) -> None:
        self._pairs: deque[tuple[Array, Array, float]] = deque(maxlen=_MEMORY)

    def __bool__(self) -> bool:
        return bool(self._pairs)

    def clear(self) -> None:
        self._pairs.clear()

    def remember(self, step: Array, change: Array) -> None:
        """Keep a step and the change of the gradient along it, if the curvature between them is positive."""
        curvature = inner(step, change)
        if curvature > 0:
            self._pairs.append((step, change, curvature))
            stored_bytes = 2 * len(self._pairs) * step.nbytes
            if len(self._pairs) > _LEAST_MEMORY and stored_bytes > _MEMORY_BYTES:
                self._pairs.popleft()

    @property
    def latest(self) -> tuple[Array, Array]:
        """The latest step, and the change of the gradient along it."""
        return self._pairs[-1][:2]

    def scale(self, precondition: Callable[[Array], Array]) -> float:
        """Return the factor that makes a preconditioner agree with the latest step, or 1 if there is none."""
        if not self:
            return 1.0
        step, change = self.latest
        return inner(step, change) / inner(change, precondition(change))

    def direction(
        self, gradient: Array, precondition: Callable[[Array], Array], scale: float = 1.0, held: Array = _NONE
    ) -> Array:
        """Return the quasi-Newton step, in the gradient's shape, by the two-loop recursion of L-BFGS.

        The entries that `held` numbers take no part, and are zero.
        """
        direction = np.negative(gradient, order="C")
        direction[held] = 0
        alphas = []
        for step, change, curvature in reversed(self._pairs):
            alpha = inner(step, direction) / curvature
            add_multiple(direction, -alpha, change)
            direction[held] = 0
            alphas.append(alpha)
        direction = np.multiply(precondition(direction), scale, order="C")
        direction[held] = 0
        for (step, change, curvature), alpha in zip(self._pairs, reversed(alphas), strict=True):
            beta = inner(change, direction) / curvature
            add_multiple(direction, alpha - beta, step)
            direction[held] = 0
        return direction


def backtrack(attempt: Callable[[float], _Trial], loss: float, rate: float) -> tuple[_Trial, float] | None:
    """Return the first trial along a line that lowers the loss enough, and its length; None if none does.

    `rate` is the slope of the loss at length 0.
    """
    length = 1.0
    for _ in range(_BACKTRACKS):
        trial = attempt(length)
        if trial.loss < loss + 1e-4 * length * rate:
            return trial, length
        excess = trial.loss - loss - length * rate
        if 0 < excess < np.inf:
            # Aim for the minimum of the parabola through both losses.
            length *= float(np.clip(-length * rate / (2 * excess), 0.1, 0.5))
        else:
            length *= 0.1
    return None


def lbfgs(
    objective: Callable[[Array], Slope],
    point: Array,
    finished: Callable[[Slope, float, list[float]], bool],
    max_iterations: int,
) -> Descent:
    """Return the descent from a point until finished(slope, expected decrease of the next step, losses so far).

    SciPy's L-BFGS-B takes neither a preconditioner nor such a stopping rule.
    """
    slope = objective(point)
    memory = Memory()
    losses = [slope.loss]

    def attempt(direction: Array, length: float) -> Descent:
        moved = point + length * direction
        return Descent(moved, objective(moved), losses, StopReason.ITERATION_LIMIT)

    for _ in range(max_iterations):
        tick(f"loss {slope.loss:.3e}")
        scale = memory.scale(slope.precondition)
        direction = memory.direction(slope.gradient, slope.precondition, scale)
        rate = inner(slope.gradient, direction)
        if finished(slope, -rate / 2, losses):
            return Descent(point, slope, losses, StopReason.CONVERGED)
        found = backtrack(partial(attempt, direction), slope.loss, rate)
        if found is None:
            if not memory:
                return Descent(point, slope, losses, StopReason.STALLED)
            memory.clear()
            continue
        trial, length = found
        memory.remember(length * direction, trial.slope.gradient - slope.gradient)
        point = trial.point
        slope = trial.slope
        losses.append(slope.loss)
    return Descent(point, slope, losses, StopReason.ITERATION_LIMIT)
